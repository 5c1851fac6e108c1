"""The user's residual function, as a function of one vector, and the rows that it is fitted on.

A function of a pytree goes in. Out comes r(closed, x), for the flattened parameters x and the
values that the function closed over. Without an intercept the rows are mirrored: see
`scores/_signed.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from grr_jax._fits.nonlinear.parameters import split
from grr_jax._support import control, unstable
from grr_jax._support.pytree import STATIC, pytree
from grr_jax._support.types import PyTree
from grr_jax._support.weights import normalised
from grr_jax.scores._score import Score
from grr_jax.scores._scoring import Scoring, scoring_of
from grr_jax.scores._signed import mirrored, signed_scoring
from grr_jax.solvers._modes import Mode, first_mode, forward, reverse_by_rows, reverse_twice
from grr_jax.solvers._nonlinear import ResidualModel

# The residuals, as a function of the values that the user's function closed over, and of x.
ExplicitFunction = Callable[[list[PyTree], jax.Array], jax.Array]


@pytree
class Rows:
    """How the residuals enter the loss.

    Attributes:
        where: None, or the rows to use. It leaves out those of weight 0.
        weights: None, or the weights as they were given.
        has_intercept: If not, the loss is that of the rows and their mirror images.
    """

    where: jax.Array | None
    weights: jax.Array | None
    has_intercept: bool = dataclasses.field(metadata=STATIC)

    def in_loss(self, values: jax.Array | None) -> jax.Array | None:
        """A value for each row of the loss, from one for each residual. A mirror has its row's."""
        return values if values is None or self.has_intercept else jnp.tile(values, 2)

    def model(
        self, function: ExplicitFunction, closed: list[PyTree], mode: Mode = forward
    ) -> ResidualModel:
        """The rows of the loss, as a function of the parameters. A Jacobian needs `mode_for`."""

        def of_params(x: jax.Array) -> jax.Array:
            residuals = function(closed, x)
            return residuals if self.has_intercept else mirrored(residuals)

        return ResidualModel(of_params, self.in_loss(self.where), mode)

    def scoring(self, score: Score, like: jax.Array) -> Scoring:
        """The score at the rows of the loss, of which `like` is a vector."""
        where = self.in_loss(self.where)
        count = len(like) if where is None else jnp.sum(where, dtype=jnp.int32)
        weights = normalised(self.in_loss(self.weights), where, like.dtype)
        return (scoring_of if self.has_intercept else signed_scoring)(score, count, like, weights)


def mode_for(function: ExplicitFunction, closed: list[PyTree], x: jax.Array) -> Mode:
    """The cheapest way in which JAX can differentiate the function along a direction."""
    of_params = functools.partial(function, closed)
    return first_mode(of_params, x, forward, reverse_twice) or reverse_by_rows


class FlatParameters(NamedTuple):
    """A pytree of parameters as a vector, and the ways back."""

    x: jax.Array
    numbers: PyTree  # The pytree, with None in the leaves that are not fitted.
    unravel: Callable[[jax.Array], PyTree]  # From a vector like x to a pytree like `numbers`.
    merge: Callable[[PyTree], PyTree]  # Puts the other leaves back into that.

    def names(self) -> list[str]:
        """How the user would write each entry of x, as in params['rates'][1]."""
        return [
            f"params{jax.tree_util.keystr(path)}{list(index) if index else ''}"
            for path, leaf in jax.tree.leaves_with_path(self.numbers)
            for index in np.ndindex(leaf.shape)
        ]


def flat_parameters(residual_fn: Callable[[PyTree], jax.Array], params: PyTree) -> FlatParameters:
    """The numbers in `params` that are to be fitted."""
    numbers, merge = split(params, residual_fn)
    x, unravel = ravel_pytree(numbers)
    if x.size == 0:
        raise ValueError("params holds no numbers to fit.")
    return FlatParameters(x, numbers, unravel, merge)


class FlatFunction(NamedTuple):
    """The user's function, ready for a program: `function(closed, x)` is the residuals at x."""

    function: ExplicitFunction
    closed: list[PyTree]
    x: jax.Array


def flat_function(
    residual_fn: Callable[[PyTree], jax.Array], parameters: FlatParameters, rows: Rows
) -> FlatFunction:
    """Traces the function, and checks that it gives a vector with an entry for each of the rows."""

    def of_vector(x: jax.Array) -> jax.Array:
        residuals = jnp.asarray(residual_fn(parameters.merge(parameters.unravel(x))), x.dtype)
        residuals = residuals[:, 0] if residuals.shape[1:] == (1,) else residuals
        if residuals.ndim != 1 or (rows.where is not None and rows.where.shape != residuals.shape):
            raise ValueError(
                f"residual_fn must return a vector, as long as `where` and `weights`, but its "
                f"shape is {residuals.shape}. Has a prediction of shape (n, 1) met a target of "
                "shape (n,)?"
            )
        return residuals

    with jax.default_matmul_precision("highest"):
        converted, closed = unstable.explicit(of_vector, parameters.x)
        x = control.varying_like(parameters.x, closed, rows)
        if x is not parameters.x:  # Inside `shard_map`, where each shard has its own solution.
            converted, closed = unstable.explicit(of_vector, x)
    return FlatFunction(lambda closed, x: converted(x, *closed), closed, x)
