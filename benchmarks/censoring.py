"""A censored fit with its errors, beside a plain fit of the same table."""

import functools

import numpy as np
from timing import compare, comparison_heading, race

import grr_jax as grr


def run() -> None:
    comparison_heading()
    rng = np.random.default_rng(0)
    X, slopes = rng.normal(size=(100_000, 20)), np.full(20, 0.2)
    y = X @ slopes + rng.standard_t(3, len(X))
    for name, (lower, upper) in {"30% above": (0, 0.7), "20% on each side": (0.2, 0.8)}.items():
        lower, upper = np.quantile(y, [lower, upper])
        censored = functools.partial(
            grr.fit_censored, X, np.clip(y, lower, upper), above=y > upper, below=y < lower
        )
        ours, plain = race(censored, functools.partial(grr.fit, X, y))
        assert np.all(np.abs(ours.result.coef - slopes) < 4 * ours.result.std_error)
        compare(f"`fit_censored`, 100,000 by 20, {name}", ours, "`fit`, with none cut off", plain)
