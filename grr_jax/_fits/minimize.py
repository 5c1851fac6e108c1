"""Minimising the GRR loss of any model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from grr_jax._linear.problem import Point
from grr_jax._loss import grr_loss, intercept
from grr_jax._support.checks import is_traced, mask_array, whole_number
from grr_jax._support.nans import spoiled_by
from grr_jax._support.pickling import Stored
from grr_jax._support.pytree import pytree
from grr_jax._support.runtime import float_dtype
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, whole_sample
from grr_jax.solvers._loop import new_log
from grr_jax.solvers._nonlinear import Model, marquardt_stage, optimizer_stage, whitened_stage

if TYPE_CHECKING:
    import optax

_MAX_WHITENED = 100  # Parameters; past this the default optimizer is Adam.


@pytree
class Solution(Stored):
    """The result of `minimize`.

    Attributes:
        params: The fitted parameters, in the structure that was given.
        intercept: The constant to add to the model's predictions, which the loss cannot see.
        loss: `grr_loss` at `params`.
        converged: Whether the last stage settled. If not, raise `max_steps` or, with an optimizer,
            change its learning rate.
        n_iter: The number of steps.
    """

    params: Any
    intercept: Any
    loss: Any
    converged: Any
    n_iter: Any


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return jnp.issubdtype(leaf.dtype, jnp.floating) or jnp.issubdtype(leaf.dtype, jnp.integer)
    return isinstance(leaf, int | float) and not isinstance(leaf, bool)


def _split(params: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The numbers in a pytree, as floats, and the function that puts its other leaves back."""

    def number(leaf: Any) -> jax.Array | None:
        return jnp.asarray(leaf, float_dtype(jnp.asarray(leaf))) if _is_number(leaf) else None

    def merge(numbers: Any) -> Any:
        return jax.tree.map(lambda old, new: new if _is_number(old) else old, params, numbers)

    return jax.tree.map(number, params), merge


def _by_whitening(model: Model, tables: Any, count: Any, x: jax.Array, max_steps: int) -> Any:
    x, log = marquardt_stage(
        model, Scoring(tables[0], count), x, new_log(x.dtype, 1), max_steps // 2
    )
    return whitened_stage(model, Scoring(tables[1], count), x, log, max_steps - log.steps)


def _by_optimizer(
    optimizer: Any,
    numbers: Any,
    model: Model,
    tables: Any,
    count: Any,
    x: jax.Array,
    max_steps: int,
) -> Any:
    import optax  # Here, because it doubles the time that `import grr_jax` takes.

    optimizer = optax.with_extra_args_support(optax.adam(1e-2) if optimizer is None else optimizer)
    unravel = ravel_pytree(numbers)[1]

    def update(point: Point, scoring: Scoring, state: Any) -> tuple[jax.Array, Any]:
        def value_fn(tree: Any) -> jax.Array:
            residuals = model.residuals(ravel_pytree(tree)[0])
            return scoring(model.ranked(residuals)) @ residuals / count[0].astype(x.dtype)

        gradient, tree = unravel(point.gradient), unravel(point.x)
        extras = {"value": point.loss, "grad": gradient, "value_fn": value_fn}
        moves, state = optimizer.update(gradient, state, tree, **extras)
        return ravel_pytree(moves)[0].astype(x.dtype), state

    def run(state: Any, stage: jax.Array) -> tuple[Any, jax.Array]:
        x, inner, log = state
        budget, least = (max_steps - log.steps) // (2 - stage), jnp.array([2**-3, 2**-8], x.dtype)
        x, inner, converged, log = optimizer_stage(
            model, Scoring(tables[stage], count), update, x, inner, least[stage], log, budget
        )
        return (x, inner, log), converged

    start = (x, optimizer.init(numbers), new_log(x.dtype, 1))
    (x, _, log), converged = jax.lax.scan(run, start, jnp.arange(2, dtype=jnp.int32))
    return x, converged[-1], log


def minimize(
    residual_fn: Callable[[Any], jax.Array],
    params: Any,
    score: Score | str = "wilcoxon",
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 10_000,
    where: ArrayLike | None = None,
) -> Solution:
    """Minimises `grr_loss(residual_fn(params))`: first under Wilcoxon's score, then under `score`.

    The loss ignores a constant shift, so a bias in `params` is not fitted. Add the result's
    `intercept` to the model's predictions.

    Args:
        residual_fn: Maps parameters to a vector of residuals, target minus prediction.
        params: The starting point, any pytree. Leaves that are not numbers are left alone.
        score: A score, or the name of one.
        optimizer: Any optax optimizer, whose steps are halved on each plateau. For up to 100
            parameters the default is damped Gauss-Newton and then the solver of `fit`; it is
            `optax.adam(1e-2)` for more.
        max_steps: The most evaluations of the loss, over both stages.
        where: A boolean mask of the residuals to use.

    Returns:
        A `Solution`. Each call compiles anew: wrap it in `jax.jit` to use it repeatedly.

    Example:
        >>> x = jnp.linspace(0, 2, 50)
        >>> y = (7 + jnp.exp(1.5 * x)).at[3].set(1e6)
        >>> found = grr.minimize(lambda p: y - jnp.exp(p["rate"] * x), {"rate": 1.0}, "sign")
        >>> print(f"{found.params['rate']:.2f} {found.intercept:.2f}")
        1.50 7.00

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 3.
    """
    score, max_steps = as_score(score), whole_number("max_steps", max_steps, 1)
    mask = None if where is None else jnp.asarray(mask_array(where))
    numbers, merge = _split(params)
    flat, unravel = ravel_pytree(numbers)
    if flat.size == 0:
        raise ValueError("params holds no numbers to fit.")

    def function(x: jax.Array) -> jax.Array:
        residuals = jnp.asarray(residual_fn(merge(unravel(x))), x.dtype)
        residuals = residuals[:, 0] if residuals.shape[1:] == (1,) else residuals
        if residuals.ndim != 1 or (mask is not None and mask.shape != residuals.shape):
            raise ValueError(
                f"residual_fn must return a vector, as long as `where`, but its shape is "
                f"{residuals.shape}. Has a prediction of shape (n, 1) met a target of shape (n,)?"
            )
        return residuals

    # A new function each call: a cached one would go on seeing the data it first closed over.
    @jax.jit
    def solve(x: jax.Array) -> Solution:
        model, residuals = Model(function, mask), function(x)
        count = len(residuals) if mask is None else jnp.sum(mask, dtype=jnp.int32)
        first, second = (whole_sample(s, count, residuals) for s in (wilcoxon(), score))
        problem = (model, jnp.stack([first.tables, second.tables]), first.counts, x, max_steps)
        if optimizer is None and len(x) <= _MAX_WHITENED:
            x, converged, log = _by_whitening(*problem)
        else:
            x, converged, log = _by_optimizer(optimizer, numbers, *problem)
        residuals = function(x)
        loss = grr_loss(residuals, score, where=mask)
        x, level = spoiled_by(x, loss), spoiled_by(intercept(residuals, score, where=mask), loss)
        return Solution(unravel(x), level, loss, converged & jnp.isfinite(loss), log.steps)

    with jax.default_matmul_precision("highest"):
        found = solve(flat)
    if not is_traced(found) and not jnp.isfinite(found.loss):
        raise ValueError(
            "There is NaN or infinity in the residuals, their gradient or the score. A NaN input "
            "spoils the gradient even in a row that `where` masks."
        )
    return Solution(merge(found.params), found.intercept, found.loss, found.converged, found.n_iter)
