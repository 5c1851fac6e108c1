"""Running all the checks on a fitted model, in the order in which a reader should see them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grr_jax._calls.bootstrap import unsettled_message
from grr_jax._calls.correlations import many_lags_message
from grr_jax._calls.messages import shortfall
from grr_jax._calls.resistant import unprotected_message
from grr_jax._tables.analysis.cautions.few_rows import group_warnings, short_panel, thin_tail
from grr_jax._tables.analysis.cautions.leverage import leverage_check
from grr_jax._tables.analysis.cautions.ties import ties
from grr_jax._tables.analysis.cautions.unsuited import misfit, unsuited_score
from grr_jax._tables.analysis.dependence import Dependence
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.formulas.powers import idle_operators
from grr_jax.scores._score import Score

_NO_MINIMUM = (
    "This score does not suit the residuals: a wide range of slopes fits about as well, so there "
    "are no standard errors. Try the score 'wilcoxon'."
)


class Cautions(NamedTuple):
    """The warnings; and perhaps a hint, which only the summary shows."""

    warnings: list[str]
    hint: str | None


def _of_the_errors(inference: Inference) -> Iterator[str | None]:
    fitted, model, fit = inference.fitted, inference.model, inference.fit
    errors, draws = inference.errors, inference.draws
    yield shortfall(fit)
    yield unsettled_message(draws) if draws else None
    yield thin_tail(model, fit)
    yield short_panel(fit, inference.n_dummies, errors.cov_type == "classical")
    yield from group_warnings(model, errors, draws is not None)
    if errors.lags is not None:
        periods, unit = (errors.n_times, "times") if errors.n_times else (len(model.y), "rows")
        yield many_lags_message(errors.lags, periods, unit)
    if fitted.aside is not None:
        yield fitted.aside.doubt_message(fit, inference.is_classical)
        yield misfit(fitted, fitted.aside)
        yield unprotected_message(len(fit.coef))


def cautions(
    formula: str, inference: Inference, score: Score | str, dependence: Dependence | None
) -> Cautions:
    """`dependence` is any evidence that classical errors are too small."""
    fitted, model, fit = inference.fitted, inference.model, inference.fit
    # Without labels the formula is the user's. With them it is ours.
    of_formula = [] if model.labels else [*model.crossing, *idle_operators(formula)]
    if fit.tau == 0:  # Any other warning would be about rounding.
        return Cautions([*of_formula, "The fit is perfect, so its standard errors are zero."], None)

    of_ties = ties(fitted, inference.errors.stuck)
    found: list[str | None] = [of_ties]
    if dependence is not None and inference.is_classical:
        found.append(dependence.warning)
    found += [*of_formula, *_of_the_errors(inference)]
    hint = None
    if of_ties is None:  # Ties set these checks off falsely, and their advice would do harm.
        if not np.isfinite(fit.tau):
            found.append(_NO_MINIMUM)
        if model.absorbed is None:
            found.append(unsuited_score(fitted))
        warning, hint = leverage_check(inference, score)
        found.append(warning)
    return Cautions([warning for warning in found if warning], hint)
