"""Parquet files."""

from typing import IO

import numpy as np

from grr_jax._reading.cells import PADDING
from grr_jax._reading.column import Column
from grr_jax._reading.errors import ReadError
from grr_jax._reading.libraries import pa
from grr_jax._reading.options import Options
from grr_jax._reading.table import Table
from grr_jax._support.extras import require
from grr_jax._support.text import printable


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
    columns = [
        _column(name.strip(PADDING), cells, options)
        for name, cells in zip(table.column_names, table.columns, strict=True)
    ]
    return Table(columns, lines, options, [], unit="row")


def _column(name: str, cells: pa.ChunkedArray, options: Options) -> Column:
    types, categorical = pa.types, pa.types.is_dictionary(cells.type)
    # As labels, integers must keep digits that a double would round off.
    exact = types.is_integer(cells.type) and options.is_categorical(name)
    if (types.is_integer(cells.type) and not exact) or types.is_floating(cells.type):
        return Column(name, cells.cast(pa.float64(), safe=False).chunks)
    if types.is_timestamp(cells.type) or types.is_date(cells.type):
        return Column(name, cells.cast(pa.timestamp("us"), safe=False).chunks)
    try:
        if not types.is_duration(cells.type):  # Its text would be a count of unnamed units.
            text = cells.cast(pa.string())
            if types.is_decimal(cells.type):  # Through text, which rounds correctly.
                return Column(name, text.cast(pa.float64()).chunks)
            return Column(name, text.chunks, categorical=categorical)
    except pa.ArrowException:
        pass
    problem = f"has the type {printable(cells.type)}, which is not numbers, text or dates"
    return Column(name, cells.chunks, problem=(1, problem))
