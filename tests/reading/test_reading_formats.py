"""Excel and Parquet files."""

import datetime
import decimal
import io
import struct
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter
import xlwt

from grr_jax._tables.reading.options import ReadError
from grr_jax._tables.reading.predictors import choose_predictors
from grr_jax._tables.reading.read import read_table


@pytest.fixture
def path(tmp_path):
    return tmp_path / "no suffix"


def save(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbook_with_a_cover_a_title_and_margins(path):
    day = datetime.datetime(2024, 2, 1)
    rows = [["Report"], [], [None, " y ", "=1+1", "day", "ok", 2024]]
    rows += [[None, 1.234, 1, day, True, "a"], [], [None, " 2.5 ", "NA", day, False, "b"]]
    rows += [[None, 3, 4, day, True, "a"]]
    table = read_table(save(path, Cover=[["Read me"], ["Year", 2024]], Data=rows))
    frame = table.frame()
    assert table.names == ["y", "=1+1", "day", "ok", "2024"]
    assert frame["y"].to_dict() == {4: 1.234, 6: 2.5, 7: 3}
    np.testing.assert_array_equal(frame["=1+1"], [1, np.nan, 4])
    assert frame.loc[4, ["day", "ok", "2024"]].tolist() == [day, True, "a"]
    assert "'Cover'" in table.notes[0] and "'Report'" in table.notes[1]


def test_choosing_a_sheet(path):
    save(path, First=[["a", "b"], [1, 2]], Second=[["c", "d"], [3, 4]])
    assert read_table(path).names == ["a", "b"]
    assert read_table(path, sheet="Second").names == read_table(path, sheet="2").names == ["c", "d"]
    with pytest.raises(ReadError, match="Did you mean 'Second'"):
        read_table(path, sheet="Secnd")


def test_stored_numbers_ignore_the_decimal_mark_and_can_be_labels(path):
    save(path, Data=[["y", "g"], [1.234, 4], ["2,5", "4+"], [-999, 12345678901]])
    frame = read_table(path, decimal=",", na=["-999"], categorical=["g"]).frame()
    np.testing.assert_array_equal(frame["y"], [1.234, 2.5, np.nan])
    assert frame["g"].tolist() == ["4", "4+", "12345678901"]


@pytest.mark.parametrize(
    ("cell", "message"),
    [("#DIV/0!", "spreadsheet error"), ("=A2*2", "no saved result"), ("oops", "not a number")],
)
def test_bad_cells(path, cell, message):
    table = read_table(save(path, Data=[["y", "x"], [1, 2], [3, cell], [5, 6]]))
    assert table.frame(["y"])["y"].tolist() == [1, 3, 5]
    with pytest.raises(ReadError, match=f"'x', row 3.*{message}"):
        table.frame(["x"])


def test_formulas_give_their_saved_results(path):
    original = zipfile.ZipFile(save(io.BytesIO(), Data=[["y", "x"], [1, "=A2*2"], [3, 4]]))
    with zipfile.ZipFile(path, "w") as calculated:
        for name in original.namelist():
            content = original.read(name)
            for empty in (b"<v />", b"<v/>", b"<v></v>"):
                content = content.replace(empty, b"<v>2</v>")
            calculated.writestr(name, content)
    assert read_table(path).frame()["x"].tolist() == [2, 4]


@pytest.mark.parametrize(
    ("start", "message"),
    [(b"PK\x03\x04", "Excel"), (b"\xd0\xcf\x11\xe0", "Excel"), (b"PAR1\x15", "Parquet")],
)
def test_damaged_files(path, start, message):
    path.write_bytes(start + bytes(range(100)))
    with pytest.raises(ReadError, match=message):
        read_table(path)


def test_old_workbook(path):
    def record(code, body):
        return struct.pack("<HH", code, len(body)) + body

    def cell(row, column, value):
        place = struct.pack("<HH3x", row, column)
        if isinstance(value, str):
            return record(4, place + bytes([len(value)]) + value.encode())
        return record(3, place + struct.pack("<d", value))

    rows = [["y", "g"], [0.1, "a"], [2, "b"]]
    cells = b"".join(cell(i, j, v) for i, row in enumerate(rows) for j, v in enumerate(row))
    path.write_bytes(record(9, struct.pack("<HH", 2, 16)) + cells + record(10, b""))
    assert read_table(path).frame().to_dict("list") == {"y": [0.1, 2], "g": ["a", "b"]}


def test_empty_workbook(path):
    with pytest.raises(ReadError, match="empty"):
        read_table(save(path, Data=[]))


def test_parquet_types(path):
    columns = {
        "y": [0.1, None, 1.234],
        "n": [1, 2, 2**62 + 1],
        "cost": [decimal.Decimal("0.30")] * 2 + [decimal.Decimal("1.10")],
        "ok": [True, False, True],
        "level": pa.array(["1", "2", "1"]).dictionary_encode(),
        "day": [datetime.date(2024, 2, 1)] * 3,
        "zoned": pa.array([0, 0, None], pa.timestamp("ns", "Asia/Seoul")),
        "nested": [[1], [2], []],
        "far": [1.0, np.inf, 2.0],
    }
    pq.write_table(pa.table(columns), path, row_group_size=2)
    table = read_table(path)
    frame = table.frame(table.names[:-2])
    day, epoch = pd.Timestamp("2024-02-01"), pd.Timestamp("1970-01-01")
    assert frame.loc[1].tolist() == [0.1, 1, 0.3, True, "1", day, epoch]
    assert np.isnan(frame.loc[2, "y"])
    assert read_table(path, categorical=["n"]).frame(["n"]).loc[3, "n"] == str(2**62 + 1)
    with pytest.raises(ReadError, match=r"'nested'.*list"):
        table.frame(["nested"])
    with pytest.raises(ReadError, match=r"'far', row 2.*infinite"):
        table.frame(["far"])


def test_a_saved_pandas_index_is_not_a_predictor(path):
    pd.DataFrame({"y": [1.0, 2, 4], "x": [3, 1, 2]}, index=[7, 2, 90]).to_parquet(path)
    assert choose_predictors(read_table(path), "y")[0] == ["x"]


def written(path, fill, **options):
    with xlsxwriter.Workbook(path) as book:
        book.set_calc_mode(options.get("mode", "auto"))
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["y", "x", "w"])
        sheet.write_column(1, 0, [1, 0, 5])
        fill(sheet, book)
    return path


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_the_zeros_of_a_writer_that_calculates_nothing_are_no_data(path, mode):
    def formulas(sheet, book):
        day = book.add_format({"num_format": "yyyy-mm-dd"})
        sheet.write_column(1, 1, ["=A2*2", 7, "=A4*2"])
        sheet.write_column(1, 2, ["=A2+45000"] * 3, day)

    def array(sheet, _):
        sheet.write_array_formula("B2:C4", "{=A2:A4*{1,2}}")

    for fill in (formulas, array):
        table = read_table(written(path, fill, mode=mode))
        assert table.frame(["y"])["y"].tolist() == [1, 0, 5]
        for name in ("x", "w"):
            with pytest.raises(ReadError, match=f"'{name}', row 2.*no saved result"):
                table.frame([name])


def rewritten(source, path, *pairs):
    with zipfile.ZipFile(source) as original, zipfile.ZipFile(path, "w") as changed:
        for name in original.namelist():
            content = original.read(name)
            for old, new in pairs:
                content = content.replace(old, new)
            changed.writestr(name, content)
    return path


def test_results_that_were_saved_are_kept_even_if_zero(path):
    def fill(sheet, _):
        for i, value in enumerate([2, 0, 10]):
            sheet.write_formula(i + 1, 1, f"=A{i + 2}*2", None, value)
            sheet.write_formula(i + 1, 2, "=0*A2")

    table = read_table(written(path, fill))
    assert table.frame(["x"])["x"].tolist() == [2, 0, 10] and "at B3" in table.notes[0]
    table = read_table(rewritten(written(io.BytesIO(), fill), path, (b'fullCalcOnLoad="1"', b"")))
    assert table.frame()["w"].tolist() == [0, 0, 0] and not table.notes


def test_escapes_in_text_and_a_strict_workbook(path):
    def fill(sheet, _):
        sheet.write_column(1, 1, ["a\r\n", "a", "b\r\nc"])
        sheet.write_column(1, 2, ["_x000D_", "p_x0041_", "q"])

    usual, strict = b"http://schemas.openxmlformats.org/%s/2006/", b"http://purl.oclc.org/ooxml/%s/"
    names = [(usual % part, strict % part) for part in (b"spreadsheetml", b"officeDocument")]
    for pairs in ([], names):
        frame = read_table(rewritten(written(io.BytesIO(), fill), path, *pairs)).frame()
        assert frame["x"].tolist() == ["a", "a", "b\nc"]
        assert frame["w"].tolist() == ["_x000D_", "p_x0041_", "q"]


def test_dates_and_times_in_an_old_workbook(path):
    book, formats = xlwt.Workbook(), ["0", "yyyy-mm-dd", "yyyy-mm-dd", "hh:mm", "[h]:mm"]
    sheet = book.add_sheet("Data")
    rows = [
        ["y", "day", "bad", "at", "took"],
        [1, 45323, 45323, 0.5, 1.5],
        [2, 45324, 1e9, 0, 0.25],
    ]
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            sheet.write(i, j, value, xlwt.easyxf(num_format_str=formats[j]))
    book.save(path)
    frame = (table := read_table(path)).frame(["y", "day", "at", "took"])
    assert frame.loc[2].tolist() == [1, pd.Timestamp("2024-02-01"), "12:00:00", "1 day, 12:00:00"]
    with pytest.raises(ReadError, match=r"'bad', row 3.*marked as a date"):
        table.frame(["bad"])


def test_parquet_columns_are_what_pandas_saved(path):
    months = pd.PeriodIndex(["2024-01", None, "2024-03", "2024-04"], freq="M")
    saved = {"k": pd.Categorical([10, 2, None, 2]), "dose": pd.Categorical([0.5, 1, 1, 12])}
    pd.DataFrame({"y": [1.0, 2, 4, 3], "month": months, **saved}).to_parquet(path)
    frame = (table := read_table(path)).frame()
    assert list(frame.k.cat.categories) == ["2", "10"] and frame.k.isna().sum() == 1
    assert frame.dose.tolist() == ["0.5", "1", "1", "12"]
    np.testing.assert_array_equal(frame.month, months.to_timestamp())
    assert choose_predictors(table, "y") == (["k", "dose"], {"month": "dates"})
