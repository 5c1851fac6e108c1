"""Two custom scores share a compiled program only where they are known to be the same."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import python, standardised
from scipy import stats

from grr_jax import scores

U = np.arange(1, 6) / 6


def test_scores_that_differ_only_in_a_callback():
    def through_callback(law):
        return lambda u: jax.pure_callback(
            lambda u: law.ppf(u).astype(u.dtype), u, u, vmap_method="expand_dims"
        )

    for law in (stats.norm, stats.expon):
        found = scores.from_function(through_callback(law)).values(5)
        np.testing.assert_allclose(found, standardised(law.ppf(U)), atol=1e-12)


def test_scores_that_differ_only_in_a_derivative_rule():
    def with_slope(slope):
        phi = jax.custom_jvp(lambda u: u + 0)
        phi.defjvps(lambda tangent, *_: slope * tangent)
        return jax.jit(phi)

    assert [jax.grad(scores.from_function(with_slope(k)))(0.3) for k in (2.0, 3.0)] == [2, 3]


@pytest.mark.slow
def test_scores_that_differ_only_in_an_array_whichever_way_jax_holds_constants():
    code = """
import jax, jax.numpy as jnp, grr_jax as grr
def score(bump):
    table = jnp.linspace(0, 1, 5001).at[2500].add(bump)
    return grr.scores.from_function(lambda u: jnp.interp(u, jnp.linspace(0, 1, 5001), table))
print(score(0)(0.5), score(1)(0.5), jax.tree.structure(score(1)) == jax.tree.structure(score(1)))
"""
    found = python("-c", code, env=os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"})
    *values, same = found.stdout.split()
    np.testing.assert_allclose(np.array(values, float), [0.5, 1.5], atol=1e-3)
    assert same == "True"


def test_plainly_equal_functions_share_programs():
    def score(power):
        return scores.from_function(
            lambda u: jnp.where(u > 0.2, jax.scipy.special.ndtri(u), jnp.sum(u ** np.array(power)))
        )

    first, same, other = map(jax.tree.structure, (score([1.0]), score([1.0]), score([2.0])))
    assert first == same and hash(first) == hash(same) and first != other
