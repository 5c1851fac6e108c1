"""Parquet files."""

import re
from typing import IO, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from grr_jax._support.text import printable
from grr_jax._tables.extras import require
from grr_jax._tables.reading.cells import PADDING
from grr_jax._tables.reading.column import Column, rounds
from grr_jax._tables.reading.options import Options, ReadError
from grr_jax._tables.reading.table import Table


def read_parquet(file: IO[bytes], options: Options) -> Table:
    try:
        # Buffering ahead would hold the whole file in memory beside its contents.
        parquet = require("pyarrow.parquet").ParquetFile(
            file, pre_buffer=False, buffer_size=1 << 16
        )
        batches = parquet.iter_batches(use_threads=False)
        table = pa.Table.from_batches(batches, parquet.schema_arrow)
    except (pa.ArrowException, OSError) as error:
        raise ReadError(f"The Parquet file is damaged or cut short: {printable(error)}") from None
    lines = np.arange(1, len(table) + 1)
    described = _described_by_pandas(table.schema)
    columns = [
        _column(field.name.strip(PADDING), _as_saved(cells, field, described), options)
        for field, cells in zip(table.schema, table.columns, strict=True)
    ]
    return Table(columns, lines, options, [], unit="row")


def _described_by_pandas(schema: pa.Schema) -> dict[str, Any]:
    try:
        return {column["field_name"]: column for column in schema.pandas_metadata["columns"]}
    except (KeyError, TypeError, ValueError):  # It has no such description, or another writer's.
        return {}


def _as_saved(cells: pa.ChunkedArray, field: pa.Field, described: dict[str, Any]) -> Any:
    """Parquet stores categories of numbers as numbers, and periods as their ordinals."""
    saved = described.get(field.name, {})
    if isinstance(cells.type, pa.BaseExtensionType):  # Once pandas has registered its own.
        cells = pa.chunked_array([chunk.storage for chunk in cells.chunks], cells.type.storage_type)
    period = re.fullmatch(r"period\[(.+)\]", str(saved.get("numpy_type")))
    if period and pa.types.is_integer(cells.type):
        ordinals = np.asarray(cells.fill_null(np.iinfo(np.int64).min))
        periods = pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(period[1]))
        return pa.chunked_array([pa.array(periods.to_timestamp())])
    numbers = pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)
    if saved.get("pandas_type") == "categorical" and (numbers or pa.types.is_temporal(cells.type)):
        return cells.dictionary_encode()
    return cells


def _column(name: str, cells: pa.ChunkedArray, options: Options) -> Column:
    types, categorical = pa.types, pa.types.is_dictionary(cells.type)
    # Integers may be labels, which must keep digits that a double would round off.
    exact = types.is_integer(cells.type) and (options.is_categorical(name) or rounds(cells))
    if (types.is_integer(cells.type) and not exact) or types.is_floating(cells.type):
        return Column(name, cells.cast(pa.float64(), safe=False).chunks)
    if types.is_timestamp(cells.type) or types.is_date(cells.type):
        return Column(name, cells.cast(pa.timestamp("us"), safe=False).chunks)
    try:
        if not types.is_duration(cells.type):  # Its text would be a count of unnamed units.
            text = cells.cast(pa.string())
            if types.is_decimal(cells.type):  # Through text, which rounds correctly.
                return Column(name, text.cast(pa.float64()).chunks)
            if categorical and cells.type.value_type not in (pa.string(), pa.large_string()):
                levels = cells.cast(cells.type.value_type).unique().drop_null().sort()
                order = levels.cast(pa.string()).to_pylist()
                return Column(name, text.chunks, categorical=True, order=order)
            return Column(name, text.chunks, categorical=categorical)
    except pa.ArrowException:
        pass
    problem = f"has the type {printable(cells.type)}, which is not numbers, text or dates"
    return Column(name, cells.chunks, problem=(1, problem))
