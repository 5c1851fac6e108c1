"""From a model's arrays to `Results`: the fit, its errors, and what to warn of."""

import functools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from grr_jax._analysis.cautions.atom import atom
from grr_jax._analysis.cautions.baseline import wilcoxon_fit
from grr_jax._analysis.cautions.dependence import dependence
from grr_jax._analysis.cautions.leverage import leverage_warning
from grr_jax._analysis.cautions.powers import idle_operators
from grr_jax._analysis.cautions.thin_tail import thin_tail
from grr_jax._analysis.cautions.ties import ties
from grr_jax._analysis.cautions.unsuited import unsuited_score
from grr_jax._analysis.errors import Errors
from grr_jax._analysis.progress import showing_progress
from grr_jax._analysis.results import Results
from grr_jax._analysis.set_aside import SetAside, screened
from grr_jax._fits.adaptive import fitted_or_adapted
from grr_jax._fits.resistant.fit import unprotected_message
from grr_jax._fits.shared.data import ColumnError, Data, take_data
from grr_jax._fits.shared.result import Fit, shortfall
from grr_jax._inference.bootstrap import Bootstrap
from grr_jax._inference.bootstrap.run import draw_range, unsettled_message
from grr_jax._inference.covariance import checked_lags, errors_of, many_lags_message
from grr_jax._inference.groups import few_groups_message, group_codes
from grr_jax._inference.rejoining import data_of
from grr_jax._inference.walsh import with_symmetric_intercept
from grr_jax._support import randomness
from grr_jax._support.checks import whole_number
from grr_jax._support.extras import require
from grr_jax._support.guest import own_transfers
from grr_jax._support.limits import check_draws
from grr_jax._support.runtime import to_host
from grr_jax._support.text import quoted
from grr_jax.ranking._waiting import watched_by
from grr_jax.scores._score import Score

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_VALUES_A_PART = 30_000_000  # Rows times draws between two updates of the progress bar.


def _redundant_term(model: "Model", error: ColumnError) -> ValueError:
    name, term = model.names[error.column + 1], model.term_of(error.column)
    subject = f"The term {quoted(term)}" + ("" if name == term else f", in {quoted(name)},")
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
    return ValueError(f"{subject} is collinear with {others} and the intercept. Remove one.")


def _draw(key: jax.Array, fit: Fit, data: Data, groups: Any, n_draws: int) -> Bootstrap:
    """The draws of `bootstrap`, in parts so that a long run shows its progress."""
    most = max(_VALUES_A_PART // len(data.y), 4 * len(fit.coef), 50)
    size, parts = -(-n_draws // -(-n_draws // most)), []
    if size == n_draws:
        return to_host(draw_range(key, fit, data, groups, 0, n_draws))
    bar = require("tqdm").tqdm(total=n_draws, desc="Bootstrap", unit="draw")
    with bar, watched_by(lambda _: None):
        for first in range(0, n_draws, size):
            parts.append(draw_range(key, fit, data, groups, first, size))
            bar.update(min(size, n_draws - first))
    return jax.tree.map(
        lambda *leaves: np.concatenate(leaves)[:n_draws] if np.ndim(leaves[0]) else leaves[0],
        *parts,
    )


@own_transfers
def analyse(
    formula: str,
    model: "Model",
    score: Score | str,
    n_draws: int,
    seed: int,
    cov_type: str,
    lags: int | None,
    *,
    resistant: bool = False,
    symmetric: bool = False,
) -> Results:
    if symmetric and isinstance(score, Score) and score._level != 0.5:
        raise ValueError("symmetric=True estimates a centre, but this score fits another quantile.")
    if whole_number("n_draws", n_draws, 0) == 1:
        raise ValueError("The bootstrap needs at least 2 draws; 1,000 is usual.")
    check_draws(n_draws, model.X.shape[1])
    seed = whole_number("seed", seed, 0) % 2**32
    aside = None
    if resistant:
        with showing_progress("Screening"):
            aside = SetAside(model, *screened(model.X, model.y, seed))
        model = aside.rest()
    n, groups, weights = len(model.y), model.groups, model.weights
    groups = None if groups is None else group_codes(groups, n, None)
    lags = None if lags is None else checked_lags(lags, n)

    def fitter(X: np.ndarray, y: np.ndarray, weights: Any, where: Any = None) -> Fit:
        where = np.ones(len(y), bool) if where is None else where  # A refit then compiles nothing.
        return to_host(fitted_or_adapted(take_data(X, y, where, weights), score))

    def refit(rows: slice, where: np.ndarray) -> Fit:
        return fitter(
            model.X[rows], model.y[rows], None if weights is None else weights[rows], where
        )

    with showing_progress("Fitting"):
        try:
            fit = fitter(model.X, model.y, weights)
        except ColumnError as error:
            raise _redundant_term(model, error) from None
        if aside is not None:
            fit = aside.counting_doubt(fit)
        if symmetric:
            fit = with_symmetric_intercept(fit, model.X, model.y)
        data = data_of(fit, model.X, model.y, ())
        draws = _draw(randomness.key_of(seed), fit, data, groups, n_draws) if n_draws else None
        cov = None
        if cov_type != "classical" and draws is None:
            cov = np.asarray(errors_of(data, fit, groups, lags).cov)
        wilcoxon = functools.cache(lambda: wilcoxon_fit(model, fit))
        notes = [
            *([] if model.labels else idle_operators(formula)),
            aside and aside.doubt_message(fit, cov_type == "classical" and not draws),
            shortfall(fit),
            draws and unsettled_message(draws),
            ties(model, fit),
            unsuited_score(model, fit, wilcoxon),
            thin_tail(model, fit),
            atom(model, fit),
            None if groups is None else few_groups_message(groups, None, weights),
            None if lags is None else many_lags_message(lags, n),
            None if draws or cov_type != "classical" else dependence(model, fit, fitter, wilcoxon),
            unprotected_message(len(fit.coef))
            if resistant
            else leverage_warning(model, fit, refit),
        ]
    errors = Errors(cov_type, cov, None if groups is None else int(groups.max()) + 1, lags)
    fit = fit if aside is None else aside.widened(fit)
    return Results(formula, model, fit, draws, [note for note in notes if note], errors, aside)
