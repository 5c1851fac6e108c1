"""The arrays that a formula gave, and applying it again to other rows or with other terms."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from grr_jax._formulas import encoding, values
from grr_jax._formulas import formula as formulas
from grr_jax._formulas.context import check_known
from grr_jax._formulas.expressions import Memory
from grr_jax._formulas.frame import column_names, conformed, select
from grr_jax._support.text import quoted


@dataclasses.dataclass(frozen=True)
class Model:
    """The arrays to fit, and their names.

    Attributes:
        names: Those of the intercept and then of X's columns.
        terms: For each term, its columns of X.
        index: The data's labels for the rows kept.
        frame: The columns that the formula reads, whole; and `rows` the places of those kept.
        labels: Where the formula uses stand-ins for column names, the real ones.
        weights: None, or each row's. `n_weightless` rows of weight 0 were left out.
        groups: None, or each row's group as a number from 0.
        learned: What each factor learned. It is None in format 1, whose frame has no gaps.
        borrowed: The columns of `frame` that were the caller's variables.
        notes: What to warn of in the formula.
    """

    X: np.ndarray
    y: np.ndarray
    response: str
    names: list[str]
    terms: dict[str, list[int]]
    index: Any
    n_dropped: int
    spec: Any
    frame: Any
    rows: np.ndarray
    context: dict[str, Any]
    labels: Mapping[str, str]
    weights: np.ndarray | None = None
    n_weightless: int = 0
    groups: np.ndarray | None = None
    learned: dict[str, Memory] | None = None
    borrowed: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def unit_weights(self) -> np.ndarray:
        """Weights of mean 1."""
        if self.weights is None:
            return np.ones(len(self.y))
        return (relative := self.weights / self.weights.max()) / relative.mean()

    def term_of(self, column: int) -> str:
        return next(term for term, columns in self.terms.items() if column in columns)

    @property
    def _factors(self) -> list[Any]:
        return formulas.factors(self.spec.formula)

    @property
    def variables(self) -> list[str]:
        """The columns of `frame` that the right-hand side reads."""
        read = formulas.columns_read([self.spec.formula], list(self.frame))
        return [name for name in read if name in self.frame]

    @functools.cached_property
    def _memories(self) -> dict[str, Memory]:
        if self.learned is not None:
            return self.learned
        data = self.frame, self.context, self.spec.transform_state
        return {factor.expr: values.learn(factor, *data)[1] for factor in self._factors}

    @functools.cached_property
    def unsteady(self) -> list[str]:
        """The factors that new rows would work out from each other, and not as the fit did."""
        return [
            factor.expr
            for factor in self._factors
            if values.leans_on_other_rows(
                factor, self.frame, self.context, self._memories[factor.expr]
            )
        ]

    def _new_rows(self, data: Any) -> tuple[Any, dict[str, Any]]:
        """The frame and context for other data, which brings its own of whatever goes by row."""
        columns, n = column_names(data), len(self.frame)
        read = formulas.columns_read([self.spec.formula], list(self.frame))
        arrays = [name for name in read if values.is_by_position(self.context.get(name), n)]
        given = {name: data[name] for name in arrays if name in columns}
        check_known([v for v in self.variables if v not in self.borrowed], columns, {})
        frame = select(data, [name for name in self.variables if name in columns])
        for name in (name for name in [*arrays, *self.variables] if name not in columns):
            if not frame.index.equals(self.frame.index):
                raise ValueError(
                    f"There is no column {quoted(name)}. The fit took it from a variable, which "
                    "has no values for these rows: put them in the data, under that name."
                )
            frame = frame.assign(**{name: self.frame[name]}) if name in self.frame else frame
        return conformed(frame, self.frame), {**self.context, **given}

    def design_for(self, data: Any) -> tuple[np.ndarray, Any]:
        """X for new rows, NaN where a value is missing, and their labels."""
        frame, context = self._new_rows(data)
        X = np.full((len(frame), self.X.shape[1]), np.nan)
        try:
            found = {
                factor.expr: values.recall(factor, frame, context, self._memories[factor.expr])
                for factor in self._factors
            }
        except ValueError:
            if frame.notna().any().all() and len(frame):
                raise
            return X, frame.index  # A column with no value has no type to work on.
        missing = np.any([np.zeros(len(X), bool), *(v.missing for v in found.values())], axis=0)
        if len(rows := np.flatnonzero(~missing)):
            X[rows] = self.encoded(found, rows)
        return X, frame.index

    def encoded(self, found: Mapping[str, values.Value], rows: np.ndarray) -> np.ndarray:
        """X for those rows of the factors' values, coded as the fit's were."""
        factors = {
            name: encoding.as_fitted(value, rows, name, encoding.levels_of(self.spec, name))
            for name, value in found.items()
        }
        return encoding.encode(self.spec, factors, len(rows))[0]

    def values_of(self, right: Any) -> dict[str, values.Value]:
        """The factors of any right-hand side, on the fitted data."""
        for name in formulas.columns_read([right], list(self.frame)):
            if name not in self.frame and name not in self.context:
                raise ValueError(f"{quoted(name)} is not in the full model, so this is not nested.")
        data, memories = (self.frame, self.context), self._memories
        return {
            f.expr: values.recall(f, *data, memories[f.expr])
            if f.expr in memories
            else values.learn(f, *data)[0]
            for f in formulas.factors(right)
        }

    def design_of(self, right: Any, summed: bool = False) -> tuple[np.ndarray, list[list[int]]]:
        """X for another right-hand side on the same rows, and each term's columns.

        If `summed`, categories and flags have sum-to-zero contrasts.
        """
        factors, n = {}, len(self.rows)
        for name, value in self.values_of(right).items():
            if value.missing[self.rows].any():
                raise ValueError(f"{quoted(name)} is missing in fitted rows, so it is not nested.")
            levels = encoding.levels_of(self.spec, name)
            if levels is None:
                factors[name] = encoding.settled(value, self.rows, name)
            else:
                factors[name] = encoding.as_fitted(value, self.rows, name, levels)
        encoding.check_size(right, factors, n, self.labels)
        if summed:
            factors = {name: encoding.sum_coded(factor) for name, factor in factors.items()}
        X, spec = encoding.encode(right, factors, n)
        return X, list(encoding.term_columns(spec).values())
