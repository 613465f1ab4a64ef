"""Encodings, separators, and all that stands around a table."""

import gzip
import zipfile

import pytest

import msid
from msid import InputError
from msid.data import limits

BODY = "1975-01-01,2.5,6\n1975-02-01,2.25,7\n1975-03-01,2.75,8\n"
CLEAN = "date,x,y\n" + BODY
TABLE = {"date": ["1975-01-01", "1975-02-01", "1975-03-01"], "x": [2.5, 2.25, 2.75], "y": [6, 7, 8]}
TIMED = "t,x\n0,1.5\n1,2.5\n2,4.5\n"


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", "\n\n"),
        CLEAN.strip() + "\x1a",
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "\t\t"),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace(",", " "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "  ").replace(".", ","),
        CLEAN.replace("\n", ",\n"),
        "date,x,y\n" + BODY.replace("\n", ",\n"),
        "date,x,y,\n" + BODY,
        ",,,,\n" + "".join(f",{line.replace(',', ',,', 1)}\n" for line in CLEAN.splitlines()),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "sep=~\n" + CLEAN.replace(",", "~"),
        "Rates, monthly; 1975 to 2005\n\n" + CLEAN,
        '"Rates" of exchange\n2024-01-05\n' + CLEAN,
        "Exported,2024-01-05\nRows,3\nSource,Fed\n\n" + CLEAN,
        "Exported,2024-01-05,\nRows,3,\n,,\n" + CLEAN,
        ",Rates,Rates\n" + CLEAN,
        "When,Price,Interest\n" + CLEAN,
        "date,x,y\n,USD,%\n" + BODY,
        "date,x,y\nyyyy-mm-dd,dollars,percent\n" + BODY,
        "date,x,y\n(1),(2),(3)\n" + BODY,
        "date,x,y\nMultiplier:,1,100\n" + BODY,
        '# 1,2,"3\n' + CLEAN.replace("6\n", "6 # revised\n# a remark\n   \n,,\n"),
        "# made today\n# date,x,y\n" + BODY,
        "```csv\n" + CLEAN + "```\n",
        "| date | x | y |\n|---|---|---|\n" + BODY.replace(",", " | ").replace("19", "| 19"),
        CLEAN + "Total,7.5,21\n",
        CLEAN + ",7.5,21\n",
        CLEAN + "Average 1975-2005,2.5,7\nMax,2.75,8\n",
        CLEAN + "Retrieved January 5, 2020\n",
        CLEAN + "\n1,Provisional figure\n2024-01-05\n",
        CLEAN + "Source: Fed, 2020\n1975 values are provisional\n",
        CLEAN.replace("1975-03", "date,x,y\n1975-03"),
        " date ,\u200bx\xa0,y \n" + BODY,
        ",x,y\n" + BODY,
    ],
)
def test_an_ordinary_form_gives_the_clean_table(read, text):
    assert read(text) == TABLE


@pytest.mark.parametrize(
    "text",
    [
        "t,x\ns,mg/L\n0,1.5\n1,2.5\n2,4.5\n",
        "Sample,A\nOperator,B\n" + TIMED,
        "Temperature,25\n" + TIMED,
        "3,100\n" + TIMED,
        "2020\n\n" + TIMED,
        TIMED + "Total,8.5\n",
        TIMED + "\n3\n",
        TIMED + "* provisional, 2020\n",
        TIMED.replace(",", " ").replace("2.5", "2.5 #checked"),
        "t,x\n-,-\n0,1.5\n1,2.5\n2,4.5\n",
        TIMED + "\n1,Measured by hand\n",
        "# t x\n0.0e+00 1.5e+00\n1.0e+00 2.5e+00\n2.0e+00 4.5e+00\n",
        "Run 7 of 12\n\nData:  t  x\n  0  1.5\n  1  2.5\n  2  4.5\n2020 values are provisional\n",
    ],
)
def test_a_table_without_dates_is_found_too(read, text):
    assert read(text) == {"t": [0, 1, 2], "x": [1.5, 2.5, 4.5]}


@pytest.mark.parametrize(
    ("encoding", "heading"),
    [
        ("utf-8-sig", "Höhe €"),
        ("utf-16", "Höhe €"),
        ("utf-16-le", "Höhe €"),
        ("utf-16-be", "Höhe €"),
        ("utf-32", "Höhe €"),
        ("cp1252", "Größe €"),
        ("cp1251", "Курс доллара США"),
    ],
)
def test_encodings(read, encoding, heading):
    assert list(read(CLEAN.replace("x", heading).encode(encoding))) == ["date", heading, "y"]


def test_a_stray_byte_does_not_garble_utf8(read):
    raw = "t,Höhe,Größe,place\n0,1,2,".encode() + "Zürich".encode("cp1252")
    assert read(raw) == {"t": [0], "Höhe": [1], "Größe": [2], "place": ["Zürich"]}


def test_a_guessed_code_page_is_told_and_can_be_set(save, read):
    raw = CLEAN.replace("x", "měna").encode("cp1250")
    assert "--encoding" in msid.read_table(save(raw)).attrs["notes"][0]
    assert "měna" in read(raw, encoding="cp1250")


def test_aligned_columns_with_spaces_in_cells_and_gaps(read):
    text = (
        "Rates of exchange\n"
        "Date          Spot rate   Volume   Place\n"
        "-----------   ---------   ------   --------\n"
        "31 Jan 1975       2.375       12   London\n"
        "28 Feb 1975                   13   Paris\n"
        "31 Mar 1975         2.5            Bonn\n"
    )
    assert read(text) == {
        "Date": ["1975-01-31", "1975-02-28", "1975-03-31"],
        "Spot rate": [2.375, None, 2.5],
        "Volume": [12, 13, None],
        "Place": ["London", "Paris", "Bonn"],
    }


@pytest.mark.parametrize(
    ("text", "table"),
    [
        ("t    a    b\n1         5\n2         6\n", {"t": [1, 2], "a": [None] * 2, "b": [5, 6]}),
        ("t        x\n1  1 234,5\n2    987,5\n", {"t": [1, 2], "x": [1234.5, 987.5]}),
        ("t  place\n1  New York\n2  Bonn\n", {"t": [1, 2], "place": ["New York", "Bonn"]}),
        ('"t" "x"\n"1" 0 2.5\n"2" 1 3\n', {"column_1": [1, 2], "t": [0, 1], "x": [2.5, 3]}),
        ("x\n1,5\n2,25\n", {"x": [1.5, 2.25]}),
        ("x\n1.5\n\n2.5\n3.5\nNA\n", {"x": [1.5, None, 2.5, 3.5, None]}),
        ("0,5\n1,7\n", {"column_1": [0, 1], "column_2": [5, 7]}),
        ("t,1,5\n0,2.5,3.5\n1,2.5,4.5\n", {"t": [0, 1], "1": [2.5, 2.5], "5": [3.5, 4.5]}),
        ("Hare and lynx\nyear hare lynx\n1900 30 4\n", {"year": [1900], "hare": [30], "lynx": [4]}),
        ("frequency,gain\nHz,V\n1,2\n", {"frequency": [1], "gain": [2]}),
        ("inf,u\n1,2\n3,4\n", {"inf": [1, 3], "u": [2, 4]}),
        ("date time x\n2020-01-13 10:00 1\n", {"date": ["2020-01-13 10:00:00"], "x": [1]}),
        ("t,x\n0,TRUE\n1,FALSE\n", {"t": [0, 1], "x": [1, 0]}),
        ("t,x\n0,1\n", {"t": [0], "x": [1]}),
        ("t,x\n0,\n1,NA\n2,3\n3\n", {"t": [0, 1, 2, 3], "x": [None, None, 3, None]}),
        ("t,x\n0,\n1,\n", {"t": [0, 1], "x": [None, None]}),
        ("t,x,note\n0,1\n1,2,ok\n", {"t": [0, 1], "x": [1, 2], "note": [None, "ok"]}),
        ('t,note\n0,"a\nb, 2"\n1,c\n', {"t": [0, 1], "note": ["a\nb, 2", "c"]}),
        ("id,t,x\nNA,0,1\nEU,0,2\nTotal,0,3\n", {"id": ["NA", "EU"], "t": [0, 0], "x": [1, 2]}),
        ("id,t,x\n#1,0,1\n#2,0,2\n", {"id": ["#1", "#2"], "t": [0, 0], "x": [1, 2]}),
        ("x,t\n#N/A,0\n2,1\n", {"x": [None, 2], "t": [0, 1]}),
        ("t,x,t\n0,5,0\n1,6,1\n", {"t": [0, 1], "x": [5, 6]}),
    ],
)
def test_small_shapes(read, text, table):
    assert read(text) == table


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("date,x\n", "table is empty"),
        ("just\nsome words\n", "no rows of data"),
        ("date,x\n1975-01-01,2,36\n1975-02-01,2,39\n", "line 2 has 3 cells.*quotation"),
        ("t,x\n1,2,36\n2,2,39\n", "line 2 has 3 cells"),
        ("t,x\n1,2,36,1,5\n2,2,39,1,5\n", "line 2 has 5 cells"),
        ("t,x,\n1,2.5,\n2,2,39,\n3,2.5,\n", "line 3 has 4 cells"),
        (CLEAN.replace("2.25,", ""), "line 3 has 2 cells.*pad=True.*--pad"),
        (CLEAN.removesuffix("5,8\n"), "line 4 has 2 cells"),
        ("t a b\n1 2 3\n2 4\n3 5 6\n", "line 3 has 2 cells"),
        ("t,x,x\n0,1,2\n1,2,3\n", "several columns have the heading 'x'"),
        ('t,x,n\n0,1,"a\n1,2,b\n2,3,c"\n3,4,d\n', "line 2: a quotation mark"),
        (CLEAN + "\ndate,a,b\n1975-01-01,1,2\n", "line 6: 'date' under 'date'"),
        (CLEAN.replace("1975-01-01", "1975-01-0l"), "line 2: '1975-01-0l' under 'date'"),
        (CLEAN.replace("1975-03-01", "1975-03-01*"), r"line 4: '1975-03-01\*' under 'date'"),
        (CLEAN.replace("1975-03-01", "soon"), "line 4: 'soon' under 'date'"),
        (TIMED.replace("0,", "start,"), "line 2: 'start' under 't'"),
        (TIMED.replace("1.5", "oops"), "line 2: 'oops' under 'x'"),
        (TIMED.replace("4.5", "oops"), "line 4: 'oops' under 'x'"),
        (TIMED.replace("4.5", "lost in the post"), "line 4: 'lost in the post' under 'x'"),
        ("x\n1\n2\n3\noops\n", "line 5: 'oops' under 'x'"),
        ("x\noops\n1\n2\n3\n", "line 2: 'oops' under 'x'"),
        ("<!DOCTYPE html><p>1,2", "web page"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), "old Excel"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04 cut off", "damaged"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_options_settle_the_layout(read):
    assert read("t,a,b\n0,1,2\n1,3\n", pad=True)["b"] == [2, None]
    assert list(read("a,b\nc,d\n0,1\n", header=1)) == ["a", "b"]
    assert read("1,2\n3,4\n", header=1) == {"1": [3], "2": [4]}
    assert read("t:x\n0:1\n1:2\n", separator=":") == {"t": [0, 1], "x": [1, 2]}
    assert read("id,x\n01,1\n02,2\n2b,3\n", text="id")["id"] == ["01", "02", "2b"]


@pytest.mark.parametrize(
    "options",
    [{"decimal": ";"}, {"dates": "us"}, {"encoding": "hex"}, {"header": -1}, {"century": 19}],
)
def test_a_bad_option_names_its_keyword_and_flag(read, options):
    with pytest.raises(InputError, match="{0}= \\(--{0}\\)".format(*options)):
        read(CLEAN, **options)


def test_what_is_left_out_is_quoted(save):
    notes = msid.read_table(save(CLEAN + "Total,7.5,21\n")).attrs["notes"]
    assert "line 5: 'Total,7.5,21'" in notes[0]


def test_packed_files(read, tmp_path):
    assert read(gzip.compress(CLEAN.encode())) == TABLE
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("rates.csv", CLEAN)
    assert read((tmp_path / "a.zip").read_bytes()) == TABLE


def test_missing_files(save, tmp_path):
    save(CLEAN, "rates.csv")
    with pytest.raises(InputError, match="Did you mean .*rates.csv"):
        msid.read_table(tmp_path / "rate.csv")
    with pytest.raises(InputError, match="folder"):
        msid.read_table(tmp_path)


def test_limits(read, tmp_path, monkeypatch):
    with open(tmp_path / "sparse.csv", "wb") as file:
        file.truncate(limits.MOST["bytes"] + 1)
    with pytest.raises(InputError, match="limit is 500 MB"):
        msid.read_table(tmp_path / "sparse.csv")
    for separator in ", ":
        with pytest.raises(InputError, match="limit is 10,000 columns"):
            read(separator.join("1" * 10_001) + "\n")
    monkeypatch.setitem(limits.MOST, "bytes when unpacked", 10**6)
    with pytest.raises(InputError, match="1 MB when unpacked"):
        read(gzip.compress(b"1,2\n" * 10**6))
    monkeypatch.setitem(limits.MOST, "lines", 100)
    with pytest.raises(InputError, match="100 lines"):
        read("\n" * 101)
