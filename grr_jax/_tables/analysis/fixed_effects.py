"""A model's fixed effects, whether they are absorbed or are written as dummies.

It is one estimator either way, so it must have one error. The sandwich is better with the effects
profiled out than with a column for each, whose small-sample corrections it then overdoes. So the
other slopes take their covariance from the model in which all those factors are absorbed.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grr_jax._calls.covariance import sandwich_of
from grr_jax._calls.diagnosis import design_program
from grr_jax._calls.linearisation import Linearisation, linearisation
from grr_jax._core.collinearity import are_absorbed
from grr_jax._core.correlation import Correlation
from grr_jax._support.text import listed, quoted
from grr_jax._support.types import at_columns
from grr_jax._tables.analysis.fitted import FittedModel, data_for
from grr_jax._tables.formulas.model import Model, NewRows

_MANY_LEVELS = 10  # A model has fixed effects if it absorbs a factor, or has dummies for so many.


class AllAbsorbed(NamedTuple):
    """A fit, with what its terms of dummies add to each row counted among its absorbed effects.

    Attributes:
        terms: The factors of each such term.
        others: The columns of X that are in none of them.
        codes: Those of the absorbed factors, and then of the terms.
        linearisation: That of the fit on the `others`.
    """

    terms: list[list[str]]
    others: np.ndarray
    codes: np.ndarray
    linearisation: Linearisation


def codes_of_effects(model: Model, terms: list[list[str]], rows: NewRows) -> np.ndarray:
    """A column of codes for each absorbed factor, and then for the cells of each of the terms."""
    cells = [
        np.ravel_multi_index(
            [rows.categories[name] for name in term], [*map(model.n_categories, term)]
        )
        for term in terms
    ]
    return np.column_stack([*([] if rows.codes is None else [rows.codes]), *cells]).astype(np.int32)


def _dummy_terms(model: Model) -> dict[tuple[str, ...], list[int]]:
    """The terms that give each cell of some factors an effect, with their margins' columns too.

    A term of two cells stays a slope, as a treatment's does.
    """
    terms, found = model.categorical_terms, {}
    for term in (own for own in terms if not any(set(own) < set(other) for other in terms)):
        columns = [j for other, own in terms.items() if set(other) <= set(term) for j in own]
        if len(columns) > 1 and len(columns) + 1 == math.prod(map(model.n_categories, term)):
            found[term] = columns
    return found


def all_absorbed(fitted: FittedModel) -> AllAbsorbed | None:
    """None if the model has no fixed effects."""
    model, fit, found = fitted.model, fitted.fit, _dummy_terms(fitted.model)
    if model.absorbed is None and max(map(len, found.values()), default=0) + 1 < _MANY_LEVELS:
        return None
    terms = [*map(list, found)]
    others = np.setdiff1d(range(len(fit.coef)), [*itertools.chain(*found.values())])
    codes, others = codes_of_effects(model, terms, model.own_rows()), others.astype(int)
    if not terms:
        return AllAbsorbed(terms, others, codes, fitted.linearisation)
    data = replace(fitted.data, X=model.X[:, others], absorb=codes)
    fit = at_columns(fit.with_errors(robust=None), others)
    fit = replace(fit, effects=(fitted.from_slopes - data.X @ fit.coef)[:, None])
    return AllAbsorbed(terms, others, codes, linearisation(data, fit))


def _with_block(cov: np.ndarray, places: np.ndarray, block: np.ndarray) -> np.ndarray:
    """`cov` with that block replaced. The other estimates keep their regression on the block's."""
    old = cov[np.ix_(places, places)]
    scales = np.sqrt(np.diag(old))
    regression = np.linalg.solve(old / np.outer(scales, scales), cov[places] / scales[:, None])
    regression /= scales[:, None]
    return cov + regression.T @ (block - old) @ regression


def as_if_absorbed(cov: np.ndarray, fitted: FittedModel, correlation: Correlation) -> np.ndarray:
    """The covariance, with the block that the other slopes would have if no dummy were a column."""
    found = all_absorbed(fitted) if fitted.has_errors else None
    if found is None or not found.terms or not len(found.others):
        return cov
    block = np.asarray(sandwich_of(found.linearisation, correlation).cov)[1:, 1:]
    return _with_block(cov, found.others + 1, block)


def within_effects(model: Model, columns: np.ndarray) -> np.ndarray:
    """What the model's absorbed effects leave of any columns on its rows."""
    if not columns.shape[1]:
        return columns
    return np.asarray(replace(data_for(model), X=columns).run(design_program).values)


def spanned(model: Model, columns: np.ndarray) -> np.ndarray:
    """Which of those columns the absorbed effects span."""
    return are_absorbed(within_effects(model, columns), columns, float(np.finfo(float).eps))


def without_spanned_margins(model: Model) -> Model:
    """In `y ~ treated * post | id + year`, the effects span `treated` and `post`.

    The user asked for neither by itself, so they go, with a note. Any other column that the effects
    span stays, and is an error in the fit.
    """
    if model.absorbed is None:
        return model
    terms = [set(term.factors) for term in model.spec.formula if term.degree]
    is_dropped = np.zeros(model.X.shape[1], bool)
    for term, columns in zip(terms, model.terms.values(), strict=True):
        is_dropped[columns] = any(term < other for other in terms)
    if is_dropped.any():
        is_dropped &= spanned(model, model.X)
    return model.without_margins(is_dropped) if is_dropped.any() else model


def margin_notes(model: Model) -> list[str]:
    if not model.margins:
        return []
    names = listed(map(quoted, model.margins.values()))
    return [f"The absorbed effects already hold {names}, so those main effects are left out."]
