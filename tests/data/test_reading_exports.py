"""Downloads from central banks: small files in the same shapes, and the real ones if present."""

import csv
import re

import numpy as np
import pandas as pd
import pytest
from support import shared

import msid

SHAPES = {
    "FRED": ("DATE,DEXUSUK\n2001-02-16,1.4500\n2001-02-19,.\n2001-02-20,1.4400\n", "DEXUSUK"),
    "FRED since 2024": (
        "observation_date,DEXUSUK\n2001-02-16,1.45\n2001-02-19,\n2001-02-20,1.44\n",
        "DEXUSUK",
    ),
    "ECB": (
        "Date,USD,CYP,\n2001-02-20,1.44,N/A,\n2001-02-19,N/A,N/A,\n2001-02-16,1.45,N/A,\n",
        "usd",
    ),
    "Bank of England": (
        '"Date","A daily rate       IUDXXXX"\n"20 Feb 01","1.44"\n"19 Feb 01","n/a"\n'
        '"16 Feb 01","1.45"\n',
        "IUDXXXX",
    ),
    "Bundesbank": (
        '\ufeff"";BB.D.USD;BB.D.USD_FLAGS\n"";Kurs / 1 EUR = ... USD;\nDezimalstellen;4;\n'
        "Dimension;Eins;\nEinheit;USD;\nKommentar;Täglich, um 14.15 Uhr.;\n"
        "Stand vom;01.03.2001 16:00:00 Uhr;\n2001-02-16;1,4500;\n2001-02-19;.;Kein Wert\n"
        '2001-02-20;1,4400;\n"";Bemerkung: vorläufig;\n',
        "BB.D.USD",
    ),
    "Federal Reserve, text": (
        "16-Feb-01     1.4500\r\n19-Feb-01    ND\r\n20-Feb-01     1.4400\r\n",
        "value",
    ),
    "Federal Reserve, CSV": (
        '"Series Description","A rate, spot "\r\n"Unit:","Currency"\r\n"Multiplier:","1"\r\n'
        '"Unique Identifier: ","H10/RXI"\r\n"Time Period","RXI$US_N.B.UK"\r\n'
        "2001-02-16,1.4500\r\n2001-02-19,ND\r\n2001-02-20,1.4400",
        "RXI$US_N.B.UK",
    ),
}


@pytest.mark.parametrize("publisher", SHAPES)
def test_each_shape_gives_the_same_series(save, publisher):
    text, heading = SHAPES[publisher]
    (one,) = msid.Data(save(text), time="date", columns={"x": heading}).match(["x"])
    assert one.index[0] == pd.Timestamp("2001-02-16")
    assert one.times.tolist() == [0, 3, 4]
    np.testing.assert_array_equal(one.values[:, 0], [1.45, np.nan, 1.44])


@pytest.mark.parametrize(
    ("name", "skip", "separator", "form"),
    [
        ("fred_DATE_DEXUSUK.csv", 1, ",", "%Y-%m-%d"),
        ("fred_DATE_VALUE_DEXUSUK.csv", 1, ",", "%Y-%m-%d"),
        ("fred_observation_date_DEXUSUK.csv", 1, ",", "%Y-%m-%d"),
        ("ecb_eurofxref-hist.csv", 1, ",", "%Y-%m-%d"),
        ("boe_IUDSOIA.csv", 1, ",", "%d %b %y"),
        ("bundesbank_BBEX3.D.USD.EUR.BB.AC.000.csv", 9, ";", "%Y-%m-%d"),
        ("fed_h10_ddp_monthly.csv", 6, ",", "%Y-%m"),
        ("fed_h10_dat96_ge.txt", 0, " ", "%d-%b-%y"),
    ],
)
def test_every_cell_of_the_real_exports(name, skip, separator, form):
    path = shared(f"data/outside/raw/{name}")
    lines = [line.strip() for line in path.read_text(encoding="utf-8").splitlines()[skip:]]
    rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    table = msid.read_table(path)
    assert list(table.iloc[:, 0]) == list(pd.to_datetime([row[0] for row in rows], format=form))
    numbers = table.select_dtypes("number")
    assert numbers.shape[1] == len(rows[0]) - 1 - name.startswith(("ecb", "bundesbank"))
    expected = [
        [float(cell.replace(",", ".")) if re.search(r"\d", cell) else np.nan for cell in row[1:]]
        for row in rows
    ]
    np.testing.assert_array_equal(numbers, np.array(expected)[:, : numbers.shape[1]])
