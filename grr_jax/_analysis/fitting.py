"""Running the core on a model's arrays: its fit, and its draws."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import numpy as np

from grr_jax._fits.adaptive import fitted_or_adapted
from grr_jax._fits.censored.fit import fitted_censored, with_censoring
from grr_jax._fits.shared.data import Data, take_data
from grr_jax._fits.shared.diagnosis import ColumnError
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.bootstrap import Bootstrap
from grr_jax._inference.bootstrap.run import draw_range
from grr_jax._inference.fit_data import data_of
from grr_jax._linear.correlation import Correlation
from grr_jax._support import randomness
from grr_jax._support.meter import meter
from grr_jax._support.runtime import to_host
from grr_jax._support.text import quoted
from grr_jax.ranking._waiting import watched_by
from grr_jax.scores._score import Score

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_VALUES_PER_PART = 30_000_000  # Rows times draws between two updates of the progress bar.


def _redundant_term(model: "Model", error: ColumnError) -> ValueError:
    name, term = model.names[error.column + 1], model.term_of(error.column)
    subject = f"The term {quoted(term)}" + ("" if name == term else f", in {quoted(name)},")
    if error.among_exact:
        return ValueError(
            f"{subject} is constant or collinear among the rows that are not censored, so bounds "
            "alone would set its slope. Remove it, or merge that level with another."
        )
    if error.absorbed and not error.partners:
        return ValueError(f"{subject} does not vary within the absorbed factors. Remove it.")
    own = model.X[:, model.terms[term]]
    if error.partners and own.shape[1] > 1 and np.allclose(own.sum(axis=1), 1):
        return ValueError(
            f"The columns of {quoted(term)} add up to the intercept. Remove one; or, for a spline, "
            "give it the argument constraints='center'."
        )
    if not error.partners and name != term and not model.X[:, error.column].any():
        return ValueError(
            f"{subject} is constant: no row used has that level, or combination of levels. Merge "
            "levels, or remove the term."
        )
    if not error.partners:
        return ValueError(f"{subject} is constant over the rows used. Remove it.")
    others = ", ".join(quoted(model.names[j + 1]) for j in error.partners[:6])
    rest = "the absorbed factors" if error.absorbed else "the intercept"
    return ValueError(f"{subject} is collinear with {others} and {rest}. Remove one.")


def data_for(model: "Model", rows: slice = slice(None), where: np.ndarray | None = None) -> Data:
    """It always has a mask, so that a refit without some rows compiles nothing."""
    y, weights = model.y[rows], None if model.weights is None else model.weights[rows]
    data = take_data(model.X[rows], y, np.ones(len(y), bool) if where is None else where, weights)
    factors = model.absorbed.codes if model.absorbed else None
    data = dataclasses.replace(data, absorb=factors, is_design=True)
    if model.censoring is None:
        return data
    return with_censoring(data, model.censoring.above[rows], model.censoring.below[rows])


def data_with(fit: Fit, X: np.ndarray, y: np.ndarray) -> Data:
    """The rows of a model that a fit was made on, under its mask, weights, factors and flags."""
    return dataclasses.replace(data_of(fit, X, y), is_design=True)


def fit_data(data: Data, score: Score | str) -> Fit:
    """Under censoring the score is Wilcoxon's."""
    is_censored = data.censoring is not None
    return to_host(fitted_censored(data) if is_censored else fitted_or_adapted(data, score))


def fit_model(
    model: "Model", score: Score | str, rows: slice = slice(None), where: np.ndarray | None = None
) -> Fit:
    try:
        return fit_data(data_for(model, rows, where), score)
    except ColumnError as error:
        raise _redundant_term(model, error) from None


def draw(model: "Model", fit: Fit, correlation: Correlation, n_draws: int, seed: int) -> Bootstrap:
    """The draws of `bootstrap`, in parts so that a long run shows its progress."""
    key, data = randomness.key_of(seed), data_with(fit, model.X, model.y)
    most = max(_VALUES_PER_PART // len(model.y), 4 * len(fit.coef), 50)
    size = math.ceil(n_draws / math.ceil(n_draws / most))
    if size == n_draws:
        return to_host(draw_range(key, fit, data, correlation, 0, n_draws).result)
    parts = []
    with meter("Bootstrap", "draws", n_draws) as bar, watched_by(lambda _: None):
        for first in range(0, n_draws, size):
            parts.append(draw_range(key, fit, data, correlation, first, size).result)
            bar.update(min(size, n_draws - first))
    return jax.tree.map(
        lambda *leaves: np.concatenate(leaves)[:n_draws] if np.ndim(leaves[0]) else leaves[0],
        *parts,
    )
