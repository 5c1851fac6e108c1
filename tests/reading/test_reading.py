"""Text files: however one is saved, it gives the clean file's values or a message."""

import bz2
import gzip
import io
import lzma
import runpy
import sys

import numpy as np
import pandas as pd
import pytest

from grr_jax._support.text import nearest, printable
from grr_jax._tables import reading
from grr_jax._tables.reading import delimited
from grr_jax._tables.reading.options import ReadError
from grr_jax._tables.reading.predictors import choose_predictors
from grr_jax._tables.reading.read import read_table

CLEAN = "y,Temp [°C],site\n1200.5,-3,Orléans\n7,0.25,Nice\n1234567,12,Nice\n"
VALUES = {
    "y": [1200.5, 7, 1234567],
    "Temp [°C]": [-3, 0.25, 12],
    "site": ["Orléans", "Nice", "Nice"],
}
GERMAN = "y;Temp [°C];site\n1.200,5;-3;Orléans\n7;0,25;Nice\n1.234.567;12;Nice\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **options)

    return read


def values(table):
    return table.frame(table.names).to_dict("list")


def column(read, cells, **options):
    table = read("x|i\n" + "".join(f"{cell}|0\n" for cell in cells), **options)
    return table.frame(["x"])["x"]


SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\r\r\n"),
    "no last newline": CLEAN.strip(),
    "blank rows": "\n" + CLEAN.replace("\n7", "\n,,\n   \n\n7") + ",,\n\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   ").replace("Temp [°C]", '"Temp [°C]"'),
    "padded": CLEAN.replace(",", " ,\xa0 "),
    "padded quotes": CLEAN.replace(",Nice", ', "Nice"'),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "trailing delimiters in rows": CLEAN.replace("e\n", "e,\n"),
    "trailing delimiter in header": CLEAN.replace("site", "site,"),
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "title": "Sales, by site\n" + CLEAN,
    "padded title": "Report,,\nYear,2024,\n,,\n" + CLEAN,
    "long preamble": "".join(f"# detail {k}\n" for k in range(30)) + CLEAN,
    "group names": "Outcome,Inputs,\n" + CLEAN,
    "fence": f"```csv\n{CLEAN}```\n",
    "totals": CLEAN + "Total,9.25,\n",
    "sep": "\ufeffsep=;\n" + GERMAN,
    "german": GERMAN,
    "german with title": "Bericht, Mai 2024;;\n" + GERMAN,
    "french": GERMAN.replace(".", "\u202f"),
    "spaced thousands": GERMAN.replace(".", " "),
    "swiss": GERMAN.replace(".", "’").replace(",", "."),
    "english": CLEAN.replace("1200.5", '"1,200.5"').replace("1234567", '"1,234,567"'),
    "indian": CLEAN.replace("1234567", '"12,34,567"'),
    "currency": CLEAN.replace("1200.5", '"$1,200.50"').replace("\n7", "\n$7"),
    "minus": CLEAN.replace("-", "−"),
    "brackets": CLEAN.replace("-3", "(3)"),
    "wide digits": CLEAN.replace("0.25", "０．２５"),
    "split accent": CLEAN.replace("é", "e\u0301"),
}


@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_give_the_clean_values(read, name):
    assert values(read(SAVED[name])) == VALUES


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("cp1252", "Größe"),
        ("cp1250", "Masło"),
        ("cp1251", "Цена товара"),
        ("gbk", "销售价格"),
        ("cp932", "売上データ"),
        ("cp949", "대여 수량"),
    ],
)
def test_code_pages_are_read_with_a_note(read, encoding, word):
    table = read(f"y,{word}\n1,2\n".encode(encoding))
    assert table.names == ["y", word]
    assert encoding in table.notes[0] and "--encoding" in table.notes[0]


def test_options_override_detection(read):
    assert read("y,τιμή\n1,2\n".encode("cp1253"), encoding="cp1253").names == ["y", "τιμή"]
    assert values(read("a:b\n1:2\n", delimiter=":")) == {"a": [1], "b": [2]}
    assert read("Title\n2019,2020\n1,2\n", header_row=2).names == ["2019", "2020"]


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAVED["gzip"])))
    assert values(read_table("-")) == VALUES


def test_index_is_the_line_in_the_file(read):
    table = read('Title\n\ny,note\n1,a\n\n2,"b\nc"\n3,d\n')
    assert table.frame(["y"])["y"].to_dict() == {4: 1, 6: 2, 8: 3}
    assert "'Title'" in table.notes[0] and "Lines 6 to 7" in table.notes[1]


@pytest.mark.parametrize("details", ["Source,Survey\n\n", "2024,12\n\n", "Year,2024\n\n"])
def test_details_as_wide_as_the_table(read, details):
    assert values(read(details + "y,x\n1,2\n3,4\n5,6\n")) == {"y": [1, 3, 5], "x": [2, 4, 6]}


def test_headers_stay_text_and_none_is_lost(read):
    table = read(",cost ($),<b>,=1+1,x,x,x_2\n1,2,3,4,5,6,7\n")
    assert table.names == ["column_1", "cost ($)", "<b>", "=1+1", "x", "x_3", "x_2"]
    assert table.frame().iloc[0].tolist() == [1, 2, 3, 4, 5, 6, 7]


def test_floats_round_trip(read):
    rng = np.random.default_rng(0)
    exact = (rng.normal(size=500) * 10.0 ** rng.integers(-300, 300, 500)).tolist()
    assert column(read, map(repr, exact)).tolist() == exact
    assert column(read, [repr(x).replace(".", ",") for x in exact]).tolist() == exact


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("x,y\n1.234,5\n", {}, 1.234),
        ('x,y\n"1,234",0.5\n', {}, 1234),
        ("x;y\n1.234;0,5\n", {}, 1234),
        ("x;y\n1,234;0,5\n", {}, 1.234),
        ("x;y\n1.234;5\n0.125;6\n", {}, 1.234),
        ("x;y\n1.234;5\n", {"decimal": "."}, 1.234),
        ("x;y\n1.234;5\n", {"thousands": "."}, 1234),
        ("x;y\n1,234;5\n", {"decimal": ","}, 1.234),
    ],
)
def test_evidence_or_a_flag_settles_the_decimal_mark(read, content, options, expected):
    assert values(read(content, **options))["x"][0] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n \n", "is empty"),
        ("y,x\n", "no rows"),
        ("1,2\n3,4\n", "no header: line 1 .*--header-row 1"),
        ("Title\n1,2,a\n3,4,b\n", "no header: line 2"),
        ("y,x\n1,2\n3\n4,5\n", "Line 3 has 1 cell, but the header on line 1 has 2"),
        ("y,x\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells"),
        ("y,x\n1,2,5\n3,4,5\n", "Line 2 has 3 cells"),
        ('y,x\n1,a\n2,"b\n3,c\n', "Line 3 opens a quote"),
        ('y,x\n1,a\n2,"b\n', "Line 3 opens a quote"),
        (bytes(range(256)) * 4, "binary"),
        ('[{"y": 1}]', "JSON"),
        pytest.param(SAVED["gzip"][:-12], "cannot be unpacked", id="truncated gzip"),
        (CLEAN.encode() + b"1,2,S\xe8te\n", "Line 5 is not valid utf-8.*--encoding"),
        ("x;y\n7;5\n1.234;5\n", r"'x', line 3: '1.234' is ambiguous.*--thousands '\.'"),
        ('x,y\n"1,234",5\n', "line 2: '1,234' is ambiguous.*--decimal ','"),
        ("x,y\n" + "1.234,1\n" * 9 + '"2,5",1\n', "line 11: '2,5' is not a number"),
        ("y,x\n1,2\n3,oops\n5,6\n", "'x', line 3: 'oops' is not a number.*--na oops"),
        ("y,x\n1,oops\n3,4\n5,6\n", "'x', line 2: 'oops'"),
        ("y,x\nkg,m\n3,4\n5,6\n", "line 2: 'kg'.*units"),
        ("y,x\n1,2\n3,\x1b[31m{0}\n", r"'\\x1b\[31m\{0\}'"),
        ("y,x\n1,2\n3,-inf\n", "line 3: '-inf' is infinite"),
        ("y,x\n1,2\n3,1e999\n", "line 3: .* is infinite"),
        ("y,x\n1,a\n3,#REF!\n", "line 3: '#REF!' is a spreadsheet error"),
        ("y,x\n1,$2\n3,€4\n5,6\n7,8\n", r"line 2: '\$2' is not a number"),
        ("y,x\n" + "".join(f"1,{k} kg\n" for k in range(30)), "'0 kg' is a number with a unit"),
        ("y,x\n" + "".join(f"1,{k}\n1,low\n1,low\n" for k in range(30)), "line 3: 'low'"),
        ("y,d\n1,01/02/2024\n", "day or the month first"),
        ("y,d\n1,25/02/2024\n1,26/02/2024\n2,02/27/2024\n", "line 4: .* is not a date"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ReadError, match=message):
        values(read(content))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "klingon"}, "--encoding klingon"),
        ({"encoding": "ascii"}, "Line 1 is not valid ascii"),
        ({"delimiter": ";;"}, "--delimiter"),
        ({"decimal": ",", "thousands": ","}, "must differ"),
        ({"header_row": 0}, "from 1"),
        ({"header_row": 99}, "--header-row 99"),
        ({"sheet": "a"}, "--sheet"),
        ({"categorical": ["sit"]}, "Did you mean 'site'"),
    ],
)
def test_bad_options_are_named(read, options, message):
    with pytest.raises(ReadError, match=message):
        read(CLEAN, **options)


def test_bad_paths(tmp_path):
    (tmp_path / "data.csv").touch()
    with pytest.raises(ReadError, match="is a directory"):
        read_table(tmp_path)
    with pytest.raises(ReadError, match=r"does not exist. Did you mean 'data.csv'"):
        read_table(tmp_path / "dta.csv")


def test_a_column_fails_only_when_asked_for(read):
    assert read("y,x\n1,2\n3,oops\n").frame(["y"])["y"].tolist() == [1, 3]


def test_missing_numbers(read):
    cells = ["1", "", "NA", "n/a", "NaN", "null", "None", ".", "-", "#N/A", "-999.0", "tbd"]
    found = column(read, cells, na=["-999", "tbd"])
    np.testing.assert_array_equal(found, [1] + [np.nan] * 11)


def test_missing_labels(read):
    def labels(*cells, **options):
        return column(read, cells, **options).fillna("?").tolist()

    assert labels("mild", "None", "NA", "") == ["mild", "None", "?", "?"]
    assert labels("mild", "None", na=["None"]) == ["mild", "?"]
    assert labels("EU", "NA") == ["EU", "NA"]
    assert labels("DE", "NA", categorical=["x"]) == ["DE", "NA"]
    assert labels("007", "7", "NA", categorical=["x"]) == ["007", "7", "?"]


def test_notes_cover_the_columns_used(read):
    table = read("y,g\n5%,Winter\n7%,winter\n9%,None\n")
    assert values(table)["y"] == [5, 7, 9]
    percent, none, twins = table.notes
    assert "5% is 5" in percent and "--na None" in none and "'Winter' and 'winter'" in twins


def test_booleans(read):
    found = column(read, ["TRUE", "false"])
    assert found.dtype == bool and found.tolist() == [True, False]
    np.testing.assert_array_equal(column(read, ["True", "NA"]), [1, np.nan])


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-02-01", "2024-02-25"],
        ["01/02/2024", "25/02/2024"],
        ["2/1/24 12:00 AM", "2/25/24 12:00 AM"],
        ["01.02.2024", "25.02.2024"],
        ["1-Feb-24", "Feb 25, 2024"],
        ["2024-02-01T01:00:00+01:00", "2024-02-25T00:00:00Z"],
    ],
)
def test_dates(read, cells):
    found = column(read, [*cells, "NA"]).tolist()
    assert found == [pd.Timestamp("2024-02-01"), pd.Timestamp("2024-02-25"), pd.NaT]


def test_resolve(read):
    table = read(CLEAN)
    assert table.resolve(" Temp\xa0[°C]") == "Temp [°C]"
    with pytest.raises(ReadError, match=r"Did you mean 'Temp \[°C\]'"):
        table.resolve("temp")
    with pytest.raises(ReadError, match="The columns are 'y', "):
        table.resolve("zzz")


def test_choose_predictors(read):
    k = np.arange(1, 31)
    kept = {"year": 1990 + k, "dose": k, "time": 1_700_000_000 + 60 * k, "lipid": 3 * k}
    kept |= {"price index": 100 + k, "index": k * k, "group": ["a", "b"] * 15, "%": k}
    gone = {"": k - 1, "No.": k, "PatientID": 7 * k, "name": [f"n{i}" for i in k]}
    gone |= {"day": "01/02/2024", "blank": "", "unit": 1, "id": [*k[1:], "3b"]}
    gone |= {"OrderDate": 45_000 + k}
    table = read(pd.DataFrame({"y": k / 7} | gone | kept).to_csv(index=False))
    predictors, left_out = choose_predictors(table, "y")
    assert predictors == list(kept)
    assert {name: why.split(" (")[0] for name, why in left_out.items()} == {
        **dict.fromkeys(["column_2", "No.", "PatientID", "name", "id"], "an identifier"),
        **{"day": "dates", "OrderDate": "dates", "blank": "empty", "unit": "constant"},
    }


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ",")])
def test_long_files_are_held_as_numbers_block_by_block(read, monkeypatch, delimiter, decimal):
    monkeypatch.setattr(delimited, "_BLOCK", 20_000)
    k = np.arange(9000)
    frame = pd.DataFrame({"y": k / 8, "gap": np.where(k % 7, k, np.nan), "late": k.astype(object)})
    frame["note"] = np.where(k > 6000, "two\nlines", "one")
    frame["code"] = [f"{i:05}" for i in k]
    frame.loc[8000, "late"] = "oops"
    text = frame.to_csv(index=False, sep=delimiter, decimal=decimal, na_rep="NA")
    table = read(text, categorical=["code"])
    assert {str(part.type) for part in table.variable("gap").column.parts[1:]} == {"double"}
    good = ["y", "gap", "note", "code"]
    pd.testing.assert_frame_equal(table.frame(good).reset_index(drop=True), frame[good])
    with pytest.raises(ReadError, match="line 10001: 'oops'"):
        table.frame(["late"])


def test_text_helpers():
    assert printable("°C\x1b[2J\u202e\n") == r"°C\x1b[2J\u202e\n"
    assert nearest("wieght", ["height", "weight"]) == " Did you mean 'weight'?"
    assert nearest("zzz", ["height"]) == ""


def test_a_missing_package_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ModuleNotFoundError, match="pip install"):
        runpy.run_path(reading.__file__)


def test_both_seoul_files_agree(shared):
    first, second = (read_table(shared / f"SeoulBikeData{end}.csv") for end in ("", "-cp1252"))
    frame = first.frame()
    pd.testing.assert_frame_equal(frame, second.frame(first.names))
    assert frame.shape == (8760, 14) and frame.loc[2, "Temperature(°C)"] == -5.2
    assert frame.loc[2, "Date"] == pd.Timestamp("2017-12-01")
    assert choose_predictors(second, "Rented Bike Count")[1] == {"Date": "dates"}
    assert not first.notes and "cp1252" in second.notes[0]


@pytest.mark.parametrize("spelling", ["{}", "{}.0", '"{:,}"', "+0{}.00"])
def test_long_ids_keep_every_digit_however_they_are_spelled(tmp_path, spelling):
    ids = [10**18 - k for k in range(1, 30)]
    rows = "".join(f"{spelling.format(k)},1.5\n" for k in ids)
    (path := tmp_path / "a.csv").write_text("id,x\n" + rows)
    assert list(read_table(path).variable("id").exact) == ids
