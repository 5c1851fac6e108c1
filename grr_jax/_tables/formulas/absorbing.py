"""The terms after `|`, whose levels are numbered and never made into columns."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array, diags_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from grr_jax._calls.labels import combined, numbered, without_singletons
from grr_jax._core.hat import dummies_of
from grr_jax._support.text import quoted
from grr_jax._tables.formulas.frame import prepared
from grr_jax._tables.formulas.values import Value

_UNCHANGED = 1e-5  # Far over the error of least squares, and far under a change of about 1.


def codes_of(column: Any, rows: np.ndarray) -> np.ndarray:
    """Those rows' labels as 0, 1, ... in the labels' order."""
    codes, levels = pd.factorize(column if len(rows) == len(column) else column.iloc[rows])
    return numbered(np.asarray(levels))[codes]


def _columns(term: Any, found: Mapping[str, Value]) -> list[Any]:
    return [column for factor in term.factors for column in found[factor.expr].columns.values()]


def _levels(term: Any, found: Mapping[str, Value], rows: np.ndarray) -> Any:
    columns = [prepared(column.iloc[rows], True).array for column in _columns(term, found)]
    return pd.MultiIndex.from_arrays(columns) if len(columns) > 1 else pd.Index(columns[0])


def _links(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """For two factors, the number of the set that chains of rows join each of their levels into."""
    n_first = int(first.max()) + 1
    size = n_first + int(second.max()) + 1
    graph = coo_array((np.ones(len(first)), (first, second + n_first)), (size, size))
    return np.split(connected_components(graph, directed=False)[1], [n_first])


class Determined(NamedTuple):
    """What shows whether the fitted rows determine a new row's sum of effects.

    Attributes:
        links: The `_links` of each pair of factors. For two factors they show it exactly.
        idle: None; or for more factors, a change in the effects that leaves each fitted row's sum
            as it is. It is drawn at random, so it changes every sum that those do not determine.
    """

    links: dict[tuple[int, int], list[np.ndarray]]
    idle: np.ndarray | None


class Absorbed(NamedTuple):
    """For each term: its name, its levels in order, and a column of the fitted rows' `codes`."""

    terms: tuple[Any, ...]
    names: list[str]
    levels: list[Any]
    codes: np.ndarray
    n_singletons: int

    def _dummies(self, codes: np.ndarray) -> csr_array:
        return dummies_of(codes.T, [len(levels) for levels in self.levels])

    def determined(self) -> Determined:
        pairs = itertools.combinations(range(len(self.terms)), 2)
        links = {(i, j): _links(self.codes[:, i], self.codes[:, j]) for i, j in pairs}
        if len(self.terms) < 3:
            return Determined(links, None)
        D = self._dummies(self.codes)
        effects = np.random.default_rng(0).normal(size=D.shape[1])
        scales = diags_array(D.sum(axis=0) ** -0.5)  # Columns of one length take fewer steps.
        needed = lsqr(D @ scales, D @ effects, atol=1e-12, btol=1e-12, iter_lim=100_000)[0]
        return Determined(links, effects - scales @ needed)

    def codes_for(
        self, found: Mapping[str, Value], rows: np.ndarray, determined: Determined
    ) -> np.ndarray:
        """The codes of new rows. It raises unless the sum of each row's effects is known."""
        codes = []
        for term, name, known in zip(self.terms, self.names, self.levels, strict=True):
            codes.append(known.get_indexer(given := _levels(term, found, rows)))
            for level in given[codes[-1] < 0][:1]:
                raise ValueError(
                    f"The fit never saw the category {quoted(level)} of {quoted(name)}."
                )

        def category(k: int, row: int) -> str:
            return f"{quoted(self.levels[k][codes[k][row]])} of {quoted(self.names[k])}"

        for (i, j), (first, second) in determined.links.items():
            for row in np.flatnonzero(first[codes[i]] != second[codes[j]])[:1]:
                raise ValueError(
                    f"No chain of fitted rows links the category {category(i, row)} to "
                    f"{category(j, row)}, so the sum of their effects is unknown."
                )
        if determined.idle is not None:
            changes = self._dummies(np.column_stack(codes)) @ determined.idle
            for row in np.flatnonzero(np.abs(changes) > _UNCHANGED)[:1]:
                categories = ", ".join(category(k, row) for k in range(len(codes)))
                raise ValueError(
                    f"The fitted rows do not determine the sum of the effects of {categories}. In "
                    "those rows the factors move together, as age does with year and cohort."
                )
        return np.column_stack(codes)


def absorb(
    terms: tuple[Any, ...], names: list[str], found: Mapping[str, Value], rows: np.ndarray
) -> tuple[Absorbed, np.ndarray]:
    """With the rows that are left: a level's only row is fitted exactly, and tells nothing."""

    def of_term(term: Any) -> np.ndarray:
        codes = [codes_of(column, rows) for column in _columns(term, found)]
        return combined(np.column_stack(codes)) if len(codes) > 1 else codes[0]

    codes = np.array([*map(of_term, terms)]).T
    if not (kept := without_singletons(codes, None)).any():
        raise ValueError(
            f"No row is left once the levels of one row are dropped from "
            f"{', '.join(map(quoted, names))}. "
            "Absorb only labels that rows share."
        )
    if not kept.all():
        codes, rows = np.array([numbered(column[kept]) for column in codes.T]).T, rows[kept]
    levels = []
    for term, name, column in zip(terms, names, codes.T, strict=True):
        examples = np.empty(column.max() + 1, np.intp)
        examples[column] = rows
        index = _levels(term, found, examples)
        levels.append(index.rename(name) if index.nlevels == 1 else index)
    return Absorbed(terms, names, levels, codes, int(np.sum(~kept))), rows
