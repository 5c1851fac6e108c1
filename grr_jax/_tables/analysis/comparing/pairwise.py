"""The differences between the levels of a term."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grr_jax._support.text import nearest, quoted
from grr_jax._tables.analysis.comparing.multiplicity import (
    ADJUSTMENTS,
    adjusted_pvalues,
    critical_value,
)
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.formulas import encoding
from grr_jax._tables.formulas.model import Model
from grr_jax._tables.formulas.values import Value
from grr_jax._tables.limits import check_design


def term_named(model: Model, name: str) -> list[str]:
    """The factors of a term. A column's name also stands for a term made of it, such as C()."""
    terms = [[f.expr for f in term.factors] for term in model.spec.formula if term.degree]
    wrapped = [t for t in terms if len(t) == 1 and model.columns_of(t[0]) == {name}]
    wrapped.sort(key=lambda term: -len(encoding.levels_of(model.spec, term[0]) or ()))
    same = [t for t in terms if "".join(":".join(t).split()) == "".join(str(name).split())]
    if not (found := same or wrapped):
        raise ValueError(f"The model has no term {quoted(name)}.{nearest(str(name), model.terms)}")
    return found[0]


def _factors_named(model: Model, name: str) -> list[str]:
    """As `term_named`, but it also finds a factor that is only in interactions."""
    factors = [f.expr for term in model.spec.formula if term.degree for f in term.factors]
    try:
        return term_named(model, name)
    except ValueError:
        if not (found := [f for f in factors if f == name or model.columns_of(f) == {name}]):
            raise
        return found[:1]


def _levels(model: Model, name: str, value: Value) -> list[Any] | None:
    if (levels := encoding.levels_of(model.spec, name)) is not None:
        return levels
    return [False, True] if encoding.is_flag(encoding.settled(value, model.rows, name)) else None


class _Variable(NamedTuple):
    """A fitted row of each of a factor's levels, and the other factors that those rows settle."""

    rows: np.ndarray
    factors: list[str]


def _variable(model: Model, name: str, levels: list[Any], found: dict[str, Value]) -> _Variable:
    """Every factor that reads its columns belongs to it, however those are spelled."""
    codes = pd.Index(levels, dtype=object).get_indexer(found[name].columns[None].iloc[model.rows])
    rows = model.rows[np.argmax(codes == np.arange(len(levels))[:, None], axis=1)]

    def settled(columns: Any) -> bool:
        return all(np.array_equal(c.iloc[model.rows], c.iloc[rows[codes]]) for c in columns)

    own, factors = model.columns_of(name), [name]
    for other in (other for other in found if other != name and own & model.columns_of(other)):
        if settled(found[other].columns.values()):
            factors.append(other)
        elif settled(model.frame[column] for column in own) and other not in model.leaning:
            raise ValueError(
                f"{quoted(other)} changes with {quoted(name)} and with other columns, so the "
                "levels cannot be compared. Write it as an interaction, with ':'."
            )
    return _Variable(rows, factors)


class _Cells(NamedTuple):
    """The levels of `by` and of the term; and the formula's columns for each pair of those."""

    outer: list[str]
    inner: list[str]
    columns: np.ndarray


def _cells(model: Model, term: str, by: str | None) -> _Cells:
    """Numbers are at their means, and the levels of other factors count equally."""
    outer, inner = [] if by is None else _factors_named(model, by), _factors_named(model, term)
    if set(outer) & set(inner):
        raise ValueError(f"by={quoted(by)} must be another factor than those of {quoted(term)}.")
    own, found = outer + inner, model.values_of(model.spec.formula)
    levels = {name: kept for name, value in found.items() if (kept := _levels(model, name, value))}
    for name in (name for name in own if name not in levels):
        raise ValueError(f"{quoted(name)} is numeric, and has no levels to compare. Use C().")
    variables = [_variable(model, name, levels[name], found) for name in own]
    moved = {name for variable in variables for name in variable.factors}
    crossed = [{f.expr for f in t.factors} for t in model.spec.formula]
    partners = {name for factors in crossed if factors & moved for name in factors}
    for name in sorted(levels, key=lambda name: -len(levels[name])):
        if name in partners and all(name not in variable.factors for variable in variables):
            variables.append(_variable(model, name, levels[name], found))
    size = math.prod(len(variable.rows) for variable in variables)
    check_design(size, model.X.shape[1], f"{quoted(term)} is crossed with too many levels.")
    grid = np.meshgrid(*(variable.rows for variable in variables), indexing="ij")
    rows = {f: at.ravel() for v, at in zip(variables, grid, strict=True) for f in v.factors}

    def column(name: str, fitted: Any) -> Any:
        if name in rows or name in levels:
            return fitted.iloc[rows.get(name, np.full(size, model.rows[0]))]
        mean = np.average(fitted.iloc[model.rows].to_numpy(float), weights=model.unit_weights)
        return pd.Series(np.full(size, mean))

    cells = {
        name: value._replace(columns={k: column(name, c) for k, c in value.columns.items()})
        for name, value in found.items()
    }
    outer_names, inner_names = (
        [":".join(map(str, cell)) for cell in itertools.product(*(levels[n] for n in factors))]
        for factors in (outer, inner)
    )
    X = model.encoded(cells, np.arange(size))
    X = X.reshape(len(outer_names), len(inner_names), -1, X.shape[1]).mean(axis=2)
    return _Cells(outer_names, inner_names, X)


def compare(inference: Inference, term: str, alpha: float, adjust: Any, by: str | None) -> Any:
    """With `by`, each of its levels has a family of comparisons, which is adjusted by itself."""
    adjust = str(adjust).lower()
    if adjust not in ADJUSTMENTS:
        raise ValueError(f"adjust must be 'tukey', 'holm' or 'none', but is {quoted(adjust)}.")
    cells, tables = _cells(model := inference.model, term, by), []
    for columns in cells.columns:
        differences = columns - columns[0]
        if model.margins and not np.allclose(differences[:, list(model.margins)], 0):
            raise ValueError(
                f"The absorbed effects hold part of the differences between the levels of "
                f"{quoted(term)}, so those are unknown. Use contrast on the interaction."
            )
        rows = np.pad(model.fitted_columns(differences), ((0, 0), (1, 0)))
        tables.append(_differences(inference, cells.inner, rows, alpha, adjust))
    return tables[0] if by is None else pd.concat(tables, keys=cells.outer, names=[by, None])


def _differences(
    inference: Inference, names: list[str], rows: np.ndarray, alpha: float, adjust: str
) -> Any:
    """One family: `rows` @ params is each level's difference from the first."""
    means, between = inference.contrasts(rows)
    i, j = np.triu_indices(len(names), 1)
    gaps, df = means[j] - means[i], inference.df_of(lambda: rows[j] - rows[i])
    with np.errstate(all="ignore"):
        errors = np.sqrt(between[i, i] + between[j, j] - 2 * between[i, j] + 0 * df)
        t = np.where(errors > 0, gaps / errors, np.nan)
    contrasts = enumerate(rows[j] - rows[i] if inference.stuck.any() else [])
    stuck = {k: row for k, row in contrasts if inference.involves_stuck(row[None])}
    df = np.broadcast_to(df, len(gaps)).astype(float)
    df[list(stuck)] = inference.df_of_score(df[list(stuck)])
    critical = critical_value(alpha, len(names), df, adjust)
    ends = gaps[:, None] + np.outer(critical * errors, [-1, 1])
    for k, row in stuck.items():
        gaps[k], t[k] = inference.inversion.estimate(row), inference.inverted_t(row, 0, df[k])
        ends[k] = inference.inversion.interval(row, 0, critical[k])
        errors[k] = inference.inverted_error(row, 0, df[k])
    table = {"estimate": gaps, "std_error": errors, "lower": ends[:, 0], "upper": ends[:, 1]}
    table |= {"t": t, "pvalue": adjusted_pvalues(t, len(names), df, adjust)}
    return pd.DataFrame(table, [f"{names[b]} - {names[a]}" for a, b in zip(i, j, strict=True)])
