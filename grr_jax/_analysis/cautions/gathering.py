"""Running all the checks on a fitted model, in the order in which a reader should see them."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grr_jax._analysis.baseline import Baseline
from grr_jax._analysis.cautions.groups import group_warnings
from grr_jax._analysis.cautions.leverage import LeverageFinding, leverage_check
from grr_jax._analysis.cautions.misfit import misfit
from grr_jax._analysis.cautions.powers import idle_operators
from grr_jax._analysis.cautions.short_panel import short_panel
from grr_jax._analysis.cautions.thin_tail import thin_tail
from grr_jax._analysis.cautions.ties import ties
from grr_jax._analysis.cautions.unsuited import unsuited_score
from grr_jax._analysis.dependence import Dependence
from grr_jax._analysis.fitted import FittedModel
from grr_jax._analysis.fitting import fit_model
from grr_jax._fits.resistant.fit import unprotected_message
from grr_jax._fits.shared.result import shortfall
from grr_jax._inference.bootstrap.run import unsettled_message
from grr_jax._inference.lags import many_lags_message
from grr_jax.scores._score import Score

_NO_MINIMUM = (
    "This score does not suit the residuals: a wide range of slopes fits about as well, so there "
    "are no standard errors. Try the score 'wilcoxon'."
)


class Cautions(NamedTuple):
    """The warnings; and perhaps a hint, which only the summary shows."""

    warnings: list[str]
    hint: str | None


def _of_the_errors(fitted: FittedModel) -> Iterator[str | None]:
    model, fit, errors, draws = fitted.model, fitted.fit, fitted.errors, fitted.inference.draws
    yield shortfall(fit)
    yield unsettled_message(draws) if draws else None
    yield thin_tail(model, fit)
    yield short_panel(fit, fitted.inference.n_dummies, errors.cov_type == "classical")
    yield from group_warnings(model, errors, draws is not None)
    if errors.lags is not None:
        periods, unit = (errors.n_times, "times") if errors.n_times else (len(model.y), "rows")
        yield many_lags_message(errors.lags, periods, unit)
    if fitted.aside is not None:
        yield fitted.aside.doubt_message(fit, fitted.inference.is_classical)
        yield misfit(fitted.aside, model.X, fitted.residuals)
        yield unprotected_message(len(fit.coef))


def _of_far_out_rows(
    fitted: FittedModel, score: Score | str, baseline: Baseline
) -> LeverageFinding:
    if fitted.aside is not None or fitted.model.absorbed is not None or fitted.model.is_censored:
        return LeverageFinding()
    refit = functools.partial(fit_model, fitted.model, score)
    return leverage_check(
        fitted.model, fitted.fit, fitted.inference.std_errors[1:], refit, baseline
    )


def cautions(
    formula: str,
    fitted: FittedModel,
    score: Score | str,
    baseline: Baseline,
    dependence: Dependence | None,
) -> Cautions:
    """`dependence` is any evidence that classical errors are too small."""
    model, fit = fitted.model, fitted.fit
    # Without labels the formula is the user's. With them it is ours.
    of_formula = [] if model.labels else [*model.crossing, *idle_operators(formula)]
    if fit.tau == 0:  # Any other warning would be about rounding.
        return Cautions([*of_formula, "The fit is perfect, so its standard errors are zero."], None)

    of_ties = ties(model, fit, fitted.errors.stuck)
    found: list[str | None] = [of_ties]
    if dependence is not None and fitted.inference.is_classical:
        found.append(dependence.warning)
    found += [*of_formula, *_of_the_errors(fitted)]
    hint = None
    if of_ties is None:  # Ties set these checks off falsely, and their advice would do harm.
        if not np.isfinite(fit.tau):
            found.append(_NO_MINIMUM)
        if model.absorbed is None:
            found.append(unsuited_score(model, fit, baseline))
        warning, hint = _of_far_out_rows(fitted, score, baseline)
        found.append(warning)
    return Cautions([warning for warning in found if warning], hint)
