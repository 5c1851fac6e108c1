"""Whether each fixed effect has rows enough for a score with a jump."""

from grr_jax._fits.shared.result import Fit
from grr_jax.scores._classic import Quantile

_ROWS_BEYOND = 5  # Of each effect, on the quantile's thinner side. docs/panels.md has the study.


def short_panel(fit: Fit, dummies: int) -> str | None:
    """Each effect puts one residual on the quantile, which hides the density there."""
    effects = dummies + (0 if fit._absorbed is None else int(fit._absorbed.identified))
    if not isinstance(fit.score, Quantile) or effects < 2:
        return None
    level, rows = float(fit.score.tau), int(fit.nobs) / effects
    if rows >= (needed := _ROWS_BEYOND / min(level, 1 - level)):
        return None
    return (
        f"There are {rows:.1f} rows for each fixed effect, and this quantile needs {needed:.0f}. "
        "With fewer its errors are unreliable, and its slopes can be biased. Use 'wilcoxon'."
    )
