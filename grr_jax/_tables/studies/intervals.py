"""The three kinds of 95% interval, for the studies that compare them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._calls.bootstrap import bootstrap
from grr_jax._calls.covariance import robust_cov
from grr_jax._calls.fit import fit, fit_adaptive
from grr_jax._calls.fit_result import Fit
from grr_jax._calls.resistant import fit_resistant
from grr_jax._core.estimate import t_quantile
from grr_jax._tables.analysis.regress import analyse
from grr_jax._tables.analysis.results import Results
from grr_jax._tables.formulas.building import build
from grr_jax._tables.formulas.sampling import Sampling
from grr_jax._tables.studies.study import Row
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score

KINDS = ("classical", "robust", "bootstrap")


def fitted(score: Score | str, key: jax.Array, X: jax.Array, y: jax.Array, **options: Any) -> Fit:
    if score == "resistant":
        return fit_resistant(key, X, y, **options)
    if score == "adaptive":
        return fit_adaptive(key, X, y, **options)
    return fit(X, y, score, **options)


def intervals(
    key: jax.Array, result: Fit, X: jax.Array, y: jax.Array, draws: int, **rows: Any
) -> Row:
    """The slopes' intervals of each kind. `rows` may give groups, numbered from 0, or lags."""
    df = rows["groups"].max() if "groups" in rows else result.df_resid
    errors = jnp.sqrt(jnp.diag(robust_cov(result, X, y, **rows)))[1:]
    margin = t_quantile(0.95, df.astype(y.dtype)) * errors
    robust = jnp.stack([result.coef - margin, result.coef + margin], axis=1)
    found = {"classical": result.conf_int(), "robust": robust}
    if draws and "lags" not in rows:
        drawn = bootstrap(key, result, X, y, n_draws=draws, **rows)
        found |= {"bootstrap": drawn.conf_int(), "intercept": drawn.intercept_conf_int()}
        found["unsettled"] = drawn.n_unsettled / draws
    return found


def quietly(
    formula: str,
    data: Any,
    score: Any = "wilcoxon",
    draws: int = 0,
    symmetric: bool = False,
    **rows: Any,
) -> Results:
    """`regress`, whose warnings are only kept in the result."""
    model = build(formula, data, {}, {}, Sampling(**rows))
    score = score if score == "adaptive" else as_score(score)
    return analyse(formula, model, score, draws, 0, None, None, symmetric=symmetric)


def covers(ends: np.ndarray, truth: Any) -> np.ndarray:
    """Whether each interval holds the truth, to within a solver's last digits."""
    slack = 1e-7 * np.abs(ends[..., 1] - ends[..., 0])
    return (ends[..., 0] - slack <= truth) & (truth <= ends[..., 1] + slack)
