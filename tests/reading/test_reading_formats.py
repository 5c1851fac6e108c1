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

from grr_jax._reading import ReadError, choose_predictors, read_table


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
