"""All the checks on a fitted model, in the order in which a reader should see them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grr_jax._calls.bootstrap import unsettled_message
from grr_jax._calls.correlations import many_lags_message
from grr_jax._calls.diagnosis import shortfall
from grr_jax._calls.resistant import unprotected_message
from grr_jax._tables.analysis.cautions.few_rows import group_warnings, short_panel, thin_tail
from grr_jax._tables.analysis.cautions.leverage import leverage_check
from grr_jax._tables.analysis.cautions.piles import pile_warning
from grr_jax._tables.analysis.dependence import Dependence
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.analysis.set_aside import SetAside
from grr_jax._tables.formulas.pitfalls import idle_operators
from grr_jax.scores._classic import Wilcoxon
from grr_jax.scores._score import Score

_UNSUITED = 3.0  # Times Wilcoxon's tau. The sign score is at 1.7 on uniform noise, and holds there.
_GAP = 0.2  # The density at a quantile, as a share of that on its lower flank.

# Heavy-tailed noise leaves up to a hundredth of the rows near the limit, and a small table a few.
_SHARE, _FEW = 0.025, 5

_NO_MINIMUM = (
    "This score does not suit the residuals: a wide range of slopes fits about as well, so there "
    "are no standard errors. Try the score 'wilcoxon'."
)


def _lies_in_gap(residuals: np.ndarray, q: float) -> bool:
    """Whether the residuals are far denser on both sides of this quantile than at it."""
    half = max(2 * np.sqrt(q * (1 - q) / len(residuals)), 8 / len(residuals))
    lower, upper = np.arange(q - half, 0, -2 * half), np.arange(q + half, 1, 2 * half)
    if min(len(lower), len(upper)) < 2:
        return False
    below, above = np.quantile(residuals, lower), np.quantile(residuals, upper)
    flanks = max(np.median(-np.diff(below)), np.median(np.diff(above)))
    return bool(0 < flanks < _GAP * (above[0] - below[0]))


def unsuited_score(fitted: FittedModel) -> str | None:
    """Says so if a fixed score rests on ranks where the noise has next to no density."""
    model, fit = fitted.model, fitted.fit
    is_fixed = fit.learned is None and not isinstance(fit.score, Wilcoxon)
    if not (is_fixed and len(fit.coef) and fitted.has_errors and fitted.under_wilcoxon.fit.tau):
        return None
    q = float(fit.score._quantile)
    if q == 0.5:
        ratio = float(fit.tau / fitted.under_wilcoxon.fit.tau)
        if ratio <= _UNSUITED * (1 + 3 / np.sqrt(len(model.y))):
            return None
        cause = f"its errors are {ratio:.0f} times Wilcoxon's"
    elif _lies_in_gap(fitted.under_wilcoxon.residuals, q):
        cause = f"the {q:g} quantile lies in a gap between modes"
    else:
        return None
    return (
        f"This score does not suit the noise: {cause}, and its intervals and tests may not hold. "
        "Try the score 'wilcoxon' or 'adaptive'."
    )


def misfit(fitted: FittedModel, aside: SetAside) -> str | None:
    """Errors stand apart, and leave a line that suits the rest."""
    many = aside.doubtful.sum() > max(_SHARE * len(aside.kept), _FEW)
    if not many or not fitted.noise_depends_on_X:
        return None
    return (
        f"The {1 - aside.kept.mean():.0%} of rows set aside look like a model that does not suit, "
        "and not like errors: they shade into the rest, whose noise still depends on X. Transform "
        "the skewed columns or the response, and prefer the plain fit."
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
    yield from group_warnings(inference)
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

    of_pile = pile_warning(fitted)
    found: list[str | None] = [of_pile]
    if dependence is not None and inference.is_classical:
        found.append(dependence.warning)
    found += [*of_formula, *_of_the_errors(inference)]
    hint = None
    if of_pile is None:  # A pile sets these checks off falsely, and their advice would do harm.
        if not inference.stuck.any():  # These two are about a density, which ties do not have.
            found.append(None if np.isfinite(fit.tau) else _NO_MINIMUM)
            found.append(unsuited_score(fitted) if model.absorbed is None else None)
        warning, hint = leverage_check(inference, score)
        found.append(warning)
    return Cautions([warning for warning in found if warning], hint)
