"""A pile of responses at one end, which may be a limit that nobody named."""

from collections.abc import Iterator

import numpy as np

from grr_jax._support.text import quoted
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax.scores._classic import Quantile, Wilcoxon

# A pile at an end of the response: at least this share and this number of the rows, and this many
# times as many as have the next value.
_PILE_SHARE, _PILE_ROWS, _PILE_TIMES_NEXT = 0.05, 5, 3


def _pile(y: np.ndarray) -> np.ndarray | None:
    """The rows at the least value, if they are a pile at the end of a measured response.

    Where the other rows are as tied, it is a count or a rating, and its end is a value like the
    rest.
    """
    at_end = y == y.min()
    if at_end.sum() < max(_PILE_SHARE * len(y), _PILE_ROWS):
        return None
    counts, rest = np.unique(y, return_counts=True)[1][1:], np.sum(~at_end)
    is_measured = counts @ (counts - 1.0) < _PILE_SHARE * rest * (rest - 1.0)
    return at_end if is_measured and at_end.sum() > _PILE_TIMES_NEXT * counts[0] else None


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
            advice += "" if isinstance(fit.score, Wilcoxon) else " with score='wilcoxon'"
            yield f"{found}. If that is a limit, it pulls the slopes toward 0: pass {advice}."
            continue
        # A limit does not move a quantile that stays clear of it.
        margins = sign * (model.y - fitted.residuals - model.y[pile][0])
        if np.mean(margins <= fitted.near.tie) >= _PILE_SHARE:
            yield (
                f"{found}, and the fitted {fit.score.tau:g} quantile runs into it. Such a pile, or "
                f"atom at the {fit.score.tau:g} quantile, pulls the slopes toward 0. Fit one that "
                f"stays clear of it; or if it is a limit, use score='wilcoxon' with {advice}."
            )


def pile_warning(fitted: FittedModel) -> str | None:
    """One warning for both ends. With no slopes, there is nothing for a pile to bias."""
    if not len(fitted.fit.coef):
        return None
    return " ".join(_pile_warnings(fitted)) or None
