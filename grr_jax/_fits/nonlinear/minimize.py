"""Minimising the GRR loss of any model."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from grr_jax._fits.adaptive import is_adaptive
from grr_jax._fits.nonlinear.approximation import approximate, solution_rule
from grr_jax._fits.nonlinear.parameters import split
from grr_jax._fits.nonlinear.solution import MOST_WITH_ERRORS, Solution
from grr_jax._fits.shared.derivative import fixed
from grr_jax._fits.shared.learning import learn_score
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._loss import grr_loss, intercept
from grr_jax._support import control, unstable
from grr_jax._support.checks import is_traced, mask_array, whole_number
from grr_jax._support.derivatives import with_derivative
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.nans import spoiled_by
from grr_jax._support.randomness import random_key
from grr_jax._support.weights import check_weights, in_range_of, normalised, rows_kept, weight_array
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of
from grr_jax.solvers._leash import STRAYED, leash
from grr_jax.solvers._loop import Log, new_log
from grr_jax.solvers._modes import first_mode, forward, reverse_by_rows, reverse_twice
from grr_jax.solvers._nonlinear import Model, marquardt_stage, whitened_stage
from grr_jax.solvers._stationary import MOST_DENSE, is_minimum

if TYPE_CHECKING:
    import optax

_UNSETTLED = (
    "The fit did not converge: the loss still falls nearby. Raise max_steps, start elsewhere if "
    "the start is a saddle or, with an optimizer, change its learning rate."
)
_UNLEARNED = "No score could be learned from so few or so tied residuals, so it is Wilcoxon's."
_LEAST_DAMPINGS = (2**-3, 2**-8)  # At which an optimizer's two stages end.


class _Path(NamedTuple):
    first: jax.Array  # Stage one's answer.
    last: jax.Array
    settled: Any
    log: Log
    target: Any  # Stage two's scoring, and what learning it found.


def _by_whitening(model: Model, first: Scoring, aim: Any, x: jax.Array, max_steps: int) -> _Path:
    x, log = marquardt_stage(model, first, x, new_log(x.dtype, 1), max_steps // 2)
    target = aim(x)
    return _Path(x, *whitened_stage(model, target[0], x, log, max_steps - log.steps), target)


def _by_optimizer(
    optimizer: Any, numbers: Any, model: Model, first: Scoring, aim: Any, x: jax.Array, steps: int
) -> _Path:
    # Here, because optax doubles the time that `import grr_jax` takes.
    from grr_jax.solvers._optimizer import Optimizer, optimizer_stage

    flat, (early, late) = Optimizer(optimizer, numbers), _LEAST_DAMPINGS
    log = new_log(x.dtype, 1)
    x, state, log = optimizer_stage(model, first, flat, x, flat.init(x), early, log, steps // 2)
    target = aim(x)
    end, _, log = optimizer_stage(model, target[0], flat, x, state, late, log, steps - log.steps)
    return _Path(x, end, True, log, target)


def _learn(model: Model, first: Scoring, weights: Any, x: jax.Array) -> tuple[Scoring, Any]:
    if len(x) <= MOST_DENSE:
        problem = approximate(model, first, x, weights).problem
    else:  # So many directions would show a dependence of the noise by chance alone.
        residuals = model.function(x)
        no_column = jnp.zeros_like(residuals)[:, None]
        problem = linear_problem(
            Observed(no_column, residuals, model.where, weights, jnp.zeros(1, bool))
        )
    scoring, learned, findings = learn_score(problem, jnp.zeros_like(problem.design.mean), False)
    return scoring, (learned, findings.unless_unused(learned))


def _solve(
    function: Callable[[Any, jax.Array], jax.Array],
    descend: Callable[..., _Path] | None,
    max_steps: int,
    x: jax.Array,
    closed: list[Any],
    score: Score | None,
    where: Any,
    weights: Any,
) -> tuple[Solution, jax.Array, Any]:
    """Also whether it strayed, and whether it has the score that was asked for. None learns one."""
    inputs = closed, weights
    x, closed, weights = jax.lax.stop_gradient((x, closed, weights))
    of_params = functools.partial(function, closed)
    mode = first_mode(of_params, x, forward, reverse_twice) or reverse_by_rows
    model = Model(of_params, where, mode)
    residuals, unit_weights = model.function(x), normalised(weights, where, x.dtype)
    count = len(residuals) if where is None else jnp.sum(where, dtype=jnp.int32)
    first = scoring_of(wilcoxon(), count, residuals, unit_weights)

    def aim(x: jax.Array) -> tuple[Scoring, Any]:
        if score is None:
            return _learn(model, first, weights, x)
        return scoring_of(fixed(score), count, residuals, unit_weights), (True, None)

    path = (descend or _by_whitening)(model, first, aim, x, max_steps)
    scoring, (as_asked, learning) = path.target
    used = Values(scoring.table, "Learned", scoring.count) if score is None else score
    # The leash is on the predictions, since a model's parameters have no common unit.
    near = leash(jnp.zeros(1, x.dtype), scoring, model.scale(path.first), len(x))
    moved = model.distance(scoring, path.first, path.last)[None]
    x, strayed = jnp.where(near.allows(moved), path.last, path.first), near.strayed(moved)
    residuals, rows = model.function(x), {"where": where, "weights": weights}
    loss = grr_loss(residuals, used, **rows)
    x, level = spoiled_by(x, loss), spoiled_by(intercept(residuals, used, **rows), loss)
    converged = path.settled & ~strayed & jnp.isfinite(loss) & is_minimum(model, scoring, x)
    cov = None
    if len(x) <= MOST_WITH_ERRORS:
        linear = approximate(model, scoring, x, weights)
        cov = linear.cov(linear.fit(used, converged, learning))
    held = x, used, scoring, converged, learning, where
    x, level, loss = with_derivative((x, level, loss), inputs, held, solution_rule(function, mode))
    return Solution(x, level, loss, converged, path.log.steps, used, cov), strayed, as_asked


def _explicit(function: Callable[[jax.Array], jax.Array], x: jax.Array) -> tuple[Any, list[Any]]:
    """The function, with what it closes over as a first argument; and those values."""
    converted, closed = unstable.explicit(function, x)
    return lambda closed, x: converted(x, *closed), closed


def _checked_rows(where: Any, weights: Any, dtype: Any) -> tuple[Any, Any]:
    mask = None if where is None else jnp.asarray(mask_array(where))
    if weights is None:
        return mask, None
    weights = weight_array(weights)
    if weights.ndim != 1 or (mask is not None and mask.shape != weights.shape):
        raise ValueError(f"weights must be a vector like the residuals, but has {weights.shape}.")
    check_weights(weights, mask)
    weights = jnp.asarray(in_range_of(weights, dtype), dtype)
    return rows_kept(mask, weights), weights


def _announce(found: Solution, strayed: Any, as_asked: Any) -> None:
    if not jnp.isfinite(found.loss):
        raise ValueError(
            "There is NaN or infinity in the residuals, their gradient or the score. A NaN input "
            "spoils the gradient even in a row that `where` masks."
        )
    if not found.converged:
        warn(STRAYED if strayed else _UNSETTLED)
    if not as_asked:
        warn(_UNLEARNED)


@own_transfers
def minimize(
    residual_fn: Callable[[Any], jax.Array],
    params: Any,
    score: Score | str = "wilcoxon",
    *,
    optimizer: "optax.GradientTransformation | None" = None,
    max_steps: int = 10_000,
    where: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    key: jax.Array | None = None,
) -> Solution:
    """Minimises `grr_loss(residual_fn(params))`: first under Wilcoxon's score, then under `score`.

    The loss ignores a constant shift, so a bias in `params` is not fitted. Add the result's
    `intercept` to the model's predictions. The result has the smoothed derivatives of `fit`, in
    the weights and in whatever `residual_fn` closes over.

    Args:
        residual_fn: Maps parameters to a vector of residuals, target minus prediction.
        params: The starting point, any pytree. Leaves that are not numbers are left alone, as are
            integers that serve as indices, sizes or keys.
        score: A score, the name of one, or `"adaptive"` to learn it after stage one.
        optimizer: An optax optimizer, whose steps are halved on each plateau. For up to 100
            parameters the default is damped Gauss-Newton and then the solver of `fit`; it is
            `optax.adam(1e-2)` for more.
        max_steps: The most evaluations of the loss, over both stages.
        where: A boolean mask of the residuals to use.
        weights: Sampling weights, one a residual and of any scale.
        key: A JAX random key, which `"adaptive"` takes as `fit_adaptive` does.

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
    if adaptive := is_adaptive(score):
        if key is None:
            raise TypeError('The score "adaptive" needs a key, such as key=jax.random.key(0).')
        random_key(key)
    given = None if adaptive else as_score(score, also="adaptive")
    max_steps = whole_number("max_steps", max_steps, 1)
    numbers, merge = split(params, residual_fn)
    flat, unravel = ravel_pytree(numbers)
    if flat.size == 0:
        raise ValueError("params holds no numbers to fit.")
    mask, weights = _checked_rows(where, weights, flat.dtype)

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

    descend = None
    if optimizer is not None or len(flat) > MOST_DENSE:
        shapes = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), numbers)
        descend = functools.partial(_by_optimizer, optimizer, shapes)
    with jax.default_matmul_precision("highest"):
        explicit, closed = _explicit(function, flat)
        if (start := control.varying_like(flat, closed, mask, weights)) is not flat:
            explicit, closed = _explicit(function, start)  # Each shard has its own solution.

        @jax.jit
        def solve(*arguments: Any) -> Any:
            with control.working_on(arguments):
                return _solve(explicit, descend, max_steps, *arguments)

        found, strayed, as_asked = solve(start, closed, given, mask, weights)
    if not is_traced(found):
        _announce(found, strayed, as_asked)
    cov = found._errors
    errors = None if cov is None else (cov, unravel(jnp.sqrt(jnp.diag(cov))))
    score = found.score if given is None else given
    return dataclasses.replace(
        found, params=merge(unravel(found.params)), score=score, _errors=errors
    )
