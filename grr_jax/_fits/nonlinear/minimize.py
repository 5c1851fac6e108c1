"""Minimising the GRR loss of any model.

A residual function r(params) and a start go in. A `Solution` comes out, at a stationary point of

    L = mean(a(R_i) r_i(params)).

The parameters are flattened to a vector x. Stage one descends Wilcoxon's loss, and stage two the
target's: by `solvers/_nonlinear.py`, or under an optimizer by `solvers/_optimizer.py`. Errors and
derivatives are those of the linear model that r is close to at the answer. Without an intercept,
all of this is done on the residuals and their mirror images: see `scores/_signed.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from grr_jax import _loss
from grr_jax._fits.adaptive import is_adaptive
from grr_jax._fits.nonlinear.approximation import (
    Inputs,
    Minimum,
    approximation,
    linear_data,
    solution_tangents,
)
from grr_jax._fits.nonlinear.model import (
    ExplicitFunction,
    FlatParameters,
    Rows,
    flat_function,
    flat_parameters,
    mode_for,
)
from grr_jax._fits.nonlinear.solution import MOST_WITH_ERRORS, Solution
from grr_jax._fits.shared.derivative import fixed
from grr_jax._fits.shared.learning import Learning, learn_score
from grr_jax._linear.implicit import Tangents
from grr_jax._linear.problem import Observed, linear_problem
from grr_jax._support import control
from grr_jax._support.checks import flag, is_traced, mask_array, whole_number
from grr_jax._support.derivatives import with_derivative
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.nans import spoiled_by
from grr_jax._support.randomness import random_key
from grr_jax._support.text import listed
from grr_jax._support.types import Flag, PyTree
from grr_jax._support.weights import check_weights, in_range_of, rows_kept, weight_array
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._custom import Values
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._loop import Log, new_log
from grr_jax.solvers._neighbourhood import STRAYED, neighbourhood
from grr_jax.solvers._nonlinear import ResidualModel, marquardt_stage, tangent_model, whitened_stage
from grr_jax.solvers._stationary import MOST_DENSE, is_minimum

if TYPE_CHECKING:
    import optax

_STILL_FALLS = "The fit did not converge: the loss still falls nearby"
_AT_REST = (
    f"{_STILL_FALLS}, but the optimizer has stopped moving, as when its learning rate has decayed "
    "to 0. Lengthen its schedule, or raise its rate."
)
_OUT_OF_STEPS = (
    f"{_STILL_FALLS}, and the steps ran out. Raise max_steps or, with an optimizer, change its "
    "learning rate."
)
_STALLED = (
    f"{_STILL_FALLS}, but the steps had stopped gaining. Start elsewhere if the start is a saddle "
    "or, with an optimizer, change its learning rate."
)
_UNLEARNED = "No score could be learned from so few or so tied residuals, so it is Wilcoxon's."
# An optimizer's stages end when plateaus have cut its steps to these shares of their size.
_STAGE_ONE_FACTOR = 2**-3
_STAGE_TWO_FACTOR = 2**-8


class _TargetScore(NamedTuple):
    """The scores for stage two."""

    score: Score
    scoring: Scoring
    as_asked: Flag  # False if they were to be learned, but are Wilcoxon's.
    learning: Learning | None  # What learning them found. None for a score that was given.


class _BothStages(NamedTuple):
    """Where the two stages ended."""

    pilot: jax.Array  # Stage one's answer.
    x: jax.Array  # Stage two's.
    at_rest: Flag  # Whether an optimizer had stopped moving.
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
    return _BothStages(pilot, end.x, False, end.log, target)


def _by_optimizer(
    optimizer: "optax.GradientTransformation | None",
    like: PyTree,
    model: ResidualModel,
    surrogate: Scoring,
    target_at: _TargetAt,
    x: jax.Array,
    max_steps: int,
) -> _BothStages:
    """Both stages under one optimizer, which sees x as a pytree `like` this."""
    # Here, because optax doubles the time that `import grr_jax` takes.
    from grr_jax.solvers._optimizer import FlatOptimizer, optimizer_stage

    flat = FlatOptimizer(optimizer, like)
    log = new_log(x.dtype, 1)
    pilot = optimizer_stage(model, surrogate, flat, x, log, _STAGE_ONE_FACTOR, max_steps // 2)
    target = target_at(pilot.x)
    steps_left = max_steps - pilot.log.steps
    end = optimizer_stage(
        model, target.scoring, flat, pilot.x, pilot.log, _STAGE_TWO_FACTOR, steps_left
    )
    return _BothStages(pilot.x, end.x, end.at_rest, end.log, target)


def _learn(model: ResidualModel, rows: Rows, x: jax.Array) -> tuple[Score, jax.Array, Learning]:
    """A score from the residuals at x, as `fit_adaptive` learns one with the Jacobian for X.

    Also returns whether it could be learned, and what was found. The rows must have no mirrors,
    which would pass for as much evidence again.
    """
    residuals = model.function(x)
    if len(x) <= MOST_DENSE:
        tangent = tangent_model(model, rows.scoring(wilcoxon(), residuals), x)
        data, basis = linear_data(model, tangent, x, rows.weights), tangent.basis
    else:  # So many directions would show a dependence of the noise by chance alone.
        no_column = jnp.zeros_like(residuals)[:, None]
        data = Observed(no_column, residuals, rows.where, rows.weights, jnp.zeros(1, bool))
        basis = jnp.zeros_like(x)[:, None]
    problem = linear_problem(data)
    found = learn_score(problem, jnp.zeros_like(problem.design.mean), False)
    findings = found.findings.unless_unused(found.learned)
    score = Values(found.scoring.table, "Learned", found.scoring.count)
    return score, found.learned, dataclasses.replace(findings, noise=basis @ findings.noise)


class _FlatSolution(NamedTuple):
    """What the compiled program returns."""

    solution: Solution  # Its `params` is the vector x.
    cov: jax.Array | None  # That of x, unless x is too long for one.
    taken_by_intercept: jax.Array | None  # Which entries of x are, with the same limit.
    strayed: jax.Array  # Whether stage two left the neighbourhood of stage one's answer.
    at_rest: Flag  # Whether an optimizer had stopped moving.
    as_asked: Flag  # False if the score was to be learned, but is Wilcoxon's.


def _solve(
    function: ExplicitFunction,
    method: _Method,
    max_steps: int,
    x: jax.Array,
    inputs: Inputs,
    score: Score | None,
) -> _FlatSolution:
    """Minimises the loss of `function(inputs.closed, x)` from x. A `score` of None is learned.

    The descent is not differentiated. The answer gets its derivatives in `inputs` afterwards.
    """
    x, (closed, rows) = jax.lax.stop_gradient((x, inputs))
    mode = mode_for(function, closed, x)
    model = rows.model(function, closed, mode)
    first_residuals = model.function(x)

    def target_at(pilot: jax.Array) -> _TargetScore:
        if score is not None:
            return _TargetScore(score, rows.scoring(fixed(score), first_residuals), True, None)
        plain = dataclasses.replace(rows, has_intercept=True)
        learned, as_asked, learning = _learn(plain.model(function, closed, mode), plain, pilot)
        return _TargetScore(learned, rows.scoring(learned, first_residuals), as_asked, learning)

    stages = method(model, rows.scoring(wilcoxon(), first_residuals), target_at, x, max_steps)
    used, scoring, as_asked, learning = stages.target

    # Nearness is judged by the predictions, since a model's parameters have no common unit.
    near = neighbourhood(jnp.zeros(1, x.dtype), scoring, model.spread(stages.pilot), len(x))
    distance = model.distance(scoring, stages.pilot, stages.x)[None]
    strayed = near.excludes(distance)
    x = jnp.where(near.allows(distance), stages.x, stages.pilot)

    loss = model.evaluate(scoring, model.outlier_size(x), x).loss
    level = jnp.zeros_like(loss)
    if rows.has_intercept:
        level = _loss.intercept(model.function(x), used, where=rows.where, weights=rows.weights)
    x, level = spoiled_by(x, loss), spoiled_by(level, loss)
    converged = ~strayed & jnp.isfinite(loss) & is_minimum(model, scoring, x)

    end = Minimum(x, used, converged, learning)
    cov = taken = None
    if len(x) <= MOST_WITH_ERRORS:
        linear = approximation(model, rows, end)
        cov, taken = linear.cov(), linear.taken_by_intercept
    rule = functools.partial(solution_tangents, function, mode)
    x, level, loss = with_derivative(Tangents(x, level, loss), inputs, end, rule)
    solution = Solution(x, level, loss, converged, stages.log.steps, used, _learning=learning)
    return _FlatSolution(solution, cov, taken, strayed, stages.at_rest, as_asked)


def _checked_rows(
    where: ArrayLike | None, weights: ArrayLike | None, has_intercept: bool, dtype: DTypeLike
) -> Rows:
    """The mask, which leaves out rows of weight 0 too, and the weights in `dtype`."""
    mask = None if where is None else jnp.asarray(mask_array(where))
    if weights is None:
        return Rows(mask, None, has_intercept)
    given = weight_array(weights)
    if given.ndim != 1 or (mask is not None and mask.shape != given.shape):
        raise ValueError(f"weights must be a vector like the residuals, but has {given.shape}.")
    check_weights(given, mask)
    converted = jnp.asarray(in_range_of(given, dtype), dtype)
    return Rows(rows_kept(mask, converted), converted, has_intercept)


def _why_unconverged(found: _FlatSolution, max_steps: int) -> str:
    if found.strayed:
        return STRAYED
    if found.at_rest:
        return _AT_REST
    return _OUT_OF_STEPS if found.solution.n_iter >= max_steps else _STALLED


def _announce(found: _FlatSolution, parameters: FlatParameters, max_steps: int) -> None:
    """Raises for a loss that is not finite, and warns of whatever else is not as it was asked."""
    if not jnp.isfinite(found.solution.loss):
        raise ValueError(
            "There is NaN or infinity in the residuals, their gradient or the score. A NaN input "
            "spoils the gradient even in a row that `where` masks."
        )
    if not found.solution.converged:
        warn(_why_unconverged(found, max_steps))
    if not found.as_asked:
        warn(_UNLEARNED)
    if found.taken_by_intercept is not None and np.any(found.taken_by_intercept):
        names = np.array(parameters.names())[np.asarray(found.taken_by_intercept)]
        warn(
            f"The free intercept leaves {listed(names)} unidentified: the model can shift all its "
            "predictions alike, and the loss cannot see that. Pass intercept=False to let the "
            "model set the level.",
            UserWarning,
        )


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
    intercept: bool = True,
) -> Solution:
    """Minimises `grr_loss(residual_fn(params))`: first under Wilcoxon's score, then under `score`.

    The loss ignores a constant shift, so a bias in `params` is not fitted. Add the result's
    `intercept` to the model's predictions, or pass `intercept=False`. The result has the smoothed
    derivatives of `fit`, in the weights and in whatever `residual_fn` closes over.

    Args:
        residual_fn: Maps parameters to a vector of residuals, target minus prediction.
        params: The starting point, any pytree. Leaves that are not numbers are left alone, as are
            integers that serve as indices, sizes or keys.
        score: A score, the name of one, or `"adaptive"` to learn it after stage one.
        optimizer: An optax optimizer, whose steps are halved on each plateau. Each stage starts
            it, and its schedule, afresh. For up to 100 parameters the default is damped
            Gauss-Newton and then the solver of `fit`; it is `optax.adam(1e-2)` for more.
        max_steps: The most evaluations of the loss, over both stages.
        where: A boolean mask of the residuals to use.
        weights: Sampling weights, one a residual and of any scale.
        key: A JAX random key, or None. It has no effect, since no score draws anything.
        intercept: If False, the model sets the level. The loss is then the signed-rank loss, which
            is `grr_loss` of the residuals joined with their negatives, and assumes noise that is
            symmetric about 0. For `"sign"` and `scores.quantile(tau)` it is the pinball loss, which
            assumes only that this quantile of the noise is 0.

    Returns:
        A `Solution`. Each call compiles anew: wrap it in `jax.jit` to use it repeatedly.
        Outside `jit` it warns if it has not converged, and names any parameter that the intercept
        leaves unidentified.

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
    parameters = flat_parameters(residual_fn, params)
    rows = _checked_rows(where, weights, flag("intercept", intercept), parameters.x.dtype)
    function, closed, start = flat_function(residual_fn, parameters, rows)

    method: _Method = _by_gauss_newton
    if optimizer is not None or len(start) > MOST_DENSE:
        like = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), parameters.numbers)
        method = functools.partial(_by_optimizer, optimizer, like)

    @jax.jit
    def solve(*arguments: PyTree) -> _FlatSolution:
        with control.working_on(arguments):
            return _solve(function, method, max_steps, *arguments)

    with jax.default_matmul_precision("highest"):
        found = solve(start, Inputs(closed, rows), given)

    solution = found.solution
    if not is_traced(solution):
        _announce(found, parameters, max_steps)
    cov = found.cov
    return dataclasses.replace(
        solution,
        params=parameters.merge(parameters.unravel(solution.params)),
        score=solution.score if given is None else given,
        _errors=None if cov is None else (cov, parameters.unravel(jnp.sqrt(jnp.diag(cov)))),
        _rows=rows,
    )
