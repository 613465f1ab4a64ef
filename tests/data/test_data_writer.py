"""No text that we write becomes a formula."""

import csv
import io

import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

import msid
from msid.data.writer import csv_text, write_csv


@given(st.text('=+-@;\t\r\n ,"a1', min_size=1, max_size=6), st.sampled_from(",;\t"))
def test_no_cell_starts_a_formula_whatever_the_separator(text, separator):
    table = pd.DataFrame({text: [text]}, index=pd.Index([text], name=text))
    rows = csv.reader(io.StringIO(csv_text(table), newline=""), delimiter=separator)
    assert not [cell for row in rows for cell in row if cell.lstrip(" ").startswith(tuple("=+-@"))]


def test_numbers_come_back_exactly(tmp_path):
    table = pd.DataFrame({"t": [0, 1], "x": [-1 / 3, 1e-300]})
    write_csv(table, tmp_path / "out.csv", index=False)
    pd.testing.assert_frame_equal(msid.read_table(tmp_path / "out.csv"), table, check_exact=True)
