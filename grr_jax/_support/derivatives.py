"""Giving a result a derivative that was not traced through it, or saying that it has none."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from grr_jax._support.control import varying_like, working_on
from grr_jax._support.types import PyTree
from grr_jax._support.unstable import is_symbolic_zero

T = TypeVar("T")


def _given(tangents: Any) -> Any:
    """With None for what is not being differentiated."""

    def is_zero(tangent: Any) -> bool:
        return is_symbolic_zero(tangent) or tangent.dtype == jax.dtypes.float0

    return jax.tree.map(lambda tangent: None if is_zero(tangent) else tangent, tangents)


def partial_jvp(function: Callable[..., T], primals: PyTree, tangents: PyTree) -> tuple[T, T]:
    """`jax.jvp` in those leaves alone whose tangent is neither None nor a symbolic zero."""
    leaves = jax.tree.leaves(primals)
    structure: Any = jax.tree.structure(primals)
    moving = {
        i: tangent
        for i, tangent in enumerate(structure.flatten_up_to(tangents))
        if tangent is not None and not is_symbolic_zero(tangent)
    }

    def of_moving(changed: dict[int, jax.Array]) -> T:
        return function(*structure.unflatten([changed.get(i, x) for i, x in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def without_derivative(value: T, message: str, inputs: Any = ()) -> T:
    """`value`. Differentiating it, or `inputs`, raises `message`."""

    def rule(primals: Any, tangents: Any) -> Any:
        if jax.tree.leaves(_given(tangents)):
            raise TypeError(message)
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda value, _: value)
    identity.defjvp(rule, symbolic_zeros=True)
    return identity(value, inputs)


def with_derivative(value: T, inputs: Any, held: Any, rule: Callable[[Any, Any, Any], T]) -> T:
    """`value`, whose tangent is rule(held, inputs, the inputs' tangents, None where zero)."""

    def both(primals: Any, tangents: Any) -> tuple[T, T]:
        _, inputs, held = primals
        message = "A fit has first derivatives only. Its smoothed rule has no second one."
        held, inputs = without_derivative((held, inputs), message)
        with jax.default_matmul_precision("highest"), working_on(primals):
            return identity(*primals), varying_like(
                rule(held, inputs, _given(tangents[1])), primals
            )

    identity = jax.custom_jvp(lambda value, *_: value)
    identity.defjvp(both, symbolic_zeros=True)
    return identity(varying_like(value, inputs, held), inputs, held)
