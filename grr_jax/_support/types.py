"""Names for the few kinds of value that have no one class."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import jax
import numpy as np

Result = TypeVar("Result")

# An array on a device or on the host. Results hold NumPy's where JAX's x64 flag is off.
AnyArray: TypeAlias = jax.Array | np.ndarray
# Either kind, in a function that gives back the kind that it was given.
Array = TypeVar("Array", jax.Array, np.ndarray)
# A number that may be known while tracing, or only once the program runs.
Count: TypeAlias = int | jax.Array
Scalar: TypeAlias = float | jax.Array | np.ndarray
Flag: TypeAlias = bool | jax.Array
# Arrays in containers of the caller's own choosing, such as a model's parameters.
PyTree: TypeAlias = Any
# What a caller hands in before it is checked: a list, an array, a Series, a frame and so on.
Unchecked: TypeAlias = Any
# A compiled function, which takes NumPy's arrays wherever its source says `jax.Array`.
Program: TypeAlias = Callable[..., Result]


def as_argument(array: AnyArray | np.generic) -> jax.Array:
    """The array itself, typed as the program that it is passed to will see it."""
    return cast(jax.Array, array)
