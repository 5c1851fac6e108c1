"""Taking in the flags of censored rows.

The caller's `above` and `below` go in, as booleans or as 0 and 1. A `Censoring` comes out.
"""

import numpy as np
from jax.typing import ArrayLike

from grr_jax._support.censoring import Censoring
from grr_jax._support.checks import is_traced, real_array
from grr_jax._support.runtime import namespace
from grr_jax._support.types import AnyArray


def _flags(name: str, given: ArrayLike | None, shape: tuple[int, ...]) -> AnyArray:
    if given is None:
        return np.zeros(shape, bool)
    flags = real_array(name, given)
    if flags.shape != shape:
        hint = f" For a limit, pass y {'>=' if name == 'above' else '<='} limit." * (not flags.ndim)
        raise ValueError(
            f"{name} must hold a flag for each row, {shape}, but has {flags.shape}.{hint}"
        )
    return flags


def checked_censoring(
    above: ArrayLike | None, below: ArrayLike | None, shape: tuple[int, ...], where: AnyArray | None
) -> Censoring:
    """The flags as booleans. Those of rows outside `where` may hold anything.

    Under `jit`, a row whose flag is neither 0 nor 1 comes out as censored both ways, which
    `is_sound` then refuses.
    """
    given = {"above": _flags("above", above, shape), "below": _flags("below", below, shape)}
    if is_traced(given, where):
        first, second = given.values()
        bad = ((first != 0) & (first != 1)) | ((second != 0) & (second != 1))
        return Censoring((first == 1) | bad, (second == 1) | bad)

    used = np.broadcast_to(True if where is None else np.asarray(where), shape)
    for name, flags in given.items():
        values = np.asarray(flags)
        for place in np.argwhere(used & (values != 0) & (values != 1))[:1]:
            raise ValueError(
                f"{name} must be 1 or True for a censored row, and 0 or False for any other, but "
                f"is {values[tuple(place)]} in row {place[-1]}."
            )
    censoring = Censoring(*(used & (np.asarray(flags) == 1) for flags in given.values()))
    for place in np.argwhere(censoring.above & censoring.below)[:1]:
        raise ValueError(f"Row {place[-1]} is flagged as censored both above and below.")
    return censoring


def is_sound(censoring: Censoring, where: AnyArray | None) -> AnyArray:
    """Whether no row in use is censored both ways."""
    both = censoring.above & censoring.below
    return ~namespace(both, where).any(both if where is None else both & where)
