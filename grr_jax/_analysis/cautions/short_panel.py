"""Whether each fixed effect has rows enough for a score with a jump, or for classical errors."""

from grr_jax._fits.shared.result import Fit
from grr_jax.scores._classic import Quantile

# docs/panels.md has the study. The first is for each effect, on the quantile's thinner side.
_ROWS_BEYOND, _ROWS_FOR_TAU = 5, 10


def short_panel(fit: Fit, dummies: int, classical: bool) -> str | None:
    """Effects tie residuals, or put one each on the quantile, which hides the noise's density."""
    if (effects := dummies + (fit._absorbed.identified if fit._absorbed else 0)) < 2:
        return None
    rows, advice = int(fit.nobs) / effects, "Use 'wilcoxon'"
    if isinstance(fit.score, Quantile):
        needed = _ROWS_BEYOND / min(float(fit.score.tau), 1 - float(fit.score.tau))
        harm = f"this quantile needs {needed:.0f}. Its errors and slopes may not hold"
    else:
        needed, advice = _ROWS_FOR_TAU * classical, "Leave out cov_type"
        harm = f"classical errors need {needed}. They may be too small"
    return (
        f"There are {rows:.1f} rows for each fixed effect, and {harm}. {advice}."
        if rows < needed
        else None
    )
