"""The stages of a nonlinear model under an optax optimizer."""

import contextlib
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree

from grr_jax._linear.problem import Point
from grr_jax.scores._scoring import Scoring
from grr_jax.solvers._loop import Log, choose, iterate
from grr_jax.solvers._nonlinear import Model

_PATIENCE = 30  # Moves between two reviews of the progress.
_STEADY = 0.8  # With this share of them setting a record, progress is slow but no plateau.


def _looks_ahead(optimizer: Any, params: Any) -> bool:
    """Whether it needs a fast and a slow copy of the parameters."""

    def marks(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    with contextlib.suppress(Exception):  # Another kind may refuse two copies.
        state = jax.eval_shape(optimizer.init, optax.LookaheadParams.init_synced(params))
        return any(map(marks, jax.tree.leaves(state, is_leaf=marks)))
    return False


class Optimizer:
    """An optax optimizer of a pytree like `params`, which takes and gives flat vectors."""

    def __init__(self, optimizer: Any, params: Any) -> None:
        if optimizer is not None and not (
            hasattr(optimizer, "init") and hasattr(optimizer, "update")
        ):
            raise TypeError(f"optimizer must be such as optax.adam(0.01), but is {optimizer!r}.")
        self._inner = optax.with_extra_args_support(
            optax.adam(1e-2) if optimizer is None else optimizer
        )
        self._unravel, self._two_copies = ravel_pytree(params)[1], _looks_ahead(self._inner, params)

    def _params(self, x: jax.Array, lead: jax.Array) -> Any:
        if not self._two_copies:
            return self._unravel(x)
        return optax.LookaheadParams(self._unravel(x), self._unravel(x - lead))

    def init(self, x: jax.Array) -> Any:
        """Its own state, and how far the parameters are ahead of a slow copy."""
        return self._inner.init(self._params(x, jnp.zeros_like(x))), jnp.zeros_like(x)

    def _update(self, gradient: Any, inner: Any, params: Any, offered: dict[str, Any]) -> Any:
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

    def move(self, model: Model, scoring: Scoring, point: Point, state: Any) -> tuple[Any, Any]:
        (inner, lead), dtype = state, point.x.dtype

        # A line search hands its function every argument that it has no use for itself.
        def loss(tree: Any, obj_fn: Any = None, grad_fn: Any = None) -> jax.Array:
            residuals = model.residuals(ravel_pytree(tree)[0])
            return scoring(model.ranked(residuals)) @ residuals / scoring.count.astype(dtype)

        gradient = self._unravel(point.gradient)
        offered = {"value": point.loss, "grad": gradient, "value_fn": loss, "obj_fn": loss}
        offered["grad_fn"] = lambda tree, _: jax.grad(loss)(tree)
        moves, new = self._update(gradient, inner, self._params(point.x, lead), offered)
        # A loop's state must keep its types, which optax's need not.
        inner = jax.tree.map(lambda now, old: jnp.asarray(now, jax.typeof(old).dtype), new, inner)
        fast, slow = moves if self._two_copies else (moves, moves)
        if jax.tree.map(jnp.shape, fast) != jax.tree.map(jnp.shape, gradient):
            raise _refusal("its updates do not have the shapes of the parameters")
        fast, slow = (ravel_pytree(part)[0].astype(dtype) for part in (fast, slow))
        return fast, (inner, lead + fast - slow)


def _refusal(reason: str) -> TypeError:
    return TypeError(
        f"minimize cannot use this optimizer: {reason}. It is given the whole loss and its "
        "gradient. Ranks tie the rows together, so there is no gradient for each example."
    )


class _Training(NamedTuple):
    point: Point
    best: Point
    optimizer_state: Any
    damping: jax.Array
    window: jax.Array  # Since the last review: the moves, the new records, and their gain.


def optimizer_stage(
    model: Model,
    scoring: Scoring,
    optimizer: Optimizer,
    x: jax.Array,
    optimizer_state: Any,
    least_damping: Any,
    log: Log,
    max_steps: Any,
) -> tuple[jax.Array, Any, Log]:
    """An optimizer's own steps, halved on each plateau. Returns the best iterate."""
    objective = functools.partial(model.evaluate, scoring, model.huge(x))
    worthwhile = max(1e-7, 100 * float(jnp.finfo(x.dtype).eps)) * model.scale(x)

    def step(state: _Training) -> tuple[_Training, jax.Array]:
        move, optimizer_state = optimizer.move(model, scoring, state.point, state.optimizer_state)
        point = objective(state.point.x + state.damping * move, state.best)
        best = choose(point.change < 0, point, state.best)
        # An optimizer that waits, for its schedule or for more gradients, is not on a plateau.
        waits = jnp.all(move == 0) & jnp.any(state.point.gradient != 0)
        counts = jnp.stack([~waits, point.change < 0]).astype(x.dtype)
        window = state.window + jnp.append(counts, -jnp.minimum(point.change, 0))
        moves, records, gain = window
        steady = (records > _STEADY * moves) & (gain > worthwhile / 1000)
        factor = jnp.where(steady, 2.0, jnp.where(gain > worthwhile, 1.0, 0.5))
        full = moves >= _PATIENCE
        damping = jnp.where(full, jnp.minimum(factor * state.damping, 1), state.damping)
        window = jnp.where(full, 0, window)
        return _Training(point, best, optimizer_state, damping, window), point.loss

    def going(state: _Training) -> jax.Array:
        return (state.damping > least_damping) & jnp.isfinite(state.point.loss)

    start = objective(x)
    state = _Training(start, start, optimizer_state, jnp.ones((), x.dtype), jnp.zeros(3, x.dtype))
    state, log = iterate(step, going, state, log, max_steps)
    return state.best.x, state.optimizer_state, log
