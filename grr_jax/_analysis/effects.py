"""A model's fixed effects, whether they are absorbed or are written as dummies.

It is one estimator either way, so it must have one error. The sandwich is better with the effects
profiled out than with a column for each, whose small-sample corrections it then overdoes. So the
other slopes take their covariance from the model in which all those factors are absorbed.
"""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from grr_jax._analysis.fitting import data_with
from grr_jax._analysis.predicting import total_effects
from grr_jax._fits.shared.result import FactorCodes, Fit
from grr_jax._inference.covariance import covariance_of
from grr_jax._linear.correlation import Correlation
from grr_jax._support.types import as_argument

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model, NewRows

_MANY_LEVELS = 10  # A model has fixed effects if it absorbs a factor, or has dummies for so many.
_ROWS_A_DUMMY = 200  # With more, the dummies change no other slope's error by 1%.


def _keys(X: np.ndarray, columns: list[int]) -> np.ndarray:
    """A number for each row, which is the same where those columns are."""
    return np.asarray(sum(X[:, j] * np.log(np.pi + k) for k, j in enumerate(columns)))


class DummyTerm(NamedTuple):
    """A term that gives each of its levels an effect, under any contrasts."""

    columns: list[int]
    keys: np.ndarray  # Of its levels, in order.

    def codes(self, X: np.ndarray) -> np.ndarray:
        """The level of each row; or -1, if it is none of those that were fitted."""
        keys = _keys(X, self.columns)
        codes = np.searchsorted((self.keys[1:] + self.keys[:-1]) / 2, keys).astype(np.int32)
        return np.where(np.isclose(self.keys[codes], keys, rtol=1e-9, atol=1e-12), codes, -1)


class FixedEffects(NamedTuple):
    """The absorbed factors, followed by the terms of dummies.

    Attributes:
        codes: Those of the model's rows, with a column for each factor.
        terms: The terms of dummies.
        others: The columns of X that are in none of them.
    """

    codes: np.ndarray
    terms: list[DummyTerm]
    others: np.ndarray

    def codes_of(self, rows: "NewRows") -> np.ndarray:
        return _codes(rows.codes, self.terms, rows.X)


def _codes(absorbed: np.ndarray | None, terms: list[DummyTerm], X: np.ndarray) -> np.ndarray:
    return np.column_stack(
        [*([] if absorbed is None else [absorbed]), *(t.codes(X) for t in terms)]
    )


def fixed_effects(model: "Model") -> FixedEffects | None:
    """None if the model has none. A term of two levels stays a slope, as a treatment's does."""
    wide = [columns for columns in model.terms.values() if len(columns) > 1]

    def has_effects(widths: list[int]) -> bool:
        return model.absorbed is not None or max(widths, default=0) + 1 >= _MANY_LEVELS

    if not has_effects([*map(len, wide)]):
        return None
    terms = [DummyTerm(columns, np.unique(_keys(model.X, columns))) for columns in wide]
    terms = [term for term in terms if len(term.keys) == len(term.columns) + 1]
    if not has_effects([len(term.columns) for term in terms]):
        return None
    others = np.setdiff1d(np.arange(model.X.shape[1]), [j for t in terms for j in t.columns])
    codes = _codes(model.absorbed.codes if model.absorbed else None, terms, model.X)
    return FixedEffects(codes, terms, others)


def _as_absorbed(model: "Model", fit: Fit, effects: FixedEffects) -> Fit:
    """The same fit, with what the dummies add to each row counted among its absorbed effects."""
    others, errors = effects.others, fit._errors
    of_dummies = np.array(fit.coef)
    of_dummies[others] = 0
    by_row = (model.X @ of_dummies + total_effects(fit))[:, None]

    def of_others(values: jax.Array) -> jax.Array:
        return as_argument(np.asarray(values)[np.ix_(*[others] * values.ndim)])

    by_column = {name: getattr(errors, name) for name in ("inverse_gram", "column_means", "choice")}
    learning = fit._learning
    return dataclasses.replace(
        fit,
        coef=of_others(fit.coef),
        effects=as_argument(np.pad(by_row, ((0, 0), (0, effects.codes.shape[1] - 1)))),
        _absorbed=FactorCodes(as_argument(effects.codes), fit.nobs - fit.df_resid - len(others)),
        _uncertainty=dataclasses.replace(errors, **jax.tree.map(of_others, by_column)),
        _learning=learning and dataclasses.replace(learning, noise=of_others(learning.noise)),
    )


def _with_block(cov: np.ndarray, places: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`cov` with that block replaced. The other estimates keep their regression on the block's."""
    old = cov[np.ix_(places, places)]
    scales = np.sqrt(np.diag(old))
    regression = np.linalg.solve(old / np.outer(scales, scales), cov[places] / scales[:, None])
    regression /= scales[:, None]
    return cov + regression.T @ (block - old) @ regression


def dummies_may_matter(model: "Model") -> bool:
    """False if `as_if_absorbed` is sure to change nothing. It takes no pass over X."""
    most_dummies = sum(len(columns) for columns in model.terms.values() if len(columns) > 1)
    return most_dummies * _ROWS_A_DUMMY >= len(model.y)


def as_if_absorbed(
    cov: np.ndarray, model: "Model", fit: Fit, effects: FixedEffects, correlation: Correlation
) -> np.ndarray:
    """The covariance, with the block that the other slopes would have if no dummy were a column."""
    n_dummies = model.X.shape[1] - len(effects.others)
    matters = len(effects.others) and n_dummies * _ROWS_A_DUMMY >= len(model.y)
    if not matters or not 0 < fit.tau < np.inf:
        return cov
    absorbed = _as_absorbed(model, fit, effects)
    data = data_with(absorbed, model.X[:, effects.others], model.y)
    block = np.asarray(covariance_of(data, absorbed, correlation))[1:, 1:]
    return _with_block(cov, effects.others + 1, block)
