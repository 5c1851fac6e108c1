"""Finding and reading the tables of a study."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from grr_jax._support.text import quoted
from grr_jax._tables.reading.read import read_table
from grr_jax._tables.studies.config import config, no_less_than
from grr_jax._tables.studies.study import Study

_LARGEST_SHARE = 0.2  # Of a table, in one sample. Larger samples overlap, and so seem too steady.
_SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".parquet", ".xlsx", ".xls")


def paths_in(folder: str | None) -> list[Path]:
    if not Path(str(folder)).is_dir():
        raise ValueError(f"{quoted(folder, 200)} is not a folder of tables.")
    paths = sorted(p for p in Path(str(folder)).iterdir() if p.suffix.lower() in _SUFFIXES)
    if not paths:
        raise ValueError(f"{quoted(folder, 200)} holds no table: {', '.join(_SUFFIXES)}.")
    return paths


def frame_of(path: Path) -> Any:
    try:
        return read_table(path).frame()
    except ValueError as error:
        raise ValueError(f"In {quoted(path.name)}: {error}") from None


def numbers_of(path: Path) -> Any:
    frame = frame_of(path)
    for name, column in frame.items():
        if column.dtype.kind not in "fib" or column.isna().any():
            raise ValueError(
                f"In {quoted(path.name)}, column {quoted(name)} must hold a number in each row."
            )
    return frame


@config
class OnTables(Study):
    """A study of each table in a folder."""

    takes: ClassVar[str | None] = "a folder of tables"

    def cases(self, data: str | None) -> int:
        return super().cases(data) * len(paths_in(data))


@config
class Sampled(OnTables):
    """A study that draws samples from tables of numbers, each with the response first."""

    sample_rows: int = no_less_than(5, default=400)

    def _load(self, path: Path) -> tuple[list[str], np.ndarray]:
        frame = numbers_of(path)
        if not 2 <= frame.shape[1] < self.sample_rows:
            raise ValueError(
                f"{quoted(path.name)} needs the response first, then at least one column and fewer "
                "than 'sample_rows'."
            )
        if _LARGEST_SHARE * len(frame) < self.sample_rows:
            raise ValueError(
                f"{quoted(path.name)} has {len(frame):,} rows, too few for samples of "
                f"{self.sample_rows}: lower 'sample_rows' to {int(_LARGEST_SHARE * len(frame))}."
            )
        return list(frame.columns[1:]), frame.to_numpy(float)

    def _sample(self, values: np.ndarray, random: np.random.Generator) -> tuple[Any, Any]:
        rows = values[random.choice(len(values), self.sample_rows, replace=False)]
        return rows[:, 1:], rows[:, 0]
