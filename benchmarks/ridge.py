"""A fit with a ridge, against scikit-learn's squared and Huber losses with one."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor, Ridge
from timing import compare, comparison_heading, race

import grr_jax as grr


def _compare(n: int, p: int, ridge: float) -> None:
    """Slopes of total size 3 and t3 noise. `alpha` shrinks about as much as `ridge` does."""
    random = np.random.default_rng(0)
    X, beta = random.standard_normal((n, p)), 3 * random.standard_normal(p) / p**0.5
    y = X @ beta + random.standard_t(3, n)
    (first,) = race(lambda: grr.fit(X, y, ridge=ridge).coef, rounds=1)
    alpha = n * ridge * np.std(y - X @ first.result)
    ours, squared = race(
        lambda: grr.fit(X, y, ridge=ridge).coef, lambda: Ridge(alpha).fit(X, y).coef_
    )
    ours = ours._replace(first_call=first.first_call)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # It is given its default 100 steps.
        (huber,) = race(lambda: HuberRegressor(alpha=n * ridge).fit(X, y).coef_, rounds=1)
    assert np.linalg.norm(ours.result - beta) < 1.05 * np.linalg.norm(squared.result - beta)
    compare(f"`fit`, n = {n:,}, p = {p:,}, ridge = {ridge:g}", ours, "`Ridge`", squared)
    compare("the same", ours, "`HuberRegressor`", huber)


def run() -> None:
    comparison_heading()
    _compare(500, 4_000, 1.0)
    _compare(20_000, 768, 0.01)
