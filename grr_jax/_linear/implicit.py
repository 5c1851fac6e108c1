"""The one rule for the derivative of a fit, from the equation Z'a(e) = 0 that defines it.

With Q_j = (a(e + h Z_j) - a(e - h Z_j)) / 2h, the whitened slopes move by

    (Q'Z)^-1 (Q'de + dZ'a + sum of dw_i (z_i a_i + t_i)),

where de is the residuals' change at fixed slopes, and t_i is as in `sensitivity`. Q's columns sum
to zero, so adding Zc + d to the response gives exactly c. The scores are a step function of e, so
the exact derivative rests on a few tied rows and is zero in the weights. h smooths over that.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from grr_jax._linear.design import Design
from grr_jax._linear.rows import rows_of
from grr_jax._linear.sandwich import Solved, level_scores, rows_near
from grr_jax._linear.sensitivity import mid_ranks, sensitivity
from grr_jax.scores._scoring import Scoring

# h, in standard errors of a typical fitted value, and at most as a share of tau.
_PROBE, _WIDEST_PROBE = 1.5, 0.5


class Change(NamedTuple):
    """A change in the data. Any part may be None.

    Attributes:
        residuals: Theirs, at fixed slopes.
        pull: Maps scores a to dZ'a.
        weights: That of weights which keep their sum.
    """

    residuals: jax.Array | None
    pull: Callable[[jax.Array], jax.Array] | None
    weights: jax.Array | None


def response_to(
    change: Change, design: Design, scoring: Scoring, solved: Solved, bend: Any = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The tangents of the whitened slopes, the level at the columns' means, and the loss.

    `bend` maps scores to what a nonlinear model's own curvature adds to Q'Z.
    """
    e, n, tau = solved.residuals, design.count, solved.tau
    rows = rows_of(design, e, scoring).formed()
    Z, used, weights, dtype = rows.Z(), rows.used, rows.weights, e.dtype
    h = tau * jnp.minimum(_PROBE * jnp.sqrt((design.rank + 1) / n), _WIDEST_PROBE)
    Q = jax.vmap(lambda z: (scoring(e + h * z) - scoring(e - h * z)) / (2 * h))(Z.T)
    hessian = Q @ Z + jnp.diag((~design.fitted).astype(dtype))
    # Where the fit ties rows, their shared score leaves Z'a a little off zero.
    scores = scoring(e)
    scores -= jnp.linalg.solve(hessian.T, scores @ Z) @ Q
    inverse = jnp.linalg.inv(hessian if bend is None else hessian + bend(scores))
    near = rows_near(mid_ranks(e, scoring) / n, weights, solved.level, n)

    terms: list[tuple[Any, Any, Any]] = []
    if change.residuals is not None:
        de = jnp.where(used, change.residuals, 0)
        terms.append((Q @ de, near @ de, scores @ de / n))
    if change.pull is not None:
        terms.append((change.pull(scores), None, None))
    if change.weights is not None:
        growth = jnp.where(used, change.weights, 0) / jnp.where(used, weights, 1)
        parts = sensitivity(rows._replace(residuals=e / tau))

        def loss(weights: jax.Array) -> jax.Array:
            return dataclasses.replace(scoring, weights=weights)(e) @ jnp.where(used, e, 0) / n

        d_loss = jax.jvp(loss, (weights,), (change.weights,))[1]
        terms.append(
            (parts.influence_sum(rows, growth), growth @ level_scores(solved, weights) / n, d_loss)
        )
    pull, level, d_loss = (
        functools.reduce(jnp.add, [term for term in part if term is not None])
        for part in zip(*terms, strict=True)
    )
    theta = inverse @ pull
    return theta, level - (near @ Z) @ theta, d_loss
