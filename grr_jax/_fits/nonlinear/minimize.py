"""Minimising the GRR loss of any model.

A residual function r(params) and a start go in. A `Solution` comes out, at a stationary point of

    L = mean(a(R_i) r_i(params)).

The parameters are flattened to a vector x. Stage one descends Wilcoxon's loss, and stage two the
target's: by `solvers/_nonlinear.py`, or under an optimizer by `solvers/_optimizer.py`. Errors and
derivatives are those of the linear model that r is close to at the answer.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike, DTypeLike

from grr_jax._fits.adaptive import is_adaptive
from grr_jax._fits.nonlinear.approximation import (
    ExplicitFunction,
    Inputs,
    Minimum,
    linear_data,
    parameters_cov,
    solution_tangents,
)
from grr_jax._fits.nonlinear.parameters import split
from grr_jax._fits.nonlinear.solution import MOST_WITH_ERRORS, Solution
from grr_jax._fits.shared.derivative import fixed
from grr_jax._fits.shared.learning import Learning, learn_score
from grr_jax._linear.implicit import Tangents
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._loss import grr_loss, intercept
from grr_jax._support import control, unstable
from grr_jax._support.checks import is_traced, mask_array, whole_number
from grr_jax._support.derivatives import with_derivative
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.nans import spoiled_by
from grr_jax._support.randomness import random_key
from grr_jax._support.types import Flag, PyTree
from grr_jax._support.weights import check_weights, in_range_of, normalised, rows_kept, weight_array
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of
from grr_jax.solvers._loop import Log, new_log
from grr_jax.solvers._modes import Function, first_mode, forward, reverse_by_rows, reverse_twice
from grr_jax.solvers._neighbourhood import STRAYED, neighbourhood
from grr_jax.solvers._nonlinear import ResidualModel, marquardt_stage, tangent_model, whitened_stage
from grr_jax.solvers._stationary import MOST_DENSE, is_minimum

if TYPE_CHECKING:
    import optax

_UNSETTLED = (
    "The fit did not converge: the loss still falls nearby. Raise max_steps, start elsewhere if "
    "the start is a saddle or, with an optimizer, change its learning rate."
)
_UNLEARNED = "No score could be learned from so few or so tied residuals, so it is Wilcoxon's."
# An optimizer's stages end when plateaus have cut its steps to these shares of their size.
_STAGE_ONE_FACTOR = 2**-3
_STAGE_TWO_FACTOR = 2**-8


class _TargetScore(NamedTuple):
    """The scores for stage two."""

    scoring: Scoring
    as_asked: Flag  # False if they were to be learned, but are Wilcoxon's.
    learning: Learning | None  # What learning them found. None for a score that was given.


class _BothStages(NamedTuple):
    """Where the two stages ended."""

    pilot: jax.Array  # Stage one's answer.
    x: jax.Array  # Stage two's.
    converged: Flag  # By stage two's own stopping rule. An optimizer has none, so it is True.
    log: Log
    target: _TargetScore


# Gives stage two's scores, from stage one's answer.
_TargetAt = Callable[[jax.Array], _TargetScore]
# Runs both stages. It takes the model, stage one's scores, stage two's, x and the most steps.
_Method = Callable[[ResidualModel, Scoring, _TargetAt, jax.Array, int], _BothStages]


def _by_gauss_newton(
    model: ResidualModel, surrogate: Scoring, target_at: _TargetAt, x: jax.Array, max_steps: int
) -> _BothStages:
    """Damped Gauss-Newton steps for up to half of `max_steps`, and then the solver of `fit`."""
    pilot, log = marquardt_stage(model, surrogate, x, new_log(x.dtype, 1), max_steps // 2)
    target = target_at(pilot)
    end = whitened_stage(model, target.scoring, pilot, log, max_steps - log.steps)
    return _BothStages(pilot, end.x, end.converged, end.log, target)


def _by_optimizer(
    optimizer: "optax.GradientTransformation | None",
    like: PyTree,
    model: ResidualModel,
    surrogate: Scoring,
    target_at: _TargetAt,
    x: jax.Array,
    max_steps: int,
) -> _BothStages:
    """Both stages under one optimizer, which keeps its state and sees x as a pytree `like` this."""
    # Here, because optax doubles the time that `import grr_jax` takes.
    from grr_jax.solvers._optimizer import FlatOptimizer, Optimized, optimizer_stage

    flat = FlatOptimizer(optimizer, like)
    start = Optimized(x, flat.init(x), new_log(x.dtype, 1))
    pilot = optimizer_stage(model, surrogate, flat, start, _STAGE_ONE_FACTOR, max_steps // 2)
    target = target_at(pilot.x)
    steps_left = max_steps - pilot.log.steps
    end = optimizer_stage(model, target.scoring, flat, pilot, _STAGE_TWO_FACTOR, steps_left)
    return _BothStages(pilot.x, end.x, True, end.log, target)


def _learn(
    model: ResidualModel, surrogate: Scoring, weights: jax.Array | None, x: jax.Array
) -> _TargetScore:
    """Learns a score from the residuals at x, as `fit_adaptive` would with the Jacobian for X."""
    if len(x) <= MOST_DENSE:
        problem = linear_problem(linear_data(model, tangent_model(model, surrogate, x), x, weights))
    else:  # So many directions would show a dependence of the noise by chance alone.
        residuals = model.function(x)
        no_column = jnp.zeros_like(residuals)[:, None]
        problem = linear_problem(
            Observed(no_column, residuals, model.where, weights, jnp.zeros(1, bool))
        )
    found = learn_score(problem, jnp.zeros_like(problem.design.mean), False)
    return _TargetScore(found.scoring, found.learned, found.findings.unless_unused(found.learned))


class _FlatSolution(NamedTuple):
    """What the compiled program returns."""

    solution: Solution  # Its `params` is the vector x.
    cov: jax.Array | None  # That of x, unless x is too long for one.
    strayed: jax.Array  # Whether stage two left the neighbourhood of stage one's answer.
    as_asked: Flag  # False if the score was to be learned, but is Wilcoxon's.


def _solve(
    function: ExplicitFunction,
    method: _Method,
    max_steps: int,
    x: jax.Array,
    closed: list[PyTree],
    score: Score | None,
    where: jax.Array | None,
    weights: jax.Array | None,
) -> _FlatSolution:
    """Minimises the loss of `function(closed, x)` from x. A `score` of None is learned.

    The descent is not differentiated. The answer gets its derivatives in `closed` and `weights`
    afterwards.
    """
    inputs = Inputs(closed, weights)
    x, closed, weights = jax.lax.stop_gradient((x, closed, weights))
    of_params = functools.partial(function, closed)
    mode = first_mode(of_params, x, forward, reverse_twice) or reverse_by_rows
    model = ResidualModel(of_params, where, mode)
    first_residuals = model.function(x)
    unit_weights = normalised(weights, where, x.dtype)
    count = len(first_residuals) if where is None else jnp.sum(where, dtype=jnp.int32)
    surrogate = scoring_of(wilcoxon(), count, first_residuals, unit_weights)

    def target_at(pilot: jax.Array) -> _TargetScore:
        if score is None:
            return _learn(model, surrogate, weights, pilot)
        scoring = scoring_of(fixed(score), count, first_residuals, unit_weights)
        return _TargetScore(scoring, as_asked=True, learning=None)

    stages = method(model, surrogate, target_at, x, max_steps)
    scoring, learning = stages.target.scoring, stages.target.learning
    used = Values(scoring.table, "Learned", scoring.count) if score is None else score

    # Nearness is judged by the predictions, since a model's parameters have no common unit.
    near = neighbourhood(jnp.zeros(1, x.dtype), scoring, model.spread(stages.pilot), len(x))
    distance = model.distance(scoring, stages.pilot, stages.x)[None]
    strayed = near.excludes(distance)
    x = jnp.where(near.allows(distance), stages.x, stages.pilot)

    residuals = model.function(x)
    loss = grr_loss(residuals, used, where=where, weights=weights)
    level = spoiled_by(intercept(residuals, used, where=where, weights=weights), loss)
    x = spoiled_by(x, loss)
    converged = stages.converged & ~strayed & jnp.isfinite(loss) & is_minimum(model, scoring, x)

    end = Minimum(x, used, scoring, converged, learning, where)
    cov = parameters_cov(model, end, weights) if len(x) <= MOST_WITH_ERRORS else None
    rule = functools.partial(solution_tangents, function, mode)
    x, level, loss = with_derivative(Tangents(x, level, loss), inputs, end, rule)
    solution = Solution(x, level, loss, converged, stages.log.steps, used)
    return _FlatSolution(solution, cov, strayed, stages.target.as_asked)


def _explicit(function: Function, x: jax.Array) -> tuple[ExplicitFunction, list[PyTree]]:
    """The function, with what it closes over as a first argument; and those values."""
    converted, closed = unstable.explicit(function, x)
    return lambda closed, x: converted(x, *closed), closed


def _checked_rows(
    where: ArrayLike | None, weights: ArrayLike | None, dtype: DTypeLike
) -> tuple[jax.Array | None, jax.Array | None]:
    """The mask, which leaves out rows of weight 0 too, and the weights in `dtype`."""
    mask = None if where is None else jnp.asarray(mask_array(where))
    if weights is None:
        return mask, None
    given = weight_array(weights)
    if given.ndim != 1 or (mask is not None and mask.shape != given.shape):
        raise ValueError(f"weights must be a vector like the residuals, but has {given.shape}.")
    check_weights(given, mask)
    converted = jnp.asarray(in_range_of(given, dtype), dtype)
    return rows_kept(mask, converted), converted


def _announce(found: _FlatSolution) -> None:
    """Raises for a loss that is not finite. Warns if it has not converged, or learned no score."""
    if not jnp.isfinite(found.solution.loss):
        raise ValueError(
            "There is NaN or infinity in the residuals, their gradient or the score. A NaN input "
            "spoils the gradient even in a row that `where` masks."
        )
    if not found.solution.converged:
        warn(STRAYED if found.strayed else _UNSETTLED)
    if not found.as_asked:
        warn(_UNLEARNED)


@own_transfers
def minimize(
    residual_fn: Callable[[PyTree], jax.Array],
    params: PyTree,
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
        key: A JAX random key, or None. It has no effect, since no score draws anything.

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
    if is_adaptive(score) and key is not None:
        random_key(key)
    given = None if is_adaptive(score) else as_score(score, also="adaptive")
    max_steps = whole_number("max_steps", max_steps, 1)
    numbers, merge = split(params, residual_fn)
    flat, unravel = ravel_pytree(numbers)
    if flat.size == 0:
        raise ValueError("params holds no numbers to fit.")
    mask, weights = _checked_rows(where, weights, flat.dtype)

    def function(x: jax.Array) -> jax.Array:
        """The vector of residuals at the flat parameters x."""
        residuals = jnp.asarray(residual_fn(merge(unravel(x))), x.dtype)
        residuals = residuals[:, 0] if residuals.shape[1:] == (1,) else residuals
        if residuals.ndim != 1 or (mask is not None and mask.shape != residuals.shape):
            raise ValueError(
                f"residual_fn must return a vector, as long as `where` and `weights`, but its "
                f"shape is {residuals.shape}. Has a prediction of shape (n, 1) met a target of "
                "shape (n,)?"
            )
        return residuals

    method: _Method = _by_gauss_newton
    if optimizer is not None or len(flat) > MOST_DENSE:
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), numbers)
        method = functools.partial(_by_optimizer, optimizer, like)

    with jax.default_matmul_precision("highest"):
        explicit, closed = _explicit(function, flat)
        start = control.varying_like(flat, closed, mask, weights)
        if start is not flat:  # Inside `shard_map`, where each shard has its own solution.
            explicit, closed = _explicit(function, start)

        @jax.jit
        def solve(*arguments: PyTree) -> _FlatSolution:
            with control.working_on(arguments):
                return _solve(explicit, method, max_steps, *arguments)

        found = solve(start, closed, given, mask, weights)

    solution = found.solution
    if not is_traced(solution):
        _announce(found)
    cov = found.cov
    return dataclasses.replace(
        solution,
        params=merge(unravel(solution.params)),
        score=solution.score if given is None else given,
        _errors=None if cov is None else (cov, unravel(jnp.sqrt(jnp.diag(cov)))),
    )
