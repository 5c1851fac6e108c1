"""Generalized Rank Regression in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from grr_jax import _as_command as _as_command  # It must come first.
from grr_jax import _old_names as _old_names
from grr_jax import ranking, schedules, scores, solvers, theory
from grr_jax._calls.bootstrap import Bootstrap, bootstrap
from grr_jax._calls.censored import fit_censored, gehan_loss
from grr_jax._calls.covariance import robust_cov
from grr_jax._calls.fit import fit, fit_adaptive
from grr_jax._calls.fit_result import Fit
from grr_jax._calls.losses import grr_loss, intercept
from grr_jax._calls.many import fit_many, rank_test
from grr_jax._calls.minimize import Solution, minimize
from grr_jax._calls.quantiles import Quantiles, fit_quantiles
from grr_jax._calls.resistant import fit_resistant
from grr_jax._calls.running_loss import RunningLoss, running_loss
from grr_jax._calls.sparse import fit_sparse

if TYPE_CHECKING:
    from grr_jax import plots
    from grr_jax._tables.analysis.regress import regress
    from grr_jax._tables.analysis.reporting import table
    from grr_jax._tables.analysis.results import Results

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
    "fit_many",
    "fit_quantiles",
    "fit_resistant",
    "fit_sparse",
    "gehan_loss",
    "grr_loss",
    "intercept",
    "minimize",
    "plots",
    "rank_test",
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
# The names of the front end for tables, which is loaded when one of them is first used.
_IN_TABLES = {"regress": "regress", "table": "reporting", "Results": "results"}


def __getattr__(name: str) -> Any:
    if name == "plots":
        return importlib.import_module("grr_jax.plots")
    if name not in _IN_TABLES:
        raise AttributeError(f"module 'grr_jax' has no attribute {name!r}")
    try:
        return getattr(
            importlib.import_module(f"grr_jax._tables.analysis.{_IN_TABLES[name]}"), name
        )
    except ModuleNotFoundError as error:
        from grr_jax._tables.extras import unavailable

        return unavailable(name, error)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
