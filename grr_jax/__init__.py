"""Generalized Rank Regression in JAX."""

from grr_jax import ranking, schedules, scores, solvers
from grr_jax._bootstrap import Bootstrap, bootstrap
from grr_jax._fit import fit
from grr_jax._loss import grr_loss, intercept
from grr_jax._result import Fit

__all__ = [
    "Bootstrap",
    "bootstrap",
    "Fit",
    "fit",
    "grr_loss",
    "intercept",
    "ranking",
    "schedules",
    "scores",
    "solvers",
]
