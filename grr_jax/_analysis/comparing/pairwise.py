"""The differences between the levels of a term."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from grr_jax._analysis.inference import Inference
from grr_jax._formulas import encoding
from grr_jax._formulas.formula import pd
from grr_jax._formulas.model import Model
from grr_jax._formulas.values import Value
from grr_jax._inference.multiplicity import ADJUSTMENTS, adjusted_pvalues, critical_value
from grr_jax._support.limits import check_design
from grr_jax._support.text import nearest, quoted


def _term_named(model: Model, name: str) -> list[str]:
    """The factors of a term. A column's name also stands for a term made of it, such as C()."""
    terms = [[f.expr for f in term.factors] for term in model.spec.formula if term.degree]
    wrapped = [t for t in terms if len(t) == 1 and model.columns_of(t[0]) == {name}]
    wrapped.sort(key=lambda term: -len(encoding.levels_of(model.spec, term[0]) or ()))
    same = [t for t in terms if "".join(":".join(t).split()) == "".join(str(name).split())]
    if not (found := same or wrapped):
        raise ValueError(f"The model has no term {quoted(name)}.{nearest(str(name), model.terms)}")
    return found[0]


def _levels(model: Model, name: str, value: Value) -> list[Any] | None:
    if (levels := encoding.levels_of(model.spec, name)) is not None:
        return levels
    return [False, True] if encoding.is_flag(encoding.settled(value, model.rows, name)) else None


class _Variable(NamedTuple):
    """A factor's levels, a fitted row of each, and the other factors that those rows settle."""

    levels: list[Any]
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
    return _Variable(levels, rows, factors)


def _marginal_rows(model: Model, term: str) -> tuple[list[str], np.ndarray]:
    """A term's levels, and X for each: numbers at their means, other levels counted equally."""
    own, found = _term_named(model, term), model.values_of(model.spec.formula)
    levels = {name: kept for name, value in found.items() if (kept := _levels(model, name, value))}
    if any(name not in levels for name in own):
        raise ValueError(f"{quoted(term)} is numeric, and has no levels to compare. Use C().")
    variables = [_variable(model, name, levels[name], found) for name in own]
    moved = {name for variable in variables for name in variable.factors}
    crossed = [{f.expr for f in t.factors} for t in model.spec.formula]
    partners = {name for factors in crossed if factors & moved for name in factors}
    for name in sorted(levels, key=lambda name: -len(levels[name])):
        if name in partners and all(name not in variable.factors for variable in variables):
            variables.append(_variable(model, name, levels[name], found))
    size = math.prod(len(variable.levels) for variable in variables)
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
    names = [":".join(map(str, cell)) for cell in itertools.product(*(levels[n] for n in own))]
    X = model.encoded(cells, np.arange(size))
    return names, X.reshape(len(names), -1, X.shape[1]).mean(axis=1)


def compare(model: Model, inference: Inference, term: str, alpha: float, adjust: Any) -> Any:
    adjust = str(adjust).lower()
    if adjust not in ADJUSTMENTS:
        raise ValueError(f"adjust must be 'tukey', 'holm' or 'none', but is {quoted(adjust)}.")
    names, rows = _marginal_rows(model, term)
    rows = np.pad(rows - rows[0], ((0, 0), (1, 0)))
    means, between = inference.contrasts(rows)
    i, j = np.triu_indices(len(names), 1)
    gaps, df = means[j] - means[i], inference.df_of(lambda: rows[j] - rows[i])
    with np.errstate(all="ignore"):
        errors = np.sqrt(between[i, i] + between[j, j] - 2 * between[i, j] + 0 * df)
        t = np.where(errors > 0, gaps / errors, np.nan)
    for k in range(len(gaps)) if inference.stuck.any() else ():
        if inference.involves_stuck(contrast := rows[[j[k]]] - rows[[i[k]]]):
            score = inference.score_of_contrasts(contrast)
            errors[k], t[k] = np.nan, np.sign(score.value[0]) * np.sqrt(score.chi_squared)
    margins = critical_value(alpha, len(names), df, adjust) * errors
    table = {
        "estimate": gaps,
        "std_error": errors,
        "lower": gaps - margins,
        "upper": gaps + margins,
    }
    table |= {"t": t, "pvalue": adjusted_pvalues(t, len(names), df, adjust)}
    return pd.DataFrame(table, [f"{names[b]} - {names[a]}" for a, b in zip(i, j, strict=True)])
