"""Bringing a `Solution` back together with its residual function, which it does not keep.

Out comes the linear fit that the solution is close to, with a check that the function is indeed
the one that was minimised: it must give back the solution's loss and intercept.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._fits.nonlinear.approximation import Approximation, Minimum, approximation
from grr_jax._fits.nonlinear.model import (
    ExplicitFunction,
    FlatParameters,
    Rows,
    flat_function,
    flat_parameters,
    mode_for,
)
from grr_jax._fits.nonlinear.solution import MOST_WITH_ERRORS, Solution
from grr_jax._fits.shared.data import Data
from grr_jax._inference.fit_data import FLOAT32_ROUNDING, SAME_INTERCEPT
from grr_jax._inference.groups import group_messages
from grr_jax._linear.collinearity import redundant_columns
from grr_jax._linear.correlation import Correlation
from grr_jax._linear.mirrors import with_mirrors
from grr_jax._support.checks import is_traced
from grr_jax._support.runtime import on_first_cpu
from grr_jax._support.types import PyTree, Unchecked

_NOT_AT_MINIMUM = "This solution did not converge, and its errors assume that it is at a minimum."


class SolutionCheck(NamedTuple):
    """What a program found of the function that came with a solution."""

    same_function: jax.Array  # Whether it gives back the solution's loss and intercept.
    columns: jax.Array  # J, for the rows of the loss.


class Solved(NamedTuple):
    """A solution, as a program takes it."""

    closed: list[PyTree]  # The values that the residual function closes over.
    rows: Rows
    end: Minimum
    intercept: jax.Array
    loss: jax.Array

    def approximated(self, function: ExplicitFunction) -> tuple[Approximation, SolutionCheck]:
        """The linear fit that it is close to, within a program."""
        x = self.end.x
        model = self.rows.model(function, self.closed, mode_for(function, self.closed, x))
        near = approximation(model, self.rows, self.end)
        fit, tangent = near.linearised, near.tangent

        residuals = model.residuals(x)
        terms = fit.scoring(model.for_ranking(residuals)) * residuals / fit.n
        size = tangent.magnitude + jnp.abs(tangent.means) @ jnp.abs(x) + jnp.abs(self.intercept)
        allowed = SAME_INTERCEPT * fit.step / jnp.sqrt(fit.n) + FLOAT32_ROUNDING * size
        same = jnp.abs(fit.params[0] - self.intercept) <= allowed
        allowed += FLOAT32_ROUNDING * jnp.sum(jnp.abs(terms))
        same &= jnp.abs(jnp.sum(terms) - self.loss) <= allowed
        return near, SolutionCheck(same, tangent.columns)


class SolutionData(NamedTuple):
    """A solution and its function, taken in.

    Attributes:
        function: The residuals, as `function(solved.closed, x)`.
        solved: The arguments of a program.
        parameters: The way between x and the user's pytree.
        data: Data with no columns, on the residuals' rows. Groups and times are read against it.
    """

    function: ExplicitFunction
    solved: Solved
    parameters: FlatParameters
    data: Data

    def findings(self, check: SolutionCheck, correlation: Correlation) -> list[str | None]:
        """What to warn of, outside `jit`. It raises if the function was not the solution's."""
        if is_traced(check):
            return []
        if not check.same_function:
            raise ValueError(
                "residual_fn does not give back this solution's loss and intercept. Pass the "
                "function that was minimised, on the same data."
            )
        unconverged = None if self.solved.end.converged else _NOT_AT_MINIMUM
        return [unconverged, *self._group_messages(np.asarray(check.columns), correlation)]

    def _group_messages(self, J: np.ndarray, correlation: Correlation) -> list[str | None]:
        """Those of a linear fit whose columns are J's, less any that the others determine."""
        if not correlation.partitions:
            return []
        rows = self.solved.rows
        where, weights = rows.in_loss(rows.where), rows.in_loss(rows.weights)
        in_use = J if where is None else J[np.asarray(where)]
        redundant = [j for j, _ in redundant_columns(in_use, float(np.finfo(J.dtype).eps))]
        kept = np.delete(np.arange(J.shape[1]), redundant)
        names = self.parameters.names()
        data = dataclasses.replace(self.data, X=J[:, kept], where=where, weights=weights)
        if not rows.has_intercept:
            correlation = with_mirrors(correlation, jnp.zeros(len(J)))
        return group_messages(data, correlation, [names[j] for j in kept])


def solution_data(
    solution: Solution, residual_fn: Callable[[PyTree], jax.Array] | Unchecked, y: Unchecked
) -> SolutionData:
    """Checks the arguments that a call took in the places of a fit, X and y."""
    if not callable(residual_fn) or y is not None:
        raise TypeError("A Solution goes with the residual_fn that was minimised, not X and y.")
    if solution._rows is None or solution.score is None:
        raise ValueError(
            "This solution was stored by a release that did not record its mask and weights. Call "
            "minimize again, starting from solution.params."
        )
    if jnp.ndim(solution.loss):
        raise ValueError("This is a batch of solutions. Use jax.vmap to take one at a time.")
    rows = solution._rows
    parameters = flat_parameters(residual_fn, solution.params)
    if len(parameters.x) > MOST_WITH_ERRORS:
        raise ValueError(
            f"Errors and draws take at most {MOST_WITH_ERRORS} parameters, and this solution has "
            f"{len(parameters.x):,}. Hold all but the last layer fixed, and minimize that."
        )
    function, closed, x = flat_function(residual_fn, parameters, rows)
    end = Minimum(x, solution.score, solution.converged, solution._learning)
    solved = Solved(closed, rows, end, solution.intercept, solution.loss)
    (n,) = jax.eval_shape(function, closed, x).shape
    data = Data(
        X=np.zeros((n, 0)),
        y=np.zeros(n),
        where=rows.where,
        weights=rows.weights,
        dtype=x.dtype,
        names=None,
        padded=None,
        at_once=on_first_cpu(solved),
    )
    return SolutionData(function, solved, parameters, data)
