"""From a model's arrays to `Results`: the fit, its errors, and what to warn of."""

import functools
import gc
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from grr_jax._analysis import fitting
from grr_jax._analysis.cautions.atom import atom
from grr_jax._analysis.cautions.baseline import Baseline, wilcoxon_fit
from grr_jax._analysis.cautions.dependence import dependence
from grr_jax._analysis.cautions.groups import group_warnings
from grr_jax._analysis.cautions.leverage import leverage_check
from grr_jax._analysis.cautions.misfit import misfit
from grr_jax._analysis.cautions.powers import idle_operators
from grr_jax._analysis.cautions.short_panel import short_panel
from grr_jax._analysis.cautions.thin_tail import thin_tail
from grr_jax._analysis.cautions.ties import ties
from grr_jax._analysis.cautions.unsuited import unsuited_score
from grr_jax._analysis.errors import chosen_errors
from grr_jax._analysis.progress import showing_progress
from grr_jax._analysis.results import Results
from grr_jax._analysis.set_aside import set_aside
from grr_jax._fits.resistant.fit import unprotected_message
from grr_jax._fits.shared.result import shortfall
from grr_jax._inference.bootstrap.run import unsettled_message
from grr_jax._inference.covariance import many_lags_message
from grr_jax._inference.walsh import with_symmetric_intercept
from grr_jax._support.checks import whole_number
from grr_jax._support.guest import own_transfers
from grr_jax._support.limits import check_draws
from grr_jax.scores._score import Score

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model


def _cautions(results: Results, score: Score | str, baseline: Baseline) -> Iterator[str | None]:
    model, fit, errors, draws = results._model, results.fit, results._errors, results.bootstrap
    yield from [] if model.labels else idle_operators(results.formula)
    yield ties(fit, results._resid)
    if fit.tau == 0:  # Any other warning would be about rounding.
        return
    yield shortfall(fit)
    yield unsettled_message(draws) if draws else None
    yield thin_tail(model, fit)
    yield atom(model.y, model.y - results._resid, fit)
    dummies = 0 if errors.df is None else results._clusters.own
    yield short_panel(fit, dummies, errors.cov_type == "classical")
    yield from group_warnings(model, errors, draws is not None)
    if errors.lags is not None:
        periods = (errors.n_times, "times") if errors.n_times else (len(model.y), "rows")
        yield many_lags_message(errors.lags, *periods)
    if model.absorbed is None:
        yield unsuited_score(model, fit, baseline)
    if aside := results._aside:
        yield aside.doubt_message(fit, errors.cov_type == "classical" and not draws)
        yield misfit(aside, model.X, results._resid)
        yield unprotected_message(len(fit.coef))
    elif model.absorbed is None:
        refit = functools.partial(fitting.fit_model, model, score)
        warning, results._hint = leverage_check(
            model, fit, results._inference.std_errors[1:], refit
        )
        yield warning


@own_transfers
def analyse(
    formula: str,
    model: "Model",
    score: Score | str,
    n_draws: int,
    seed: int,
    cov_type: str | None,
    lags: int | None,
    *,
    resistant: bool = False,
    symmetric: bool = False,
) -> Results:
    if symmetric and isinstance(score, Score) and score._level != 0.5:
        raise ValueError("symmetric=True estimates a centre, but this score fits another quantile.")
    if model.absorbed and (resistant or symmetric):
        option = "resistant" if resistant else "symmetric"
        raise ValueError(f"{option}=True cannot absorb effects. Write them as terms, with C().")
    if whole_number("n_draws", n_draws, 0) == 1:
        raise ValueError("The bootstrap needs at least 2 draws; 1,000 is usual.")
    check_draws(n_draws, model.X.shape[1])
    seed, aside = whole_number("seed", seed, 0) % 2**32, None
    errors = chosen_errors(model, cov_type, lags, n_draws)
    if resistant:
        with showing_progress("Screening"):
            aside = set_aside(model)
        errors = chosen_errors(model := aside.rest(), cov_type, lags, n_draws)

    with showing_progress("Fitting"):
        fit = fitting.fit_model(model, score)
        fit = fit if aside is None else aside.counting_doubt(fit)
        fit = with_symmetric_intercept(fit, model.X, model.y) if symmetric else fit
        errors = errors._replace(seed=seed)
        draws = fitting.draw(model, fit, errors, n_draws) if n_draws else None
        errors = errors if draws else errors._replace(cov=fitting.covariance(model, fit, errors))
        gc.collect(0)  # Only at a collection does JAX let go of the programs' copy of X.
        baseline, notes = functools.cache(lambda: wilcoxon_fit(model, fit)), []
        plain = errors.cov_type == "classical" and not model.absorbed
        if plain and (found := dependence(model, fit, score, baseline)):
            if draws:  # They hold as they are, but the drop test does not.
                errors = errors._replace(reason=found.reason)
            elif cov_type is None:
                errors = errors._replace(cov_type="robust", reason=found.reason)
                cov = fitting.covariance(model, fit, errors) if found.cov is None else found.cov
                errors = errors._replace(cov=cov)
            else:
                notes.append(found.warning)
        results = Results(formula, model, fit, draws, notes, errors, aside)
        if errors.n_groups or errors.n_times:
            df = results._clusters.each(np.eye(len(model.names)))
            results._errors = errors._replace(df=df)
        notes += filter(None, _cautions(results, score, baseline))
    if aside is not None:
        results.fit = aside.widened(fit)
    return results
