"""What ties in the response have done to a fit: stuck its slopes, or hidden a limit."""

from collections.abc import Iterator

import numpy as np

from grr_jax._support.text import listed, quoted
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax._tables.formulas.model import Model
from grr_jax.scores._classic import Quantile

# A pile at an end of the response: at least this share and this number of the rows, and this many
# times as many as have the next value. The end of a count or a rating seldom stands out so.
_PILE_SHARE, _PILE_ROWS, _PILE_TIMES_NEXT = 0.05, 5, 3


def _pile(y: np.ndarray) -> np.ndarray | None:
    """The rows at the least value, if they are a pile. A response of two values has none."""
    at_end = y == y.min()
    if at_end.sum() < max(_PILE_SHARE * len(y), _PILE_ROWS) or at_end.all():
        return None
    at_next = y[~at_end] == y[~at_end].min()
    stands_out = at_end.sum() > _PILE_TIMES_NEXT * at_next.sum()
    return at_end if stands_out and not at_next.all() else None


def _pile_warnings(fitted: FittedModel) -> Iterator[str]:
    """For each end at which the response looks censored, though no row was said to be."""
    model, fit, name = fitted.model, fitted.fit, quoted(fitted.model.response)
    for side, end, sign in (("below", "least", 1), ("above", "greatest", -1)):
        is_named = model.censoring and getattr(model.censoring, side).any()
        if is_named or (pile := _pile(sign * model.y)) is None:
            continue
        limit = np.format_float_positional(model.y[pile][0], trim="-")
        found = f"{pile.mean():.0%} of the rows are tied at the {end} value of {name}, {limit}"
        advice = f"censored_{side}={limit} (in the command, --censored-{side} {limit})"
        if not isinstance(fit.score, Quantile):
            yield f"{found}. If that is a limit, it pulls the slopes toward 0: pass {advice}."
            continue
        # A limit does not move a quantile that stays clear of it.
        margins = sign * (model.y - fitted.residuals - model.y[pile][0])
        if np.mean(margins <= fitted.near.tie) >= _PILE_SHARE:
            yield (
                f"{found}, and the fitted {fit.score.tau:g} quantile runs into it. Intervals do "
                f"not hold with such a pile, or atom at the {fit.score.tau:g} quantile. Fit one "
                f"that stays clear of it; or if it is a limit, use score='wilcoxon' with {advice}."
            )


def _stuck_warning(model: Model, stuck: np.ndarray | None) -> str | None:
    """`stuck` flags the intercept and the slopes."""
    if stuck is None:
        return None
    if not stuck[1:].any():
        return "So many responses are tied at the intercept that it has no standard error."
    names = listed(quoted(model.names[j]) for j in np.flatnonzero(stuck)[1:])
    return (
        f"So many residuals are tied that the fit is stuck for {names}. Ties hold a stuck slope "
        "back, often at exactly 0 where there is an effect, so it has no standard error or "
        "interval. Rely on its p-value, which is that of score_test and holds under ties."
    )


def ties(fitted: FittedModel, stuck: np.ndarray | None) -> str | None:
    """One warning, for whichever of the two there is."""
    parts = [_stuck_warning(fitted.model, stuck), *_pile_warnings(fitted)]
    return " ".join(filter(None, parts)) or None
