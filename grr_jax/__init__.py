"""Generalized Rank Regression in JAX."""

from grr_jax import plots, ranking, schedules, scores, solvers, theory
from grr_jax._adaptive import fit_adaptive
from grr_jax._bootstrap import Bootstrap, bootstrap
from grr_jax._fit import fit
from grr_jax._frames import Results, regress
from grr_jax._loss import grr_loss, intercept
from grr_jax._minimize import Solution, minimize
from grr_jax._result import Fit
from grr_jax._sparse import fit_sparse

__all__ = [
    "Bootstrap",
    "Fit",
    "Results",
    "Solution",
    "bootstrap",
    "fit",
    "fit_adaptive",
    "fit_sparse",
    "grr_loss",
    "intercept",
    "minimize",
    "plots",
    "ranking",
    "regress",
    "schedules",
    "scores",
    "solvers",
    "theory",
]
