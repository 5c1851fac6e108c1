"""Running the draws, in batches and across devices."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jax.typing import ArrayLike

from grr_jax._fits.shared.data import Data, check_aligned
from grr_jax._fits.shared.result import Fit
from grr_jax._fits.shared.robust import Estimate
from grr_jax._inference.bootstrap import batches, draws
from grr_jax._inference.bootstrap.draws import Newton, Sample
from grr_jax._inference.bootstrap.level import level_of
from grr_jax._inference.bootstrap.leverage import leverage_of
from grr_jax._inference.bootstrap.result import Bootstrap
from grr_jax._inference.groups import clusters_of, group_labels, group_messages
from grr_jax._inference.rejoining import Rejoined, check_rejoined, data_of, estimate_for, rejoin
from grr_jax._linear.curvature import SortedResiduals
from grr_jax._linear.problem import Observed
from grr_jax._linear.profile import profiled
from grr_jax._linear.rows import Rows, rows_of
from grr_jax._linear.sensitivity import Sensitivity, sensitivity
from grr_jax._support.blocks import LONG
from grr_jax._support.checks import is_traced, whole_number
from grr_jax._support.derivatives import without_derivative
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax._support.randomness import random_key
from grr_jax._support.runtime import program
from grr_jax.ranking._ranks import argsort, invert
from grr_jax.scores._score import Score

_ROOM = 2048  # Draws.
_NO_DERIVATIVE = (
    "The bootstrap has no derivative. Pass its arguments through jax.lax.stop_gradient."
)
_MOST_UNSETTLED = 0.01  # Fewer cannot move the ends of a 95% interval by much.


def _sample(joined: Rejoined, score: Score, groups: Any) -> tuple[Sample, Sensitivity]:
    """The rows, and their sensitivity in units of tau."""
    design, residuals = joined.problem.design, joined.residuals
    rows = rows_of(design, residuals, joined.problem.scoring(score))
    rows = rows._replace(residuals=residuals / jnp.where(joined.step > 0, joined.step, 1))
    rows = profiled(rows, design.effects.factors if design.effects else None, groups)
    # Tied rows go by their distance from the centre, rounded so that equal ones stay in order.
    by_distance = argsort(design.squared_distances().astype(jnp.float32))
    order = by_distance[argsort(residuals[by_distance])]
    e = SortedResiduals(residuals[order], joined.problem.response.count, design.rank, joined.tie)
    codes = groups[0].codes if groups else None
    if len(order) > LONG:
        sample = Sample(rows._replace(residuals=residuals), e, order, invert(order), codes)
    else:
        weights = rows.scoring.weights
        scoring = rows.scoring if weights is None else rows.scoring.weighted(weights[order])
        rows = Rows(rows.Z(order), None, rows.residuals[order], scoring, rows.rank)
        codes = None if codes is None else codes[order]
        sample = Sample(rows._replace(residuals=e.ordered), e, None, None, codes)
    found = sensitivity(rows.narrowed())
    return sample, Sensitivity(
        *(x if x is found.bins else x.astype(residuals.dtype) for x in found)
    )


def _of_batch(shared: Any, numbers: jax.Array) -> tuple[Any, ...]:
    key, first, sample, newton, level, leverage = shared
    parts: list[Any] = [draws.begin, draws.step, draws.going, draws.settled, draws.finish]
    begin, step, going, settled, finish = (functools.partial(f, sample, newton) for f in parts)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(key, first + numbers)
    batch, effort = batches.run_out(step, going, jax.vmap(begin)(keys), len(numbers))
    shifts, mirrors, luck = jax.vmap(finish)(keys, batch)
    changes = jax.vmap(level.change)(jnp.where(batch.kept, sample.rows.weights[None], 0), shifts)
    converged = jax.vmap(settled)(batch) & leverage.identified(batch.kept)
    # A batch's effort is spread over its draws, so that each result is by draw.
    shares = [jnp.full(len(numbers), part, jnp.float32) / len(numbers) for part in effort]
    work = jnp.column_stack([*shares, (batch.steps - 1).astype(jnp.float32)])
    return mirrors[:, None] * shifts, mirrors * changes, luck, converged, work


def _in_batches(shared: Any, n_draws: int, wanted: Any, size: int, mesh: Mesh | None) -> Any:
    """If only the first `wanted` of the draws are, the batches after those are left at zero."""
    devices = 1 if mesh is None else mesh.size
    numbers = jnp.arange(n_draws + -n_draws % (size * devices), dtype=jnp.int32).reshape(-1, size)

    def run(shared: Any, numbers: jax.Array) -> Any:
        work = jax.jit(functools.partial(_of_batch, shared))  # So that it is traced once.

        def if_wanted(numbers: jax.Array) -> Any:
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(work, numbers))
            return jax.lax.cond(numbers[0] < wanted, work, lambda _: blank, numbers)

        results = jax.lax.map(work if wanted is None else if_wanted, numbers)
        if mesh is None:
            return results
        return jax.lax.all_gather(results, mesh.axis_names, tiled=True)

    if mesh is not None:
        mesh = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
        whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
        run = jax.shard_map(
            run, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
        )
    return jax.tree.map(
        lambda x: x.reshape(numbers.size, *x.shape[2:])[:n_draws], run(shared, numbers)
    )


@functools.partial(program, static=("n_draws", "mesh", "sizes"))
def _bootstrap(
    data: Observed,
    key: jax.Array,
    fit: Estimate,
    groups: Any,
    first: Any,
    wanted: Any,
    *,
    n_draws: int,
    mesh: Any,
    sizes: tuple[int, int],
) -> tuple[Any, ...]:
    """`sizes` are a batch's on a CPU and elsewhere. Last come the rounds, places and steps."""
    data, fit = without_derivative((data, fit), _NO_DERIVATIVE)
    joined = rejoin(data, fit)
    design, (sample, parts) = joined.problem.design, _sample(joined, fit.score, groups)
    dtype, step = data.y.dtype, joined.step
    # A learned score from format 1 is not quite the one that its fit minimised.
    own_pull = sample.pull(sample.rows.scoring, jnp.zeros_like(design.mean))
    tilt = jnp.where(fit.learned, own_pull, 0)
    newton = Newton(jnp.where(step > 0, step * parts.inverse_hessian, 0), parts, tilt)

    level, leverage = level_of(sample, parts.ranks, fit), leverage_of(sample, parts.leverage)
    shared = key, first, sample, newton, level, leverage
    on_cpu, elsewhere = (
        functools.partial(_in_batches, shared, n_draws, wanted, size, mesh) for size in sizes
    )
    found = (
        on_cpu()
        if len(set(sizes)) == 1
        else jax.lax.platform_dependent(cpu=on_cpu, default=elsewhere)
    )
    shifts, level_changes, luck, converged, work = found

    changes, own = jax.vmap(design.to_coef)(shifts) * fit.inflation.astype(dtype), joined.own
    changes += jnp.outer(luck, fit.noise.astype(dtype))
    n_groups = groups[0].count if groups else None
    if n_groups is not None:
        own = nan_unless(n_groups > 1, own)
    if design.effects is not None:  # They took up each group's level, so no multiplier shows it.
        level_changes = luck * fit.level_std_error.astype(dtype)
    intercepts = fit.intercept.astype(dtype) + level_changes - changes @ design.column_means
    intercepts += 0 if fit.past_median is None else fit.past_median.astype(dtype)
    drawn = spoiled_by(fit.coef.astype(dtype)[None] + changes, own), spoiled_by(intercepts, own)
    result = Bootstrap(*drawn, converged & jnp.isfinite(own), n_groups)
    return result, joined.usable, own, jnp.sum(work, axis=0)


def _free_to_move(mesh: Mesh, leaf: Any) -> Any:
    """jit refuses an array that is pinned to devices other than the mesh's."""
    pinned = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
    if pinned and leaf.sharding.device_set != set(mesh.devices.flat):
        return jax.device_get(leaf)
    return leaf


def _sizes(data: Data, n_draws: int, mesh: Mesh | None, given: int | None) -> tuple[int, int]:
    rows, each = (data.padded or data.X.shape)[0], -(-n_draws // (1 if mesh is None else mesh.size))
    if given is not None:
        return (min(given, each),) * 2
    on_cpu = batches.size_on_cpu(rows)
    return on_cpu, on_cpu if data.at_once else batches.size_on_accelerator(rows, data.dtype, each)


def draw_range(
    key: Any,
    fit: Fit,
    data: Data,
    codes: Any,
    first: int,
    n_draws: int,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
) -> tuple[Bootstrap, Any]:
    """Draws first, ..., first + n_draws - 1, so that a long run can go in parts; and their cost."""
    if codes is not None and codes.shape[1] > 1:
        raise ValueError("The bootstrap takes one kind of group. For two, leave out the draws.")

    def run(*arguments: Any, **options: Any) -> Any:
        if mesh is not None:
            arguments = jax.tree.map(functools.partial(_free_to_move, mesh), arguments)
        return _bootstrap(*arguments, **options)

    def trimmed(found: Any, n: int, p: int) -> Any:
        result, *checks = found
        slopes, intercepts = result.draws[:n_draws, :p].copy(), result.intercept_draws[:n_draws]
        return Bootstrap(slopes, intercepts, result.converged[:n_draws], result._n_groups), *checks

    data = data if mesh is None else dataclasses.replace(data, padded=None, at_once=False)
    # Padded data has room for a round number of draws too, and runs only those that are wanted.
    room = n_draws if data.padded is None else max(_ROOM, 1 << (n_draws - 1).bit_length())
    wanted = None if data.padded is None else np.int32(n_draws)
    arguments = key, estimate_for(data, fit), group_labels(data, codes), np.int32(first), wanted
    options = {"n_draws": room, "mesh": mesh, "sizes": _sizes(data, n_draws, mesh, batch_size)}
    result, *checks, work = data.run(run, *arguments, trim=trimmed, **options)
    check_rejoined(data, fit, *checks)
    return result, work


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
    fit: Fit,
    X: ArrayLike,
    y: ArrayLike,
    *,
    groups: Any = None,
    n_draws: int = 1000,
    mesh: Mesh | None = None,
    batch_size: int | None = None,
) -> Bootstrap:
    """Draws of the coefficients from the Rademacher multiplier bootstrap.

    Draw b depends only on the key and b. Draws run in batches, so memory does not grow with their
    number. They allow for noise that depends on X, and count the noise of learning a score. Outside
    `jit` it warns if more than 1% of them do not settle, or if a slope rests on few groups.

    Args:
        key: A JAX random key.
        fit: A result of `fit` or `fit_adaptive`. Its mask and weights apply here too.
        X: The predictors that it was fitted on.
        y: The response that it was fitted on.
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
    data = data_of(fit, X, y, (key, groups))
    codes = clusters_of(data, groups)
    batch_size = None if batch_size is None else whole_number("batch_size", batch_size, 1)
    result, _ = draw_range(key, fit, data, codes, 0, n_draws, mesh, batch_size)
    if not is_traced(result):
        for message in (*group_messages(data, codes), unsettled_message(result)):
            warn(message)
    return result
