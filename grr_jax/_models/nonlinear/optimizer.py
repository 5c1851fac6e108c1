"""A stage of a nonlinear model under an optax optimizer.

A model, its scores, an optimizer and a start go in, and the iterate of least loss comes out:

    x <- x + step_factor * (the optimizer's update for the sub-gradient g(x)).

The factor starts at 1 and is halved on each plateau, since steps of a fixed size never settle on a
kink. It doubles again, up to 1, while most steps reach a new lowest loss, which is called a record.
The stage ends once the factor is small, or once the optimizer has come to rest, as when its
schedule has decayed to 0.
"""

import contextlib
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from grr_jax._core.loss import Scoring
from grr_jax._core.problem import Point
from grr_jax._models.nonlinear.gauss_newton import Reached, ResidualModel, Stage
from grr_jax._support.control import choose
from grr_jax._support.types import Count, PyTree
from grr_jax.solvers._loop import Log, iterate

# The two stages end when plateaus have cut their steps to these shares of their size.
_LAST_FACTORS = (2**-3, 2**-8)
_MOVES_PER_REVIEW = 30  # After this many, the step factor is doubled, kept or halved.
# A gain since the last review is worthwhile past this share of the residuals' spread, or past so
# many roundings of it if that is more.
_WORTHWHILE = 1e-7
_ROUNDINGS = 100
# Progress is slow but steady, and so no plateau, if this share of the moves set a record and they
# gained this share of what is worthwhile.
_STEADY_RECORDS = 0.8
_STEADY_GAIN = 1e-3


def _looks_ahead(optimizer: optax.GradientTransformation, params: PyTree) -> bool:
    """Whether it holds an `optax.lookahead`, which needs a fast and a slow copy of the params."""

    def is_lookahead(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    with contextlib.suppress(Exception):  # Another kind may refuse two copies.
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(params))
        return any(map(is_lookahead, jax.tree.leaves(state, is_leaf=is_lookahead)))
    return False


def _refusal(reason: str) -> TypeError:
    """The error for an optimizer that cannot work from the whole loss and its gradient."""
    return TypeError(
        f"minimize cannot use this optimizer: {reason}. It is given the whole loss and its "
        "gradient. Ranks tie the rows together, so there is no gradient for each example."
    )


class FlatOptimizerState(NamedTuple):
    """What a `FlatOptimizer` carries from one move to the next."""

    inner: optax.OptState  # That of the optax optimizer.
    lead: jax.Array  # Lookahead's fast steps less its slow ones, before `step_factor`; or else 0.


class FlatOptimizer:
    """An optax optimizer of a pytree like `params`, which takes and gives flat vectors.

    None stands for `optax.adam(1e-2)`.
    """

    def __init__(self, optimizer: optax.GradientTransformation | None, params: PyTree) -> None:
        if optimizer is None:
            optimizer = optax.adam(1e-2)
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(f"optimizer must be such as optax.adam(0.01), but is {optimizer!r}.")
        self._inner = optax.with_extra_args_support(optimizer)
        _, self._unravel = ravel_pytree(params)
        self._two_copies = _looks_ahead(self._inner, params)

    def _params(self, x: jax.Array, lead: jax.Array) -> PyTree:
        """x in the form that the optax optimizer takes."""
        if not self._two_copies:
            return self._unravel(x)
        return optax.LookaheadParams(self._unravel(x), self._unravel(x - lead))

    def init(self, x: jax.Array) -> FlatOptimizerState:
        """The state before the first move from x."""
        lead = jnp.zeros_like(x)
        return FlatOptimizerState(self._inner.init(self._params(x, lead)), lead)

    def _update(
        self, gradient: PyTree, inner: optax.OptState, params: PyTree, offered: dict[str, object]
    ) -> tuple[PyTree, optax.OptState]:
        """The optimizer's update, given the most of the offered arguments that it accepts.

        optax has no way to ask which it needs, and some refuse any that they do not.
        """
        reasons = []
        for count in range(len(offered), -1, -1):
            for extras in itertools.combinations(offered.items(), count):
                try:
                    return self._inner.update(gradient, inner, params, **dict(extras))
                except (TypeError, ValueError, IndexError) as error:
                    reasons.append(error)
        raise _refusal(f"its update raises {reasons[0]!r}") from reasons[0]

    def move(
        self, model: ResidualModel, scoring: Scoring, point: Point, state: FlatOptimizerState
    ) -> tuple[jax.Array, FlatOptimizerState]:
        """What the optimizer would add to `point.x`, and its next state."""
        dtype = point.x.dtype

        # A line search hands its function every argument that it has no use for itself.
        def loss(tree: PyTree, obj_fn: object = None, grad_fn: object = None) -> jax.Array:
            residuals = model.residuals(ravel_pytree(tree)[0])
            return scoring(model.for_ranking(residuals)) @ residuals / scoring.count.astype(dtype)

        gradient = self._unravel(point.gradient)
        offered = {
            "value": point.loss,
            "grad": gradient,
            "value_fn": loss,
            "obj_fn": loss,
            "grad_fn": lambda tree, _: jax.grad(loss)(tree),
        }
        params = self._params(point.x, state.lead)
        updates, inner = self._update(gradient, state.inner, params, offered)
        # A loop's state must keep its types, which optax's need not.
        inner = jax.tree.map(
            lambda new, old: jnp.asarray(new, jax.typeof(old).dtype), inner, state.inner
        )
        fast, slow = updates if self._two_copies else (updates, updates)
        if jax.tree.map(jnp.shape, fast) != jax.tree.map(jnp.shape, gradient):
            raise _refusal("its updates do not have the shapes of the parameters")
        fast, slow = (ravel_pytree(part)[0].astype(dtype) for part in (fast, slow))
        return fast, FlatOptimizerState(inner, state.lead + fast - slow)


class _SinceReview(NamedTuple):
    """The progress since the step factor was last reviewed."""

    moves: jax.Array  # Steps, apart from those in which the optimizer only waited.
    records: jax.Array  # Steps that lowered the least loss.
    gain: jax.Array  # By how much they lowered it.


class _OptimizerProgress(NamedTuple):
    """The state of a stage."""

    point: Point
    best: Point  # The iterate of least loss so far.
    optimizer_state: FlatOptimizerState
    step_factor: jax.Array
    recent: _SinceReview
    steps: jax.Array
    last_move: jax.Array  # The number of the last step in which the optimizer did not wait.

    @property
    def at_rest(self) -> jax.Array:
        """Whether it has waited for longer than all its steps before.

        No optimizer says whether it will move again. One that gathers gradients waits no longer
        between moves than it did for the first.
        """
        return self.steps - self.last_move > jnp.maximum(self.last_move, _MOVES_PER_REVIEW)


def _stage(
    optimizer: FlatOptimizer,
    last_factor: float,
    model: ResidualModel,
    scoring: Scoring,
    x: jax.Array,
    log: Log,
    max_steps: Count,
) -> Reached:
    """Takes the optimizer's steps from x, until plateaus have cut them to `last_factor`.

    The optimizer starts afresh, and so does any schedule in it.
    """
    objective = functools.partial(model.evaluate, scoring, model.outlier_size(x))
    worthwhile = max(_WORTHWHILE, _ROUNDINGS * float(jnp.finfo(x.dtype).eps)) * model.spread(x)
    zero = jnp.zeros((), x.dtype)
    nothing_yet = _SinceReview(zero, zero, zero)

    def reviewed(step_factor: jax.Array, recent: _SinceReview) -> jax.Array:
        """The factor: doubled up to 1 if progress is steady, kept if worthwhile, or else halved."""
        steady = recent.records > _STEADY_RECORDS * recent.moves
        steady &= recent.gain > _STEADY_GAIN * worthwhile
        change = jnp.where(steady, 2.0, jnp.where(recent.gain > worthwhile, 1.0, 0.5))
        return jnp.minimum(change * step_factor, 1)

    def step(state: _OptimizerProgress) -> tuple[_OptimizerProgress, jax.Array]:
        move, optimizer_state = optimizer.move(model, scoring, state.point, state.optimizer_state)
        point = objective(state.point.x + state.step_factor * move, state.best)
        is_record = point.change < 0
        # An optimizer that waits, for its schedule or for more gradients, is not on a plateau.
        waits = jnp.all(move == 0) & jnp.any(state.point.gradient != 0)
        recent = _SinceReview(
            moves=state.recent.moves + (~waits).astype(x.dtype),
            records=state.recent.records + is_record.astype(x.dtype),
            gain=state.recent.gain - jnp.minimum(point.change, 0),
        )
        due = recent.moves >= _MOVES_PER_REVIEW
        after = _OptimizerProgress(
            point=point,
            best=choose(is_record, point, state.best),
            optimizer_state=optimizer_state,
            step_factor=jnp.where(due, reviewed(state.step_factor, recent), state.step_factor),
            recent=choose(due, nothing_yet, recent),
            steps=state.steps + 1,
            last_move=jnp.where(waits, state.last_move, state.steps + 1),
        )
        return after, point.loss

    def going(state: _OptimizerProgress) -> jax.Array:
        has_ended = state.at_rest & (state.last_move > 0)  # Before its first move it may warm up.
        return (state.step_factor > last_factor) & jnp.isfinite(state.point.loss) & ~has_ended

    start = objective(x)
    first = _OptimizerProgress(
        point=start,
        best=start,
        optimizer_state=optimizer.init(x),
        step_factor=zero + 1,
        recent=nothing_yet,
        steps=jnp.int32(0),
        last_move=jnp.int32(0),
    )
    last, log = iterate(step, going, first, log, max_steps)
    return Reached(last.best.x, log, last.at_rest)


def optimizer_stages(optimizer: optax.GradientTransformation | None, params: PyTree) -> list[Stage]:
    """Both stages under one optimizer, which sees x as a pytree like `params`."""
    flat = FlatOptimizer(optimizer, params)
    return [functools.partial(_stage, flat, factor) for factor in _LAST_FACTORS]
