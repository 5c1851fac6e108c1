"""Running all the checks on a fitted model, in the order in which a reader should see them."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

from grr_jax._analysis.baseline import Baseline
from grr_jax._analysis.cautions.atom import atom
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


class Cautions(NamedTuple):
    """The warnings; and perhaps a hint, which only the summary shows."""

    warnings: list[str]
    hint: str | None


def _of_the_errors(fitted: FittedModel, baseline: Baseline) -> Iterator[str | None]:
    model, fit, errors, draws = fitted.model, fitted.fit, fitted.errors, fitted.inference.draws
    yield shortfall(fit)
    yield unsettled_message(draws) if draws else None
    yield thin_tail(model, fit)
    yield atom(model.y, model.y - fitted.residuals, fit)
    yield short_panel(fit, fitted.inference.n_dummies, errors.cov_type == "classical")
    yield from group_warnings(model, errors, draws is not None)
    if errors.lags is not None:
        periods, unit = (errors.n_times, "times") if errors.n_times else (len(model.y), "rows")
        yield many_lags_message(errors.lags, periods, unit)
    if model.absorbed is None:
        yield unsuited_score(model, fit, baseline)
    if fitted.aside is not None:
        yield fitted.aside.doubt_message(fit, fitted.inference.is_classical)
        yield misfit(fitted.aside, model.X, fitted.residuals)
        yield unprotected_message(len(fit.coef))


def _of_far_out_rows(fitted: FittedModel, score: Score | str) -> LeverageFinding:
    if fitted.aside is not None or fitted.model.absorbed is not None:
        return LeverageFinding()
    refit = functools.partial(fit_model, fitted.model, score)
    return leverage_check(fitted.model, fitted.fit, fitted.inference.std_errors[1:], refit)


def cautions(
    formula: str,
    fitted: FittedModel,
    score: Score | str,
    baseline: Baseline,
    dependence: Dependence | None,
) -> Cautions:
    """`dependence` is any evidence that classical errors are too small."""
    found: list[str | None] = []
    if dependence is not None and fitted.inference.is_classical:
        found.append(dependence.warning)
    if not fitted.model.labels:  # Otherwise the formula is ours, and not the user's.
        found += idle_operators(formula)
    found.append(ties(fitted.fit, fitted.residuals))
    hint = None
    if fitted.fit.tau != 0:  # For a perfect fit, any other warning would be about rounding.
        found += _of_the_errors(fitted, baseline)
        warning, hint = _of_far_out_rows(fitted, score)
        found.append(warning)
    return Cautions([warning for warning in found if warning], hint)
