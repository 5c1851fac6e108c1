"""The differences between the levels of a term."""

import itertools
import math
from typing import Any

import numpy as np

from grr_jax._formulas import encoding
from grr_jax._formulas.formula import names_in, pd
from grr_jax._formulas.model import Model
from grr_jax._formulas.values import Value
from grr_jax._inference.multiplicity import ADJUSTMENTS, adjusted_pvalues, critical_value
from grr_jax._support.limits import check_design
from grr_jax._support.text import nearest, quoted


def _term_named(model: Model, name: str) -> list[str]:
    """The factors of a term. A column's name also stands for C() of it."""
    terms = [[f.expr for f in term.factors] for term in model.spec.formula if term.degree]
    wrapped = [t for t in terms if len(t) == 1 and t[0].startswith("C(") and name in names_in(t[0])]
    same = [t for t in terms if "".join(":".join(t).split()) == "".join(str(name).split())]
    if not (found := same or wrapped):
        raise ValueError(f"The model has no term {quoted(name)}.{nearest(str(name), model.terms)}")
    return found[0]


def _levels(model: Model, name: str, value: Value) -> list[Any] | None:
    if (levels := encoding.levels_of(model.spec, name)) is not None:
        return levels
    return [False, True] if encoding.is_flag(encoding.settled(value, model.rows, name)) else None


def _marginal_rows(model: Model, term: str) -> tuple[list[str], np.ndarray]:
    """A term's levels, and X for each: numbers at their means, other levels counted equally."""
    own, found = _term_named(model, term), model.values_of(model.spec.formula)
    levels = {name: _levels(model, name, value) for name, value in found.items()}
    if any(levels[name] is None for name in own):
        raise ValueError(f"{quoted(term)} is numeric, and has no levels to compare. Use C().")
    crossed = [[f.expr for f in t.factors] for t in model.spec.formula]
    partners = (name for factors in crossed if set(factors) & set(own) for name in factors)
    varied = {name: kept for name in [*own, *partners] if (kept := levels.get(name))}
    size = math.prod(map(len, varied.values()))
    check_design(size, model.X.shape[1], f"{quoted(term)} is crossed with too many levels.")
    grid = dict(zip(varied, zip(*itertools.product(*varied.values()), strict=True), strict=True))

    def column(name: str, fitted: Any) -> Any:
        if kept := levels[name]:
            return pd.Series(grid.get(name) or [kept[0]] * size, dtype=object)
        mean = np.average(fitted.iloc[model.rows].to_numpy(float), weights=model.unit_weights)
        return pd.Series(np.full(size, mean))

    cells = {
        name: value._replace(columns={k: column(name, c) for k, c in value.columns.items()})
        for name, value in found.items()
    }
    names = [":".join(map(str, cell)) for cell in itertools.product(*(varied[n] for n in own))]
    X = model.encoded(cells, np.arange(size))
    return names, X.reshape(len(names), -1, X.shape[1]).mean(axis=1)


def compare(
    model: Model, coef: np.ndarray, cov: np.ndarray, df: int, term: str, alpha: float, adjust: Any
) -> Any:
    adjust = str(adjust).lower()
    if adjust not in ADJUSTMENTS:
        raise ValueError(f"adjust must be 'tukey', 'holm' or 'none', but is {quoted(adjust)}.")
    names, rows = _marginal_rows(model, term)
    rows -= rows[0]
    means, between = rows @ coef, rows @ cov @ rows.T
    i, j = np.triu_indices(len(names), 1)
    gaps = means[j] - means[i]
    with np.errstate(all="ignore"):
        errors = np.sqrt(between[i, i] + between[j, j] - 2 * between[i, j])
        t = np.where(errors > 0, gaps / errors, np.nan)
    margins = critical_value(alpha, len(names), df, adjust) * errors
    table = {
        "estimate": gaps,
        "std_error": errors,
        "lower": gaps - margins,
        "upper": gaps + margins,
    }
    table |= {"t": t, "pvalue": adjusted_pvalues(t, len(names), df, adjust)}
    return pd.DataFrame(table, [f"{names[b]} - {names[a]}" for a, b in zip(i, j, strict=True)])
