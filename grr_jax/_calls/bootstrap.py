"""`bootstrap` and its result: taking in its arguments, and running the draws as one program."""

import functools
from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from grr_jax._calls.correlations import correlation_within
from grr_jax._calls.data import Data, check_aligned, data_program
from grr_jax._calls.fit_result import Fit
from grr_jax._calls.linearisation import Linearisation, taken_with_data
from grr_jax._calls.minimize import Solution
from grr_jax._calls.programs import on_host
from grr_jax._core.bootstrap.batches import Plan, all_draws, size_on_accelerator, size_on_cpu
from grr_jax._core.bootstrap.draws import Batch, DrawnModel, percentile_intervals, standard_errors
from grr_jax._core.correlation import Correlation
from grr_jax._core.estimate import t_quantile
from grr_jax._support.arrays import namespace
from grr_jax._support.checks import in_range, is_traced, whole_number
from grr_jax._support.derivatives import without_derivative
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.pickling import Stored
from grr_jax._support.randomness import random_key
from grr_jax._support.types import AnyArray, PyTree, Unchecked, hidden, pytree

_LEAST_ROOM = 2048  # Draws, in the program that small data shares.
_NO_DERIVATIVE = (
    "The bootstrap has no derivative. Pass its arguments through jax.lax.stop_gradient."
)
_MOST_UNSETTLED = 0.01  # Fewer cannot move the ends of a 95% interval by much.
T = TypeVar("T")
_all_draws = data_program(all_draws, static=("plan", "mesh"))


@pytree
class Bootstrap(Stored):
    """Bootstrap draws of a fit. All of them, settled or not, enter the intervals.

    Attributes:
        draws: The slopes, of shape `(n_draws, p)`. For a `Solution` they are a pytree like its
            `params`, with the draws along each leaf's first axis, and None where a leaf was not
            fitted.
        intercept_draws: The intercepts, of shape `(n_draws,)`.
        converged: For each draw, whether it settled. One that gave weight 0 to every row of a
            rare category has nothing to settle on, and counts as unsettled.
    """

    draws: PyTree
    intercept_draws: jax.Array
    converged: jax.Array
    # The number of groups whose rows shared a multiplier, if any did.
    _n_groups: jax.Array | None = hidden()
    # For a solution, which parameters the data does not determine. No draw moves them freely.
    _undetermined: PyTree = hidden()

    def _percentiles(self, draws: AnyArray, level: float) -> jax.Array:
        level, t = in_range("The confidence level", level, 0, 1), None
        if self._n_groups is not None:
            df = namespace(draws).asarray(self._n_groups - 1, draws.dtype)
            t = t_quantile(float(level), df[..., None])
        return percentile_intervals(draws, level, t)

    def _by_parameter(
        self, summary: Callable[[AnyArray], AnyArray], if_undetermined: float | list[float]
    ) -> PyTree:
        """The `summary` of each leaf of the draws, given to it in the shape `(..., n_draws, k)`."""
        if self._undetermined is None:
            return summary(self.draws)
        batch = self.converged.shape[:-1]

        def of_leaf(draws: AnyArray, undetermined: AnyArray) -> AnyArray:
            xp, ends = namespace(draws), np.shape(if_undetermined)
            found = summary(draws.reshape(*self.converged.shape, undetermined.size // prod(batch)))
            found = found.reshape(undetermined.shape + ends)
            unknown = xp.asarray(if_undetermined, found.dtype)
            marked = undetermined.reshape(undetermined.shape + (1,) * len(ends))
            return xp.where(marked, xp.broadcast_to(unknown, found.shape), found)

        return jax.tree.map(of_leaf, self.draws, self._undetermined)

    @property
    @on_host
    def n_unsettled(self) -> jax.Array:
        """The number of draws that did not settle."""
        return (~self.converged).sum(axis=-1)

    @property
    @on_host
    def std_error(self) -> PyTree:
        """The standard deviation of each slope's draws; infinite for an unidentified parameter."""
        return self._by_parameter(standard_errors, np.inf)

    @property
    @on_host
    def intercept_std_error(self) -> AnyArray:
        """The standard deviation of the intercept's draws."""
        return standard_errors(self.intercept_draws[..., None])[..., 0]

    @on_host
    def conf_int(self, level: float = 0.95) -> PyTree:
        """Percentile intervals for the slopes, of shape `(p, 2)`; wider for few groups.

        For a `Solution` they are a pytree like its `params`, with the two ends along a last axis.
        """
        return self._by_parameter(lambda draws: self._percentiles(draws, level), [-np.inf, np.inf])

    @on_host
    def intercept_conf_int(self, level: float = 0.95) -> jax.Array:
        """The percentile interval for the intercept, of shape `(2,)`."""
        return self._percentiles(self.intercept_draws[..., None], level)[..., 0, :]


def _plan(data: Data, n_draws: int, mesh: Mesh | None, batch_size: int | None) -> Plan:
    """Padded data has room for a round number of draws, so that their number compiles nothing."""
    rows = (data.padded_shape or data.X.shape)[0]
    room = max(_LEAST_ROOM, 1 << (n_draws - 1).bit_length()) if data.padded_shape else n_draws
    a_device = -(-n_draws // (1 if mesh is None else mesh.size))
    if batch_size is not None:
        return Plan(room, min(batch_size, a_device), min(batch_size, a_device))
    on_cpu = size_on_cpu(rows)
    elsewhere = on_cpu if data.at_once else size_on_accelerator(rows, data.dtype, a_device)
    return Plan(room, on_cpu, elsewhere)


def _free_to_move(tree: T, mesh: Mesh | None) -> T:
    """The tree, with any array that is pinned to other devices than the mesh's on the host.

    `jit` would refuse such an array.
    """
    if mesh is None:
        return tree
    devices = set(mesh.devices.flat)

    def freed(leaf: object) -> object:
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return leaf if leaf.sharding.device_set == devices else jax.device_get(leaf)
        return leaf

    return jax.tree.map(freed, tree)


def draw_range(
    key: jax.Array,
    near: Linearisation,
    correlation: Correlation,
    first: int,
    n_draws: int,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
) -> Batch:
    """Draws first, ..., first + n_draws - 1, so that a long run can go in parts."""
    data, plan = near.data, _plan(near.data, n_draws, mesh, batch_size)
    wanted = np.int32(n_draws) if data.padded_shape else None
    arguments = near.padded, correlation, near.model, key, np.int32(first), wanted
    # A user's own model must not be stored, since no name tells one from another.
    is_linear = type(near.model) is DrawnModel
    run = _all_draws if is_linear else data_program(all_draws, ("plan", "mesh"), stored=False)
    found = data.call(run, *_free_to_move(arguments, mesh), plan=plan, mesh=mesh)
    return data.fetched(found, draws=n_draws)


def as_bootstrap(found: Batch, correlation: Correlation) -> Bootstrap:
    groups = correlation.multiplier_groups()
    count = None if groups is None else namespace(found.params).asarray(groups.count)
    return Bootstrap(found.params[:, 1:], found.params[:, 0], found.converged, count)


def unsettled_message(result: Bootstrap) -> str | None:
    """What to tell the user, if more than 1% of the draws did not settle."""
    converged = np.asarray(result.converged)
    if converged.mean() >= 1 - _MOST_UNSETTLED:
        return None
    return (
        f"{np.sum(~converged)} of {converged.size} bootstrap draws did not settle, so the "
        "intervals may be too narrow. The usual causes are few rows and a rare category, for "
        "which the intervals that need no draws are better."
    )


@own_transfers
def bootstrap(
    key: jax.Array,
    fit: Fit | Solution,
    X: ArrayLike | Callable[[PyTree], PyTree],
    y: ArrayLike | None = None,
    *,
    groups: Unchecked = None,
    n_draws: int = 1000,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
) -> Bootstrap:
    """Draws of the coefficients from the Rademacher multiplier bootstrap.

    Draw b depends only on the key and b. Draws run in batches, so memory does not grow with their
    number. They allow for noise that depends on X, and count the noise of learning a score. Outside
    `jit` it warns if more than 1% of them do not settle, or if a slope rests on few groups.

    For a result of `minimize`, call `bootstrap(key, solution, residual_fn)`. Each draw then
    descends the real model, and the draws have the structure of the parameters. Each such call
    compiles anew, unless under `jit`. If its residuals come in blocks, so do the `groups`.

    Args:
        key: A JAX random key.
        fit: A result of `fit`, `fit_adaptive` or `minimize`. Its mask and weights apply here too.
        X: The predictors that it was fitted on, or the `residual_fn` that was minimised.
        y: The response that it was fitted on. A `Solution` takes none.
        groups: A label for each row, of any type; under `jit`, numbers. Rows with one label share
            a multiplier, and so may be correlated. A fit with `absorb` has its first factor by
            default.
        n_draws: The number of draws.
        mesh: Devices to spread the draws over. Each gets a copy of the data.
        batch_size: How many draws run side by side on each device. It changes none beyond rounding.
            The default suits a CPU's cache, and elsewhere fills half of the device's memory, or
            2 GiB if it reports none.

    Returns:
        A `Bootstrap`.

    Example:
        >>> X, noise = jax.random.normal(jax.random.key(0), (2, 200))
        >>> y = 2 * X + noise
        >>> grr.bootstrap(jax.random.key(1), grr.fit(X, y), X, y).conf_int(0.9).shape
        (1, 2)

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Algorithm 3.
    """
    key, n_draws = random_key(key), whole_number("n_draws", n_draws, 1)
    check_aligned(X=X, y=y, groups=groups)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    fixed = functools.partial(without_derivative, message=_NO_DERIVATIVE)
    near = taken_with_data(fit, X, y, (key, groups), fixed, at_once=mesh is None)
    correlation = correlation_within(near.by_row("groups", groups), near.data)
    found = draw_range(key, near, correlation, 0, n_draws, mesh, batch_size)
    result = as_bootstrap(found, correlation)
    if near.parameters is not None:  # A solution's draws take the structure of its parameters.
        unravel, draws = near.parameters.unravel, result.draws
        marks = unravel(near.padded.undetermined[1:].astype(draws.dtype))
        undetermined = jax.tree.map(jnp.bool, marks)
        result = replace(result, draws=jax.vmap(unravel)(draws), _undetermined=undetermined)
    if not is_traced(result):
        for message in (*near.warnings(correlation), unsettled_message(result)):
            warn(message)
    return near.data.delivered(result)
