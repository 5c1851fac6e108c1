"""Taking in residuals that come as a tuple or dict of vectors, each in its own units.

The blocks are joined into one vector, and so is whatever else goes by row.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._support.checks import is_traced
from grr_jax._support.types import PyTree, Unchecked


def are_blocks(residuals: PyTree) -> bool:
    """Whether a function's result is in blocks. A sequence of single numbers is one vector."""
    is_sequence = isinstance(residuals, tuple | list)
    return isinstance(residuals, Mapping) or (
        is_sequence and any(np.size(leaf) != 1 for leaf in jax.tree.leaves(residuals))
    )


def joined_residuals(residuals: PyTree, dtype: np.dtype) -> jax.Array:
    """A function's result as one vector."""

    def as_vector(block: Unchecked) -> jax.Array:
        values = jnp.asarray(block)
        if jnp.iscomplexobj(values):
            raise TypeError(
                "Complex residuals have no ranks. Stack their real and imaginary parts, as in "
                "jnp.concatenate([r.real, r.imag])."
            )
        if values.ndim == 0 or values.shape[1:] not in [(), (1,)]:
            hint = " Has a prediction of shape (n, 1) met a target of shape (n,)?"
            raise ValueError(
                "residual_fn must return a vector, or a tuple or dict of them, but its shape is "
                f"{values.shape}.{hint if values.ndim else ''}"
            )
        return values.astype(dtype).ravel()

    blocks = jax.tree.leaves(residuals) if are_blocks(residuals) else [residuals]
    return jnp.concatenate([as_vector(block) for block in blocks])


class Blocks(NamedTuple):
    """The form of a function's residuals.

    Attributes:
        structure: That of the tuple or dict.
        sizes: The blocks' lengths, in JAX's order, which for a dict is that of the sorted keys.
        in_order: Whether the function wrote them in that order too.
    """

    structure: jax.tree_util.PyTreeDef
    sizes: tuple[int, ...]
    in_order: bool

    def joined(self, name: str, values: Unchecked) -> Unchecked:
        """A value for each row, from a vector for each block; or from all of them, joined."""
        is_joined = getattr(values, "shape", ())[:1] == (sum(self.sizes),)
        if values is None or (is_joined and self.in_order):
            return values
        try:
            parts = self.structure.flatten_up_to(values)  # type: ignore[attr-defined]
        except ValueError:
            parts = []
        xp = jnp if is_traced(parts) else np
        arrays = [xp.asarray(part) for part in parts]
        if [array.shape[:1] for array in arrays] != [(size,) for size in self.sizes]:
            lengths = jax.tree.unflatten(self.structure, self.sizes)
            raise ValueError(
                f"{name} must be like the residuals: a {type(lengths).__name__} with a vector for "
                f"each block, of the lengths {lengths}."
            )
        return xp.concatenate(arrays)


def _is_in_order(tree: PyTree) -> bool:
    """Whether every dict in it has its keys sorted."""
    if isinstance(tree, Mapping):
        return list(tree) == sorted(tree) and _is_in_order(list(tree.values()))
    return not isinstance(tree, tuple | list) or all(map(_is_in_order, tree))


def blocks_of(function: Callable[[jax.Array], PyTree], x: jax.Array) -> Blocks | None:
    """Traces the function. It gives None if the residuals are one vector."""
    found: list[Blocks] = []

    def note_form(x: jax.Array) -> None:
        if are_blocks(residuals := function(x)):
            leaves, structure = jax.tree.flatten(residuals)
            found.append(Blocks(structure, tuple(map(np.size, leaves)), _is_in_order(residuals)))

    jax.eval_shape(note_form, x)
    if found and not min(found[0].sizes, default=0):
        raise ValueError("residual_fn must return at least one residual in each block.")
    return found[0] if found else None
