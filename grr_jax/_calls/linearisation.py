"""Bringing a fit back together with its data, or a solution with its function.

Neither keeps those. Out comes a `Linearisation`, which holds the core's `Linearised` form as the
programs of inference take it. Errors, draws and tests then know nothing of which fit it was.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.blocks import Blocks, blocks_of
from grr_jax._calls.correlations import group_messages
from grr_jax._calls.data import Data, data_program
from grr_jax._calls.diagnosis import message_of, raise_cause
from grr_jax._calls.fit_result import Fit, data_of, estimate_of
from grr_jax._calls.minimize import Solution
from grr_jax._calls.parameters import FlatParameters, flat_function, flat_parameters
from grr_jax._core.bootstrap.draws import DrawnModel
from grr_jax._core.conclusion import linearised_on
from grr_jax._core.correlation import Correlation
from grr_jax._core.estimate import Estimate
from grr_jax._core.freedom import DegreesOfFreedom
from grr_jax._core.linearised import Linearised
from grr_jax._models.nonlinear.approximation import Minimum
from grr_jax._models.nonlinear.curved import linearised_solution
from grr_jax._models.nonlinear.stages import MOST_WITH_ERRORS
from grr_jax._support.arrays import to_host
from grr_jax._support.checks import can_be_read, is_traced
from grr_jax._support.control import compiled
from grr_jax._support.guest import transfers_allowed
from grr_jax._support.types import PyTree, Unchecked

T = TypeVar("T")
_NOT_AT_MINIMUM = "This solution did not converge, and its errors assume that it is at a minimum."
_ANOTHER_FUNCTION = (
    "residual_fn does not give back this solution's loss and intercept. Pass the function that "
    "was minimised, on the same data."
)
_linearised_on = data_program(linearised_on)


@dataclasses.dataclass(frozen=True)
class Linearisation:
    """A fit near its solution.

    Attributes:
        data: Its rows. A solution's has the shapes alone, and is never padded.
        padded: The `Linearised`, as programs take it.
        model: What its draws descend.
        parameters: For a solution, the way between its coefficients and the user's pytree.
        warning: None, or why its errors may not hold.
        blocks: None, or the form of a solution's residuals.
    """

    data: Data
    padded: Linearised
    model: DrawnModel
    parameters: FlatParameters | None = None
    warning: str | None = None
    blocks: Blocks | None = None

    def by_row(self, name: str, values: Unchecked) -> Unchecked:
        """Groups or times for all the rows, joined if they come in a solution's blocks."""
        return values if self.blocks is None else self.blocks.joined(name, values)

    def run(self, program: Callable[..., T], *others: PyTree, **options: Any) -> T:
        """The result of a `data_program` of the `Linearised`, as if nothing had been padded."""
        return self.data.fetched(self.data.call(program, self.padded, *others, **options))

    @functools.cached_property
    def on_host(self) -> Linearised:
        """The `Linearised` in NumPy's arrays, and without padding."""
        with transfers_allowed():
            return to_host(self.data.fetched(self.padded))

    def warnings(self, correlation: Correlation) -> list[str | None]:
        """What to warn of outside `jit`, as where a coefficient rests on few groups."""
        if not correlation.partitions or not can_be_read(self.padded, correlation):
            return [self.warning]
        fit, own = self.on_host, self.parameters
        labels = own.names() if own else map(self.data.column, range(len(fit.params) - 1))
        names = {j: name for j, name in enumerate(labels, 1) if not fit.undetermined[j]}
        return [self.warning, *group_messages(DegreesOfFreedom(fit, to_host(correlation)), names)]


def _bare(fit: Estimate) -> Estimate:
    """The fit without what inference does not read, so that one program serves many fits."""
    unread = "loss", "converged", "n_iter", "nobs", "history", "stage_one_steps", "strayed"
    fit = fit.with_errors(robust=None, precision_spent=None, weights_df=None)
    return replace(fit, absorbed=None, **cast(PyTree, dict.fromkeys(unread)))


def linearisation(
    data: Data, fit: Estimate, fixed: Callable[[PyTree], PyTree] = jax.lax.stop_gradient
) -> Linearisation:
    """Outside `jit`, it raises unless the data is the fit's. `fixed` stops any derivative."""
    arguments = data.observed, _bare(fit)
    near, check = data.call(
        _linearised_on, *fixed(arguments) if is_traced(arguments) else arguments
    )
    if not is_traced(check):
        check = data.fetched(check)
        if not check.usable:
            raise_cause(data, fit.score)
        if not check.same_data:
            is_sound = np.isfinite(fit.anchor)
            raise ValueError(
                "X and y are not the data of this fit." if is_sound else message_of(fit)
            )
    return Linearisation(data, near, DrawnModel())


def _of_solution(
    solution: Solution, residual_fn: Unchecked, fixed: Callable[[PyTree], PyTree]
) -> Linearisation:
    if (rows := solution._rows) is None or solution.score is None:
        raise ValueError(
            "This solution was stored by a release that did not record its mask and weights. Call "
            "minimize again, starting from solution.params."
        )
    if jnp.ndim(solution.loss):
        raise ValueError("This is a batch of solutions. Use jax.vmap to take one at a time.")
    parameters = flat_parameters(residual_fn, solution.params)
    if len(parameters.x) > MOST_WITH_ERRORS:
        raise ValueError(
            f"Errors and draws take at most {MOST_WITH_ERRORS} parameters, and this solution has "
            f"{len(parameters.x):,}. Hold all but the last layer fixed, and minimize that."
        )
    blocks = blocks_of(lambda x: residual_fn(parameters.as_given(x)), parameters.x)
    if (blocks.sizes if blocks else ()) != rows.sizes:
        raise ValueError(_ANOTHER_FUNCTION)
    function, closed, x = flat_function(residual_fn, parameters, rows)
    end = Minimum(x, solution.score, solution.converged, solution._learning)
    program = compiled(lambda *arrays: linearised_solution(function, *fixed(arrays)))
    near, model, is_same = program(closed, rows, end, solution.intercept, solution.loss)
    (n,) = jax.eval_shape(function, closed, x).shape
    blank = np.broadcast_to(0.0, (n, len(x)))
    data = Data(blank, blank[:, 0], rows.where, None, x.dtype, None, at_once=False)
    if not is_traced(near) and not is_same:
        raise ValueError(_ANOTHER_FUNCTION)
    warning = None if is_traced(near) or solution.converged else _NOT_AT_MINIMUM
    return Linearisation(data, near, model, parameters, warning, blocks)


def taken_with_data(
    fit: Fit | Solution,
    X: Unchecked,
    y: ArrayLike | None,
    others: PyTree,
    fixed: Callable[[PyTree], PyTree] = jax.lax.stop_gradient,
    at_once: bool = True,
) -> Linearisation:
    """From the arguments that a call took in the places of a fit, X and y, and its `others`.

    Without `at_once`, nothing is padded or fetched, as suits programs for a mesh.
    """
    if isinstance(fit, Fit):
        data = data_of(fit, X, y, others)
        return linearisation(
            replace(data, at_once=data.at_once and at_once), estimate_of(fit), fixed
        )
    if not isinstance(fit, Solution):
        raise TypeError(
            f"fit must be a result of grr.fit, grr.fit_adaptive or grr.minimize, not {type(fit)}."
        )
    if not callable(X) or y is not None:
        raise TypeError("A Solution goes with the residual_fn that was minimised, not X and y.")
    return _of_solution(fit, X, fixed)
