"""Scores: how much each rank of residual counts."""

from grr_jax.scores._classic import normal, quantile, sign, sinusoidal, wilcoxon
from grr_jax.scores._cqr import from_cqr, to_cqr
from grr_jax.scores._custom import from_function, from_values
from grr_jax.scores._estimate import estimate
from grr_jax.scores._optimal import optimal
from grr_jax.scores._score import Score
from grr_jax.scores._shaping import monotone, trim, two_stage, winsorize

__all__ = [
    "Score",
    "estimate",
    "from_cqr",
    "from_function",
    "from_values",
    "monotone",
    "normal",
    "optimal",
    "quantile",
    "sign",
    "sinusoidal",
    "to_cqr",
    "trim",
    "two_stage",
    "wilcoxon",
    "winsorize",
]
