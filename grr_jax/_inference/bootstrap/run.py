"""`bootstrap`: taking in its arguments, and running the draws as one program.

A fit and its data, or a solution and its function, go in and become a `Linearised`. The groups
become a `Correlation`. The draws themselves are in `draws.py`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike

from grr_jax._fits.nonlinear.solution import Solution
from grr_jax._fits.shared.data import Data, check_aligned
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.bootstrap import batches
from grr_jax._inference.bootstrap.curved import curved_model
from grr_jax._inference.bootstrap.devices import free_to_move, in_batches
from grr_jax._inference.bootstrap.draws import Batch, Draws, draws_of
from grr_jax._inference.bootstrap.result import Bootstrap
from grr_jax._inference.fit_data import DataCheck, as_program_argument, data_of, linearised_on
from grr_jax._inference.groups import correlation_within, group_messages
from grr_jax._inference.solution_data import SolutionCheck, SolutionData, Solved, solution_data
from grr_jax._linear.correlation import Correlation
from grr_jax._linear.problem import Observed
from grr_jax._support.checks import is_traced, whole_number
from grr_jax._support.derivatives import without_derivative
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.nans import nan_unless
from grr_jax._support.randomness import random_key
from grr_jax._support.runtime import program
from grr_jax._support.types import PyTree, Unchecked

_LEAST_ROOM = 2048  # Draws, in the program that small data shares.
_NO_DERIVATIVE = (
    "The bootstrap has no derivative. Pass its arguments through jax.lax.stop_gradient."
)
_MOST_UNSETTLED = 0.01  # Fewer cannot move the ends of a 95% interval by much.


class Drawn(NamedTuple):
    """The draws, what they cost, and whether the data was the fit's."""

    result: Bootstrap
    effort: batches.Effort
    check: DataCheck


class _Plan(NamedTuple):
    """What a program is compiled for."""

    n_draws: int
    size_on_cpu: int  # Of a batch.
    size_elsewhere: int


def _of_batch(shared: tuple[Draws, jax.Array, jax.Array], numbers: jax.Array) -> Batch:
    """Draw b has the key `fold_in(key, b)`, so it depends on nothing but the key and b."""
    draws, key, first = shared
    return draws.batch(jax.vmap(jax.random.fold_in, (None, 0))(key, first + numbers))


def _all_draws(
    shared: tuple[Draws, jax.Array, jax.Array],
    wanted: jax.Array | None,
    plan: _Plan,
    mesh: Mesh | None,
) -> Batch:
    """The plan's draws, in batches of the size that suits the device."""

    def with_size(size: int) -> Batch:
        return in_batches(_of_batch, shared, size, n_draws=plan.n_draws, wanted=wanted, mesh=mesh)

    if plan.size_on_cpu == plan.size_elsewhere:
        return with_size(plan.size_on_cpu)
    return jax.lax.platform_dependent(
        cpu=lambda: with_size(plan.size_on_cpu), default=lambda: with_size(plan.size_elsewhere)
    )


def _as_result(found: Batch, correlation: Correlation, same_data: jax.Array) -> Bootstrap:
    """The draws, or NaN if the data or the groups were unfit for them."""
    sound = same_data & correlation.is_usable
    params = nan_unless(sound, found.params)
    groups = correlation.multiplier_groups()
    return Bootstrap(
        draws=params[:, 1:],
        intercept_draws=params[:, 0],
        converged=found.converged & sound,
        _n_groups=None if groups is None else groups.count,
    )


@functools.partial(program, static=("plan", "mesh"))
def _bootstrap(
    data: Observed,
    key: jax.Array,
    fit: Fit,
    correlation: Correlation,
    first: jax.Array,
    wanted: jax.Array | None,
    *,
    plan: _Plan,
    mesh: Mesh | None,
) -> Drawn:
    """The draws numbered from `first`. Only the first `wanted` are run, if that is given."""
    linearised, check = linearised_on(*without_derivative((data, fit), _NO_DERIVATIVE))
    found = _all_draws((draws_of(linearised, correlation), key, first), wanted, plan, mesh)
    result = _as_result(found, correlation, check.same_data)
    return Drawn(result, jax.tree.map(jnp.sum, found.effort), check)


def _bootstrap_solution(
    given: SolutionData, key: jax.Array, correlation: Correlation, plan: _Plan, mesh: Mesh | None
) -> tuple[Bootstrap, SolutionCheck]:
    """Draws that descend the real model, in the structure of its parameters."""
    function, unravel = given.function, given.parameters.unravel

    def drawn(
        solved: Solved, key: jax.Array, correlation: Correlation, *, mesh: Mesh | None
    ) -> tuple[Bootstrap, SolutionCheck]:
        solved = without_derivative(solved, _NO_DERIVATIVE)
        near, check = solved.approximated(function)
        model = curved_model(function, solved.closed, solved.rows, near.linearised)
        draws = draws_of(near.linearised, near.of_loss_rows(correlation), model)
        found = _all_draws((draws, key, jnp.int32(0)), None, plan, mesh)
        flat = _as_result(found, correlation, check.same_function)
        undetermined = jax.tree.map(jnp.bool, unravel(near.undetermined.astype(flat.draws.dtype)))
        result = dataclasses.replace(
            flat, draws=jax.vmap(unravel)(flat.draws), _undetermined=undetermined
        )
        return result, check

    arguments = free_to_move((given.solved, key, correlation), mesh)
    return program(drawn, static=("mesh",), stored=False)(*arguments, mesh=mesh)


def _plan(data: Data, n_draws: int, mesh: Mesh | None, batch_size: int | None) -> _Plan:
    """Padded data has room for a round number of draws, so that their number compiles nothing."""
    rows = (data.padded or data.X.shape)[0]
    room = n_draws if data.padded is None else max(_LEAST_ROOM, 1 << (n_draws - 1).bit_length())
    a_device = -(-n_draws // (1 if mesh is None else mesh.size))
    if batch_size is not None:
        return _Plan(room, min(batch_size, a_device), min(batch_size, a_device))
    on_cpu = batches.size_on_cpu(rows)
    elsewhere = on_cpu if data.at_once else batches.size_on_accelerator(rows, data.dtype, a_device)
    return _Plan(room, on_cpu, elsewhere)


def draw_range(
    key: jax.Array,
    fit: Fit,
    data: Data,
    correlation: Correlation,
    first: int,
    n_draws: int,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
) -> Drawn:
    """Draws first, ..., first + n_draws - 1, so that a long run can go in parts."""
    if mesh is not None:
        data = dataclasses.replace(data, padded=None, at_once=False)

    def run(*arguments: PyTree) -> Drawn:
        plan = _plan(data, n_draws, mesh, batch_size)
        return _bootstrap(*free_to_move(arguments, mesh), plan=plan, mesh=mesh)

    wanted = None if data.padded is None else np.int32(n_draws)
    arguments = key, as_program_argument(fit), correlation, np.int32(first), wanted
    drawn = data.trimmed(data.run_untrimmed(run, *arguments), draws=n_draws)
    drawn.check.raise_if_failed(data, fit)
    return drawn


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
    X: ArrayLike | Callable[[PyTree], jax.Array],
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
    compiles anew, unless under `jit`.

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
    if isinstance(fit, Solution):
        given = solution_data(fit, X, y)
        correlation = correlation_within(groups, given.data)
        plan = _plan(given.data, n_draws, mesh, batch_size)
        result, check = _bootstrap_solution(given, key, correlation, plan, mesh)
        messages = given.findings(check, correlation)
    else:
        data = data_of(fit, X, y, (key, groups))
        correlation = correlation_within(groups, data)
        result = draw_range(key, fit, data, correlation, 0, n_draws, mesh, batch_size).result
        messages = [] if is_traced(result) else group_messages(data, correlation)
    if not is_traced(result):
        for message in (*messages, unsettled_message(result)):
            warn(message)
    return result
