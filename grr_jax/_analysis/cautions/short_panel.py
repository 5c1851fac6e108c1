"""Whether each fixed effect has rows enough for the score, and for the kind of errors."""

from grr_jax._fits.shared.result import Fit
from grr_jax.scores._classic import Quantile, Wilcoxon

# Rows for each effect: on a quantile's thinner side, for any other score but Wilcoxon's, and for
# classical errors. docs/panels.md has the study.
_BEYOND, _FOR_OTHER_SCORES, _FOR_TAU = 6, 5, 10


def short_panel(fit: Fit, dummies: int, classical: bool) -> str | None:
    """Effects tie residuals, or put one each on the quantile, which hides the noise's density."""
    if (effects := dummies + (fit._absorbed.identified if fit._absorbed else 0)) < 2:
        return None
    rows = int(fit.nobs) / effects
    needed: float = 0 if isinstance(fit.score, Wilcoxon) else _FOR_OTHER_SCORES
    if isinstance(fit.score, Quantile):
        needed = round(_BEYOND / min(float(fit.score.tau), 1 - float(fit.score.tau)))
    found = f"There are {rows:.1f} rows for each fixed effect"
    if rows < needed:
        return f"{found}, and this score's errors and slopes need {needed}. Use score='wilcoxon'."
    if classical and rows < _FOR_TAU:
        return f"{found}, and classical errors need {_FOR_TAU}. Leave out cov_type."
    return None
