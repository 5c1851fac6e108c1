"""Minimising the GRR loss of any model."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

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
from grr_jax._support.weights import check_weights, in_range_of, normalised, rows_kept, weight_array
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of
from grr_jax.solvers._leash import STRAYED, leash
from grr_jax.solvers._loop import Log, choose, new_log
from grr_jax.solvers._nonlinear import Model, marquardt_stage, optimizer_stage, whitened_stage

if TYPE_CHECKING:
    import optax

_MAX_WHITENED = 100  # Parameters; past this the default optimizer is Adam.
_UNSETTLED = (
    "The fit did not converge. Raise max_steps or, with an optimizer, change its learning rate."
)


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


class _Path(NamedTuple):
    first: jax.Array  # Stage one's answer.
    last: jax.Array
    converged: jax.Array
    log: Log


def _by_whitening(
    model: Model, first: Scoring, second: Scoring, x: jax.Array, max_steps: int
) -> _Path:
    x, log = marquardt_stage(model, first, x, new_log(x.dtype, 1), max_steps // 2)
    return _Path(x, *whitened_stage(model, second, x, log, max_steps - log.steps))


def _by_optimizer(
    optimizer: Any,
    numbers: Any,
    model: Model,
    first: Scoring,
    second: Scoring,
    x: jax.Array,
    max_steps: int,
) -> _Path:
    import optax  # Here, because it doubles the time that `import grr_jax` takes.

    optimizer = optax.with_extra_args_support(optax.adam(1e-2) if optimizer is None else optimizer)
    unravel = ravel_pytree(numbers)[1]

    def update(point: Point, scoring: Scoring, state: Any) -> tuple[jax.Array, Any]:
        def value_fn(tree: Any) -> jax.Array:
            residuals = model.residuals(ravel_pytree(tree)[0])
            return scoring(model.ranked(residuals)) @ residuals / scoring.count.astype(x.dtype)

        gradient, tree = unravel(point.gradient), unravel(point.x)
        extras = {"value": point.loss, "grad": gradient, "value_fn": value_fn}
        moves, state = optimizer.update(gradient, state, tree, **extras)
        return ravel_pytree(moves)[0].astype(x.dtype), state

    def run(state: Any, stage: jax.Array) -> tuple[Any, Any]:
        x, inner, log = state
        budget, least = (max_steps - log.steps) // (2 - stage), jnp.array([2**-3, 2**-8], x.dtype)
        x, inner, converged, log = optimizer_stage(
            model, choose(stage == 0, first, second), update, x, inner, least[stage], log, budget
        )
        return (x, inner, log), (x, converged)

    start = (x, optimizer.init(numbers), new_log(x.dtype, 1))
    (_, _, log), (ends, converged) = jax.lax.scan(run, start, jnp.arange(2, dtype=jnp.int32))
    return _Path(ends[0], ends[1], converged[1], log)


def minimize(
    residual_fn: Callable[[Any], jax.Array],
    params: Any,
    score: Score | str = "wilcoxon",
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 10_000,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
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
        weights: Sampling weights, one a residual and of any scale.

    Returns:
        A `Solution`. Each call compiles anew: wrap it in `jax.jit` to use it repeatedly.
        Outside `jit` it warns if it has not converged.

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
    if weights is not None:
        given = weight_array(weights)
        if given.ndim != 1 or (mask is not None and mask.shape != given.shape):
            raise ValueError(f"weights must be a vector like the residuals, but has {given.shape}.")
        check_weights(given, mask)
        weights = jnp.asarray(in_range_of(given, flat.dtype))
        mask = rows_kept(mask, weights)
    if flat.size == 0:
        raise ValueError("params holds no numbers to fit.")

    def function(x: jax.Array) -> jax.Array:
        residuals = jnp.asarray(residual_fn(merge(unravel(x))), x.dtype)
        residuals = residuals[:, 0] if residuals.shape[1:] == (1,) else residuals
        if residuals.ndim != 1 or (mask is not None and mask.shape != residuals.shape):
            raise ValueError(
                f"residual_fn must return a vector, as long as `where` and `weights`, but its "
                f"shape is {residuals.shape}. Has a prediction of shape (n, 1) met a target of "
                "shape (n,)?"
            )
        return residuals

    # A new function each call: a cached one would go on seeing the data it first closed over.
    @jax.jit
    def solve(x: jax.Array) -> tuple[Solution, jax.Array]:
        model, residuals = Model(function, mask), function(x)
        count = len(residuals) if mask is None else jnp.sum(mask, dtype=jnp.int32)
        unit_weights = normalised(weights, mask, x.dtype)
        first, second = (scoring_of(s, count, residuals, unit_weights) for s in (wilcoxon(), score))
        if optimizer is None and len(x) <= _MAX_WHITENED:
            path = _by_whitening(model, first, second, x, max_steps)
        else:
            path = _by_optimizer(optimizer, numbers, model, first, second, x, max_steps)
        # The leash is on the predictions, since a model's parameters have no common unit.
        near = leash(jnp.zeros(1, x.dtype), second, model.scale(path.first), len(x))
        moved = model.distance(second, path.first, path.last)[None]
        x, strayed = jnp.where(near.allows(moved), path.last, path.first), near.strayed(moved)
        residuals, rows = function(x), {"where": mask, "weights": weights}
        loss = grr_loss(residuals, score, **rows)
        x, level = spoiled_by(x, loss), spoiled_by(intercept(residuals, score, **rows), loss)
        converged = path.converged & ~strayed & jnp.isfinite(loss)
        return Solution(unravel(x), level, loss, converged, path.log.steps), strayed

    with jax.default_matmul_precision("highest"):
        found, strayed = solve(flat)
    if not is_traced(found) and not jnp.isfinite(found.loss):
        raise ValueError(
            "There is NaN or infinity in the residuals, their gradient or the score. A NaN input "
            "spoils the gradient even in a row that `where` masks."
        )
    if not is_traced(found) and not found.converged:
        warnings.warn(STRAYED if strayed else _UNSETTLED, RuntimeWarning, stacklevel=2)
    return Solution(merge(found.params), found.intercept, found.loss, found.converged, found.n_iter)
