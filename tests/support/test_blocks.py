"""Long data is worked through in blocks, which changes no result."""

import jax
import numpy as np
import pytest
from oracles import KEY, N, sample

import grr_jax as grr
from grr_jax._calls.data import take_data
from grr_jax._calls.resistant import screen


@pytest.mark.slow
def test_blocks_change_no_error_draw_derivative_or_row_set_aside(rng, lowered):
    X, y = sample(rng)
    X[:9, 0] += 40
    fit = grr.fit(X, y, "sign", weights=rng.random(N), where=np.arange(N) % 9 > 0)

    def answers():
        def job(X, y):
            drawn = grr.bootstrap(KEY, fit, X, y, n_draws=20, batch_size=20)
            errors = [grr.robust_cov(fit, X, y, groups=own) for own in (None, np.arange(N) // 5)]
            kept = screen(take_data(X, y)).kept
            pull = jax.grad(lambda y: grr.fit(X, y).coef[0])(y)
            return *errors, drawn.draws, drawn.intercept_draws, kept, pull

        return jax.jit(job)(X, y)

    whole = answers()
    lowered({"_support.blocks.LONG": 100})
    for found, expected in zip(answers(), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=2e-3, atol=1e-5)
