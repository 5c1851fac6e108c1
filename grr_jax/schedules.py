"""The step sizes of the two stages, as optax schedules."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from grr_jax._support.checks import in_range, whole_number
from grr_jax._support.guest import own_transfers

__all__ = ["decaying", "two_stage"]


def decaying(init_value: ArrayLike, power: float = 2 / 3) -> Callable[[ArrayLike], jax.Array]:
    """Stage one's step size, init_value * (count + 1) ** -power.

    Args:
        init_value: The value at count 0.
        power: The rate of decay. Convergence is proved for powers in (1/2, 1).

    Returns:
        An optax schedule.

    Example:
        >>> print(grr.schedules.decaying(2.0)(7).round(2))
        0.5

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 3.1.
    """
    power = in_range("power", power, 0, float("inf"), with_low=True)

    @own_transfers
    def schedule(count: ArrayLike) -> jax.Array:
        dtype = jnp.result_type(init_value, float)
        return jnp.asarray(init_value, dtype) * (jnp.asarray(count, dtype) + 1) ** -power

    return schedule


def two_stage(
    init_value: ArrayLike,
    decay_steps: int,
    power: float = 2 / 3,
    constant_value: ArrayLike | None = None,
) -> Callable[[ArrayLike], jax.Array]:
    """`decaying` for `decay_steps` steps, and constant from then on.

    By step 1,000 the rate is 1% of `init_value`, so start Adam higher than usual, near 0.1.

    Args:
        init_value: The value at count 0.
        decay_steps: The length of stage one.
        power: The rate of decay in stage one.
        constant_value: Stage two's step size. The default is stage one's last.

    Returns:
        An optax schedule.

    Example:
        >>> schedule = grr.schedules.two_stage(1.0, decay_steps=8)
        >>> print(schedule(0), schedule(7).round(2), schedule(100).round(2))
        1.0 0.25 0.25

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Sections 3.2 and 5.2.
    """
    whole_number("decay_steps", decay_steps, 0)
    stage_one = decaying(init_value, power)

    @own_transfers
    def schedule(count: ArrayLike) -> jax.Array:
        early = stage_one(count)
        late = stage_one(max(decay_steps - 1, 0)) if constant_value is None else constant_value
        return jnp.where(jnp.asarray(count) < decay_steps, early, jnp.asarray(late, early.dtype))

    return schedule
