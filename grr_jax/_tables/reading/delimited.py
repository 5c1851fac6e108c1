"""CSV, TSV and their relatives."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from typing import IO

import numpy as np
import pyarrow as pa

from grr_jax._support.text import printable, quoted
from grr_jax._tables.extras import require
from grr_jax._tables.reading.cells import PADDING, mask, trimmed
from grr_jax._tables.reading.column import Column
from grr_jax._tables.reading.encoding import find_encoding, undecodable
from grr_jax._tables.reading.header import HEAD_ROWS, Row, find_header, later_rows
from grr_jax._tables.reading.numerals import Numerals, is_number, shared_decimal
from grr_jax._tables.reading.options import Options, ReadError
from grr_jax._tables.reading.table import Table

_BLOCK = 1 << 23  # Characters parsed at a time. Only the first block's numbers are kept as text.
_END = "\udfff"  # No decoded text holds this, so a cell that does has swallowed the file's end.

Block = tuple[np.ndarray, list[pa.Array]]  # Line numbers, and the cells by column.


def read_delimited(file: IO[bytes], options: Options) -> Table:
    notes: list[str] = []
    encoding = find_encoding(file, options.encoding, notes)
    file.seek(0)
    stream = io.TextIOWrapper(file, encoding)  # Every kind of line end arrives as \n.
    try:
        return _read(stream, options, notes)
    except UnicodeError:
        raise undecodable(file, encoding) from None
    finally:
        stream.detach()


def _read(stream: IO[str], options: Options, notes: list[str]) -> Table:
    skipped = (options.header_row or 1) - 1
    head = list(itertools.islice(stream, 1))
    head = [line.lstrip("\ufeff") for line in head] + stream.readlines(1 << 16)
    head += itertools.islice(stream, min(skipped, 10**9) + HEAD_ROWS)
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<\?xml|<!doctype|<html|<table|%PDF)', "".join(head), re.I):
        raise ReadError("The file is JSON, HTML, XML or PDF. Save it as CSV, Excel or Parquet.")
    delimiter = options.delimiter
    if head and (declared := re.fullmatch(r'"?sep=([ -~\t])"?[,;\t ]*\n', head[0], re.I)):
        delimiter, head[0] = delimiter or declared[1], "\n"
    delimiter = delimiter or _find_delimiter(head[skipped:])
    rows = _first_rows(head[skipped:], delimiter, skipped + 1)
    if not rows:  # Either there is nothing, or the very first row is broken and this says how.
        list(_rows(head[skipped:], delimiter, skipped + 1))
    header = find_header(rows, options.header_row, notes)

    # Where every row ends in spare delimiters, counting them as columns keeps to the fast parser.
    below = [row.cells for row in rows if row.line > header.line]
    spare = below and not any(any(cells[len(header.cells) :]) for cells in below)
    names = header.cells + [""] * (_usual_width(below) - len(header.cells) if spare else 0)
    _, end = next(_rows(head[header.line - 1 :], delimiter, header.line))
    blocks = _blocks(head[end:], stream, delimiter, end + 1, Row(header.line, names), notes)

    point_is_usual = delimiter in ", "
    columns = [Column(name, []) for name in names]
    lines: list[np.ndarray] = []
    numeric = [False] * len(columns)
    for count, (block_lines, cells) in enumerate(blocks):
        if count == 1:
            numeric = _settle_numeric(columns, options, point_is_usual)
        lines.append(block_lines)
        for column, text, as_numbers in zip(columns, cells, numeric, strict=True):
            if as_numbers:
                column.append_numbers(text, options.na, point_is_usual)
            else:
                column.parts.append(text)
    index = np.concatenate(lines) if lines else np.zeros(0, int)
    return Table(columns, index, options, notes, point_is_usual=point_is_usual)


def _settle_numeric(columns: list[Column], options: Options, point_is_usual: bool) -> list[bool]:
    """Says from the first block which columns can drop their text, and fixes their decimal mark."""
    numerals = [Numerals(column.text(options.na)) for column in columns]
    # A repeated or empty header gets its final name later, which --categorical may refer to.
    headers = collections.Counter(column.header for column in columns)
    renamed = any(name not in headers for name in options.categorical)
    free = [
        not options.is_categorical(column.header)
        and not (renamed and (headers[column.header] > 1 or not column.header))
        for column in columns
    ]
    shared = shared_decimal(itertools.compress(numerals, free), point_is_usual)
    for column, cells in zip(columns, numerals, strict=True):
        column.decimal = options.decimal or cells.decimal or shared
    return [f and n.mostly_numeric and not n.remarks for f, n in zip(free, numerals, strict=True)]


def _find_delimiter(head: list[str]) -> str:
    """Prefers the delimiter that gives rows of one length, and leaves numbers whole."""

    def merit(delimiter: str) -> float:
        rows = [row.cells for row in _first_rows(head, delimiter, 1)]
        if (width := _usual_width(rows)) < 2:
            return 0
        full = [cells for cells in rows if len(cells) == width]
        if len(full) < 2 <= len(rows) and len(rows[0]) < 2:  # A lone row is no table.
            return 0
        sample = [cell for cells in full[-10:] for cell in cells[:30] if cell]
        even = len(full) / len(rows)
        return even + sum(map(is_number, sample)) / max(len(sample), 1)

    merits = {delimiter: merit(delimiter) for delimiter in "\t;|,"}
    best = max(merits, key=merits.__getitem__)
    return best if merits[best] else " " if merit(" ") > 1 else ","


def _usual_width(rows: list[list[str]]) -> int:
    widths = collections.Counter(map(len, later_rows(rows)))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _first_rows(head: list[str], delimiter: str, first: int) -> list[Row]:
    rows = []
    try:
        for row, _ in _rows(head, delimiter, first):
            rows += [row] if any(row.cells) else []
            if len(rows) == HEAD_ROWS:
                break
    except ReadError:  # The head can end inside a quoted cell. A real fault is met again later.
        pass
    return rows


def _rows(lines: Iterable[str], delimiter: str, first: int) -> Iterator[tuple[Row, int]]:
    """Yields each row and the line on which it ends, numbering `lines` from `first`."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader = csv.reader(itertools.chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = first
    try:
        for cells in reader:
            if cells == [_END]:
                return
            if cells and cells[-1].endswith(_END):
                raise csv.Error
            fence = len(cells) == 1 and cells[0].startswith("```")  # Pasted from Markdown.
            row = Row(line, [] if fence else [cell.strip(PADDING) for cell in cells])
            line = first + reader.line_num
            yield row, line - 1
    except csv.Error:
        raise ReadError(
            f'Line {line} opens a quote (") that is not closed, or has a cell of more than '
            f"{csv.field_size_limit():,} characters."
        ) from None


def _blocks(
    start: list[str], stream: IO[str], delimiter: str, first: int, header: Row, notes: list[str]
) -> Iterator[Block]:
    """Yields the body in blocks: through Arrow where each line is one full row, else by hand."""
    spans = []
    while lines := start + stream.readlines(_BLOCK):
        start, last = [], first + len(lines) - 1
        block = _regular_block(lines, delimiter, first, len(header.cells))
        if block is None:
            rows = []
            # A quoted cell can run past the block, so the reader may go on into the stream.
            for row, end in _rows(itertools.chain(lines, stream), delimiter, first):
                if any(row.cells):
                    rows.append(_fitted(row, header, delimiter))
                    spans += [(row.line, end)] if end > row.line else []
                if end >= last:
                    last = end
                    break
            by_column = zip(*(row.cells for row in rows), strict=True)
            numbers = np.array([row.line for row in rows], int)
            block = numbers, [pa.array(cells, pa.string()) for cells in by_column]
        if len(block[0]):
            yield block
        first = last + 1
    if spans:  # Two stray quotes would swallow the rows between them in just this way.
        notes.append(
            f"Lines {spans[0][0]} to {spans[0][1]} are one row, since a quoted cell spans them"
            + (f"; {len(spans) - 1:,} later rows span lines too." if len(spans) > 1 else ".")
        )


def _regular_block(lines: list[str], delimiter: str, first: int, width: int) -> Block | None:
    data = "".join(lines).encode()
    padded_quote = b'"' in data and re.search(rb'[\n%s] +"' % re.escape(delimiter.encode()), data)
    if delimiter == " " or padded_quote or lines[-1].count('"') % 2:
        return None
    arrow_csv, names = require("pyarrow.csv"), [str(j) for j in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != len(lines):
        return None
    numbers, blank = np.arange(first, first + len(lines)), np.ones(len(lines), bool)
    for column in table.columns:
        blank &= mask(trimmed(column).is_null())
        if not blank.any():
            break
    else:
        table, numbers = table.filter(pa.array(~blank)), numbers[~blank]
    return numbers, [column.combine_chunks() for column in table.columns]


def _fitted(row: Row, header: Row, delimiter: str) -> Row:
    """Returns `row` at the header's width, if only empty, unnamed cells make the difference."""
    width, count = len(header.cells), len(row.cells)
    if any(row.cells[width:]) or any(header.cells[count:]):
        advice = "Fill in or delete the line"
        if count > width:
            advice = f"Put quotes around a value that contains {quoted(delimiter)}"
        raise ReadError(
            f"Line {row.line} has {count} cell{'s' * (count != 1)}, but the header on line "
            f"{header.line} has {width}: {quoted(delimiter.join(row.cells))}. {advice}; or, if "
            f"'{printable(delimiter)}' or that header is wrong, pass --delimiter or --header-row."
        )
    return Row(row.line, row.cells[:width] + [""] * (width - count))
