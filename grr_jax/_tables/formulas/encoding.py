"""From the factors' values in the rows that are kept to the columns of a design."""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS

from grr_jax._support.text import printable, quoted
from grr_jax._tables.formulas.formula import plain_errors
from grr_jax._tables.formulas.frame import (
    MANY_NUMBERS,
    as_numbers,
    check_not_dates,
    check_not_numbers,
    prepared,
)
from grr_jax._tables.formulas.values import Value
from grr_jax._tables.limits import check_design

_CATEGORICAL = formulaic.parser.types.Factor.Kind.CATEGORICAL
_ROWS_AT_ONCE = 4000  # Not a power of two, whose rows would share one part of the cache.


def _rows_of(column: Any, rows: np.ndarray) -> Any:
    return column if len(rows) == len(column) else column.iloc[rows]


def _wrapped(value: Value, columns: dict[Any, Any]) -> Any:
    content = columns.get(None, columns)
    return content if value.metadata is None else FactorValues(content, metadata=value.metadata)


def _as_labels(column: Any) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().reset_index(drop=True)
    return column.astype("category").reset_index(drop=True)


def _check_levels(labels: Any, metadata: Any) -> None:
    """formulaic would only warn of a category that C()'s `levels` lacks, and code it as zeros."""
    levels = (
        inspect.getclosurevars(metadata.encoder).nonlocals.get("levels")
        if metadata.encoder
        else None
    )
    if levels is not None and (unlisted := labels.cat.categories.difference(list(levels)).tolist()):
        raise ValueError(
            f"The data has categories that `levels` leaves out: {printable(unlisted)}."
        )


def is_categorical(value: Value) -> bool:
    """Whether it came from C()."""
    return getattr(value.metadata, "kind", None) is _CATEGORICAL


def settled(value: Value, rows: np.ndarray, name: str) -> Any:
    """Those rows as formulaic takes them: an array of flags or numbers, or a Series of labels."""
    labels, columns = is_categorical(value), {}
    for key, whole in value.columns.items():
        column = prepared(_rows_of(whole, rows), labels)
        if labels:
            columns[key] = _as_labels(column)
            _check_levels(columns[key], value.metadata)
        elif column.dtype.kind in "fb":
            columns[key] = column.to_numpy()
        else:
            check_not_dates(name, column)
            as_labels = _as_labels(column)
            is_text = not isinstance(column.dtype, pd.CategoricalDtype)
            if is_text and len(as_labels.cat.categories) >= MANY_NUMBERS:
                check_not_numbers(name, column)
            columns[key] = as_labels if key is None else as_numbers(name, column)
    return _wrapped(value, columns)


def levels_of(spec: Any, name: str) -> list[Any] | None:
    """The categories that a fitted factor had, if it had any."""
    kind, state = spec.encoder_state.get(name, (None, {}))
    return state.get("categories") if kind is _CATEGORICAL else None


def category_codes(value: Value, rows: np.ndarray, name: str, levels: list[Any]) -> np.ndarray:
    """The places of those rows' values among the categories that the factor was fitted with."""
    codes, seen = pd.factorize(_rows_of(value.columns[None], rows))
    known = {level: code for code, level in enumerate(levels)}
    for level in seen:
        if level not in known:
            raise ValueError(f"The fit never saw the category {quoted(level)} of {quoted(name)}.")
    return np.array([known[level] for level in seen], np.int32)[codes]


def as_fitted(value: Value, rows: np.ndarray, name: str, levels: list[Any] | None) -> Any:
    """`settled` for a factor that has been fitted, with these categories or as numbers."""
    if levels is None:
        columns = {k: as_numbers(name, _rows_of(c, rows)) for k, c in value.columns.items()}
        return _wrapped(value, columns)
    codes = category_codes(value, rows, name, levels)
    return _wrapped(value, {None: pd.Series(pd.Categorical.from_codes(codes, levels))})


def is_labels(factor: Any) -> bool:
    return isinstance(getattr(factor, "dtype", None), pd.CategoricalDtype)


def is_flag(factor: Any) -> bool:
    return isinstance(factor, np.ndarray) and factor.dtype == bool


def sum_coded(factor: Any) -> Any:
    """A settled factor with sum-to-zero contrasts, if it is labels or flags."""
    if not (is_labels(factor) or is_flag(factor)):
        return factor
    plain = getattr(factor, "__wrapped__", factor)
    return TRANSFORMS["C"](plain, TRANSFORMS["contr"].sum)


def _width(factor: Any, name: str) -> int:
    """How many columns a factor adds to a model that has an intercept."""
    if not is_labels(factor):
        return len(factor) if isinstance(factor, dict) else 1
    if (levels := len(factor.cat.categories)) < 2:
        raise ValueError(f"{quoted(name)} is constant: it has one category. Remove it.")
    return levels - 1


def check_size(right: Any, factors: Mapping[str, Any], n: int, labels: Mapping[str, str]) -> None:
    """Refuses a design that is too large, or too wide for its rows, before any of it is built."""
    widths = {name: _width(factor, labels.get(name, name)) for name, factor in factors.items()}
    terms = {term: math.prod(widths.get(f.expr, 1) for f in term.factors) for term in right}
    widest = max(terms, key=terms.__getitem__)
    spelled = quoted(":".join(labels.get(f.expr, f.expr) for f in widest.factors))
    advice = (
        f"The term {spelled} makes {terms[widest]:,} of them: is it an identifier? To give each "
        "level an effect, put it after a '|', as in 'y ~ x | firm' (in the command, --absorb)."
    )
    columns = sum(terms.values()) - 1
    check_design(n, columns, advice if terms[widest] > 20 else "Use fewer of either.")
    if columns + 2 > n:
        raise ValueError(
            f"Too few rows: {columns:,} column(s), the intercept and a scale need {columns + 2:,}, "
            f"and {n:,} are complete. {advice if terms[widest] > 5 else ''}".strip()
        )


def _as_lookups(right: Any) -> Any:
    """The same terms, with each factor's source as the name under which its values are found."""
    types = formulaic.parser.types

    def lookup(factor: Any) -> Any:
        return types.Factor(factor.expr) if factor.eval_method.value == "python" else factor

    terms = [types.Term(map(lookup, term.factors)) for term in right]
    return formulaic.SimpleFormula(terms, _ordering="none")


def _side_by_side(columns: Sequence[np.ndarray], n: int) -> np.ndarray:
    """The columns as one matrix, a block of rows at a time so that its writes stay in the cache."""
    X = np.empty((n, len(columns)))
    for start in range(0, n, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        X[rows] = np.array([column[rows] for column in columns], np.float64).T
    return X


def encode(spec: Any, factors: Mapping[str, Any], n: int) -> tuple[np.ndarray, Any]:
    """X without its intercept, and the fitted `ModelSpec`. `spec` is one, or a right-hand side."""
    spec = spec if isinstance(spec, formulaic.ModelSpec) else formulaic.ModelSpec(formula=spec)
    by_name = spec.update(formula=_as_lookups(spec.formula), na_action="ignore")
    rows = pd.DataFrame(index=range(n))
    with plain_errors():
        # A frame spares a copy of long columns, but is slow to make, and holds one of each name.
        output = "numpy" if n <= _ROWS_AT_ONCE else "pandas"
        matrix = by_name.get_model_matrix(rows, context=factors, output=output)
        if matrix.shape[1] < len(matrix.model_spec.column_names):
            matrix = by_name.get_model_matrix(rows, context=factors, output=(output := "numpy"))
    columns = [*matrix.T] if output == "numpy" else [own.to_numpy() for _, own in matrix.items()]
    fitted = matrix.model_spec.update(formula=spec.formula, output="pandas")  # As it is stored.
    return _side_by_side(columns[1:], n), fitted


def term_columns(spec: Any) -> dict[Any, list[int]]:
    return {t: [j - 1 for j in columns] for t, columns in spec.term_indices.items() if t.degree}
