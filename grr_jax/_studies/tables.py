"""Finding and reading the tables of a study."""

from pathlib import Path
from typing import Any

from grr_jax._reading import read_table
from grr_jax._support.text import quoted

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
