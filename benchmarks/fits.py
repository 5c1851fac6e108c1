"""Fits with standard errors, against least squares and statsmodels."""

import functools

import jax
import numpy as np
import statsmodels.api as sm
from timing import compare, comparison_heading, linear_data, race

import grr_jax as grr


def _fit(X: np.ndarray, y: np.ndarray, score: str = "wilcoxon") -> tuple[jax.Array, jax.Array]:
    adaptive = score == "adaptive"
    result = grr.fit_adaptive(jax.random.key(0), X, y) if adaptive else grr.fit(X, y, score)
    assert result.converged
    return result.coef, result.std_error


def _least_squares(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(X, y)[0]


def _agree(coef: np.ndarray, std_error: np.ndarray, other: np.ndarray, within: float = 6) -> None:
    assert np.max(np.abs(coef - other) / std_error) < within


def _errors_and_weights(X: np.ndarray, y: np.ndarray) -> None:
    result, weights = grr.fit(X, y), np.random.default_rng(1).exponential(size=len(y))
    slopes = jax.jit(lambda X, y, weights: grr.fit(X, y, weights=weights).coef)
    fit, robust, clustered, weighted, bare, bare_weighted = race(
        lambda: _fit(X, y),
        lambda: grr.robust_cov(result, X, y),
        lambda: grr.robust_cov(result, X, y, groups=np.arange(len(y)) // 10),
        lambda: grr.fit(X, y, weights=weights),
        lambda: slopes(X, y, None),
        lambda: slopes(X, y, weights),
    )
    for found in (robust, clustered):
        np.testing.assert_allclose(np.diag(found.result)[1:] ** 0.5, fit.result[1], rtol=0.05)
    _agree(*fit.result, weighted.result.coef)
    compare("the same, `robust_cov`", robust, "`fit`", fit)
    compare("the same, `robust_cov` of 10,000 groups", clustered, "`fit`", fit)
    compare("the same, `fit` with weights and so robust errors", weighted, "`fit`", fit)
    compare("the same, its slopes alone under `jit`", bare_weighted, "those of `fit`", bare)


def _derivative_and_resistance(X: np.ndarray, y: np.ndarray) -> None:
    X, y = jax.device_put((X, y))
    slopes = jax.jit(lambda X, y: grr.fit(X, y).coef)
    gradient = jax.jit(jax.grad(lambda X, y: grr.fit(X, y).coef[0], (0, 1)))
    bare, derivative, fit, resistant = race(
        lambda: slopes(X, y),
        lambda: gradient(X, y),
        lambda: grr.fit(X, y),
        lambda: grr.fit_resistant(jax.random.key(0), X, y),
    )
    np.testing.assert_allclose(derivative.result[1] @ X, np.eye(X.shape[1])[0], atol=1e-9)
    _agree(fit.result.coef, fit.result.std_error, resistant.result.coef, within=1)
    compare("the same, a slope's gradient in X and y", derivative, "the slopes under `jit`", bare)
    compare("the same, `fit_resistant`", resistant, "`fit`", fit)
    X, y = linear_data(1_000_000, 20)
    (longer,) = race(lambda: grr.fit_resistant(jax.random.key(0), X, y), rounds=2)
    compare("`fit_resistant`, n = 1,000,000", longer, "at n = 100,000", resistant)


def _many_quantiles(X: np.ndarray, y: np.ndarray) -> None:
    taus = np.arange(1, 20) / 20
    together, singly = race(
        lambda: grr.fit_quantiles(X, y, taus).coef,
        lambda: [grr.fit(X, y, grr.scores.quantile(tau)).coef for tau in taus],
        rounds=3,
    )
    np.testing.assert_allclose(together.result, singly.result, atol=1e-3)
    compare("the same, `fit_quantiles` of 19", together, "19 single fits", singly)


def run() -> None:
    comparison_heading()
    X, y = linear_data(100_000, 20)
    design = sm.add_constant(X)
    fit, adaptive, sign, lstsq = race(
        *(functools.partial(_fit, X, y, score) for score in ("wilcoxon", "adaptive", "sign")),
        functools.partial(_least_squares, X, y),
    )
    quantreg, rlm = race(
        lambda: sm.QuantReg(y, design).fit().params[1:],
        lambda: sm.RLM(y, design).fit().params[1:],
        rounds=2,
    )
    for other in (lstsq.result, quantreg.result, rlm.result, adaptive.result[0]):
        _agree(*fit.result, other)
    _agree(*sign.result, quantreg.result, within=0.1)  # These two minimise the same loss.
    compare("`fit`, n = 100,000, p = 20", fit, "`lstsq`", lstsq)
    compare("the same", fit, "`QuantReg`", quantreg)
    compare("the same", fit, "`RLM`", rlm)
    compare("the same, sign score", sign, "`QuantReg`", quantreg)
    compare("the same, `fit_adaptive`", adaptive, "`fit`", fit)

    compare("the same, sign score", sign, "`fit`", fit)
    _many_quantiles(X, y)
    _errors_and_weights(X, y)
    _derivative_and_resistance(X, y)

    X, y = linear_data(20_000, 500)
    wide, lstsq = race(lambda: _fit(X, y), lambda: _least_squares(X, y), rounds=2)
    _agree(*wide.result, lstsq.result)
    compare("`fit`, n = 20,000, p = 500", wide, "`lstsq`", lstsq)
