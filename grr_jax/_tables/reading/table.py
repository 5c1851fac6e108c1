"""The table that a file holds."""

import functools
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from grr_jax._support.text import nearest, quoted
from grr_jax._tables.reading.cells import PADDING, among
from grr_jax._tables.reading.column import Column
from grr_jax._tables.reading.header import unique_names
from grr_jax._tables.reading.numerals import shared_decimal
from grr_jax._tables.reading.options import Options, ReadError, name_key
from grr_jax._tables.reading.variable import Variable

_TOTAL = r"(?i)((grand |overall )?totals?|sum|summe|gesamt|totale|totaal|итого|合计|合計|합계) ?:?"
_MOST_LISTED = 12


class Table:
    """Named columns, each typed only when it is asked for, so that unused ones cannot fail.

    Attributes:
        names: the headers as the file spells them, trimmed, and made unique where they are not.
    """

    def __init__(
        self,
        columns: list[Column],
        lines: np.ndarray,
        options: Options,
        notes: list[str],
        *,
        unit: str = "line",
        point_is_usual: bool = True,
    ) -> None:
        # Margins and trailing delimiters make columns with neither a header nor a value.
        kept = {j: c for j, c in enumerate(columns, 1) if c.header or not c.is_empty()}
        if not len(lines) or not kept:
            raise ReadError("The file has a header but no rows of data.")
        if len(lines) > 1 and (label := _drop_total(list(kept.values()))):
            notes.append(f"Skipped {unit} {lines[-1]}, a row of totals labelled {quoted(label)}.")
            lines = lines[:-1]

        @functools.cache
        def decimal() -> str | None:
            numerals = (v.numerals for v in self._variables.values() if not v.categorical)
            return shared_decimal(numerals, point_is_usual)

        self.names = unique_names({j: column.header for j, column in kept.items()}, notes)
        self._notes, self._index = notes, pd.Index(lines, name=unit)
        self._variables: dict[str, Variable] = {
            name: Variable(name, column, lines, unit, options, decimal)
            for name, column in zip(self.names, kept.values(), strict=True)
        }
        for name in options.categorical:
            self.resolve(name)

    def __len__(self) -> int:
        return len(self._index)

    @property
    def notes(self) -> list[str]:
        """What was assumed or skipped, in the file and in the columns asked for so far."""
        return self._notes + [
            f"In column {quoted(name)}, {remark}."
            for name, variable in self._variables.items()
            for remark in variable.remarks
        ]

    def resolve(self, name: str) -> str:
        """Returns the header that `name` means, or raises with the nearest one."""
        if name in self._variables:
            return name
        alike = [header for header in self.names if name_key(header) == name_key(name)]
        if len(alike) == 1:
            return alike[0]
        listed = ", ".join(map(quoted, self.names[:_MOST_LISTED]))
        if len(self.names) > _MOST_LISTED:
            listed += f" and {len(self.names) - _MOST_LISTED:,} more"
        hint = nearest(name, self.names) or f" The columns are {listed}."
        if len(self.names) == 1:
            hint += " Only one column was found: if there are more, pass --delimiter."
        raise ReadError(f"There is no column {quoted(name)}.{hint}")

    def variable(self, name: str) -> Variable:
        return self._variables[self.resolve(name)]

    def frame(self, columns: Iterable[str] | None = None) -> pd.DataFrame:
        """Returns `columns` (by default all) typed, and indexed by their line in the file."""
        variables = map(self.variable, self.names if columns is None else columns)
        values = {variable.name: variable.values for variable in variables}
        frame = pd.DataFrame(values, index=pd.RangeIndex(len(self)), copy=False)
        frame.index = self._index
        return frame


def _drop_total(columns: list[Column]) -> str | None:
    """Removes the last row if it begins with a word like "Total" that is nowhere above it."""
    for column in columns:
        last = next(part for part in reversed(column.parts) if len(part))
        cell = last[-1].as_py() if last.type in ("string", "double") else None
        label = cell.strip(PADDING) if isinstance(cell, str) else cell
        if label not in (None, ""):
            break
    if not isinstance(label, str) or not re.fullmatch(_TOTAL, label):
        return None
    if among(column.text(), (label,)).sum() > 1:
        return None
    for column in columns:
        *parts, last = (part for part in column.parts if len(part))
        column.parts = [*parts, last[:-1]]
    return label
