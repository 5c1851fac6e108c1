"""Generalized Rank Regression in JAX."""

from grr_jax import _as_command as _as_command  # It must come first.
from grr_jax import _old_names as _old_names
from grr_jax import plots, ranking, schedules, scores, solvers, theory
from grr_jax._analysis.regress import regress
from grr_jax._analysis.reporting import table
from grr_jax._analysis.results import Results
from grr_jax._fits.adaptive import fit_adaptive
from grr_jax._fits.censored.fit import fit_censored
from grr_jax._fits.censored.loss import gehan_loss
from grr_jax._fits.linear import fit
from grr_jax._fits.nonlinear.minimize import minimize
from grr_jax._fits.nonlinear.solution import Solution
from grr_jax._fits.quantiles import Quantiles, fit_quantiles
from grr_jax._fits.resistant.fit import fit_resistant
from grr_jax._fits.shared.result import Fit
from grr_jax._fits.sparse import fit_sparse
from grr_jax._inference.bootstrap import Bootstrap, bootstrap
from grr_jax._inference.covariance import robust_cov
from grr_jax._loss import grr_loss, intercept
from grr_jax._training.loss import RunningLoss, running_loss

__all__ = [
    "Bootstrap",
    "Fit",
    "Quantiles",
    "Results",
    "RunningLoss",
    "Solution",
    "bootstrap",
    "fit",
    "fit_adaptive",
    "fit_censored",
    "fit_quantiles",
    "fit_resistant",
    "fit_sparse",
    "gehan_loss",
    "grr_loss",
    "intercept",
    "minimize",
    "plots",
    "ranking",
    "regress",
    "robust_cov",
    "running_loss",
    "schedules",
    "scores",
    "solvers",
    "table",
    "theory",
]
