"""Running the draws, in chunks and across devices."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from jax.typing import ArrayLike

from grr_jax._fits.data import Data, take_data
from grr_jax._fits.result import SELECTED, Fit
from grr_jax._inference.bootstrap.draws import Sample, newton_matrix, settle
from grr_jax._inference.bootstrap.level import level_of
from grr_jax._inference.bootstrap.leverage import leverage_of
from grr_jax._inference.bootstrap.multipliers import draw_words
from grr_jax._inference.bootstrap.result import Bootstrap
from grr_jax._linear.curvature import LONGEST_STEP, in_order
from grr_jax._linear.problem import Problem, linear_problem
from grr_jax._support.checks import is_traced, random_key, whole_number
from grr_jax._support.nans import nan_unless, spoiled_by
from grr_jax._support.runtime import program
from grr_jax.ranking._order_statistics import sample_quantile, spread
from grr_jax.ranking._ranks import argsort, invert

_CHUNK_VALUES = 1 << 18  # Draws times rows in memory at once.
_CHUNK_DRAWS = (2, 50)  # A chunk waits for its slowest draw, so a larger one gains nothing.
_MOST_UNSETTLED = 0.01  # Fewer cannot move the ends of a 95% interval by much.
# The fit's own data gives back its intercept to within this share of a standard error, plus the
# rounding of a fit that was made or stored in float32.
_SAME_INTERCEPT, _FLOAT32_ROUNDING = 0.01, 4e-6


def _sample(problem: Problem, fit: Fit) -> Sample:
    design, response = problem.design, problem.response
    coef = fit.coef.astype(design.mean.dtype)
    residuals = response.values - design.columns.values @ (coef * design.columns.unit)
    order = argsort(residuals)
    resolution = response.resolution(design.to_theta(coef))
    e = in_order(residuals[order], response.count, len(coef), resolution)
    Z = (design.columns.values[order] - design.mean[None]) @ design.whitener
    scoring = fit._scoring(residuals)
    if scoring.rows is not None:
        rows = invert(order).at[scoring.rows].get(mode="fill", fill_value=len(order))
        scoring = dataclasses.replace(scoring, rows=rows, slots=scoring.slots[order])
    return Sample(Z, e, scoring)


def _in_chunks(
    of_chunk: Callable[..., Any], shared: Any, n_draws: int, chunk: int, mesh: Mesh | None
) -> Any:
    """of_chunk(shared, draw numbers), for n_draws draws. The chunks do not depend on n_draws."""
    devices = 1 if mesh is None else mesh.size
    numbers = jnp.arange(n_draws + -n_draws % (chunk * devices), dtype=jnp.int32).reshape(-1, chunk)

    def run(shared: Any, numbers: jax.Array) -> Any:
        results = jax.lax.map(functools.partial(of_chunk, shared), numbers)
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


@functools.partial(program, static=("n_draws", "mesh"))
def _bootstrap(
    X: Any,
    y: jax.Array,
    where: Any,
    key: jax.Array,
    fit: Fit,
    first: Any,
    *,
    n_draws: int,
    mesh: Any,
) -> tuple[Bootstrap, jax.Array]:
    problem = linear_problem(X, y, where)
    design, sample = problem.design, _sample(problem, fit)
    e, n, dtype = sample.e, len(y), y.dtype
    coef, intercept = fit.coef.astype(dtype), fit.intercept.astype(dtype)
    chunk = int(np.clip(_CHUNK_VALUES // n, *_CHUNK_DRAWS))
    step = jnp.minimum(fit.tau.astype(dtype), LONGEST_STEP * spread(e.ordered, e.count))
    table = fit.score._table(e.count, n, dtype)

    def of_chunk(shared: Any, numbers: jax.Array) -> tuple[jax.Array, ...]:
        key, first, sample, newton, scores, level, leverage = shared
        words = jax.vmap(lambda b: draw_words(key, first + b, n, sample.e.count))(numbers)
        shifts, settled = jax.vmap(functools.partial(settle, sample, newton, scores))(words)
        return shifts, jax.vmap(level.change)(words, shifts), settled & leverage.identified(words)

    newton, scores = newton_matrix(sample, step, chunk), sample.scoring(e.ordered)
    level, leverage = level_of(sample, fit.score._level, table), leverage_of(sample)
    shared = (key, first, sample, newton, scores, level, leverage)
    shifts, level_changes, converged = _in_chunks(of_chunk, shared, n_draws, chunk, mesh)

    # The data is the fit's own only if it gives back the fit's intercept.
    columns, response = design.columns, problem.response
    offset = response.origin - columns.origin @ coef
    gap = sample_quantile(e.ordered, e.count, level.level) + offset - intercept
    size = (
        jnp.abs(intercept)
        + jnp.abs(response.origin)
        + response.scale
        + jnp.abs(columns.origin) @ jnp.abs(coef)
    )
    allowed = _SAME_INTERCEPT * step / jnp.sqrt(e.n) + e.tie + _FLOAT32_ROUNDING * size
    usable = jnp.sum(design.whitener) + response.scale
    inputs = nan_unless(jnp.abs(gap) <= allowed, usable)

    changes = jax.vmap(design.to_coef)(shifts)
    intercepts = intercept + level_changes - changes @ (columns.origin + columns.unit * design.mean)
    draws = spoiled_by(coef[None] + changes, inputs), spoiled_by(intercepts, inputs)
    return Bootstrap(*draws, converged & jnp.isfinite(inputs)), usable


def _checked(key: Any, fit: Fit, X: ArrayLike, y: ArrayLike) -> Data:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be a result of grr.fit or grr.fit_adaptive, not {type(fit)}.")
    if fit._uncertainty is None:
        raise ValueError(SELECTED)
    data = take_data(X, y, others=(key, fit))
    rows = fit.nobs if fit._where is None else len(fit._where)
    if fit.coef.shape != data.X.shape[1:] or (not is_traced(rows) and rows != len(data.y)):
        raise ValueError(
            f"The shapes disagree: X has {data.X.shape}, but the fit was made on {rows} rows and "
            f"has coefficients of shape {fit.coef.shape}."
        )
    return take_data(data.X, data.y, fit._where, others=(key, fit))


def _free_to_move(mesh: Mesh, leaf: Any) -> Any:
    """jit refuses an array that is pinned to devices other than the mesh's."""
    pinned = isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed
    if pinned and leaf.sharding.device_set != set(mesh.devices.flat):
        return jax.device_get(leaf)
    return leaf


def draw_range(
    key: Any, fit: Fit, X: ArrayLike, y: ArrayLike, first: int, n_draws: int, mesh: Mesh | None
) -> Bootstrap:
    """Draws number first, ..., first + n_draws - 1, so that a long run can go in parts."""
    key, data = random_key(key), _checked(key, fit, X, y)

    def run(*arguments: Any, **options: Any) -> Any:
        if mesh is not None:
            arguments = jax.tree.map(functools.partial(_free_to_move, mesh), arguments)
        return _bootstrap(*arguments, **options)

    result, usable = data.run(run, key, fit, np.int32(first), n_draws=n_draws, mesh=mesh)
    data.explain(usable, fit.score)
    if not is_traced(result) and np.isnan(result.intercept_draws).all():
        known = np.isfinite(fit.intercept)
        raise ValueError("X and y are not the data of this fit." if known else fit.message)
    return result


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


def bootstrap(
    key: jax.Array,
    fit: Fit,
    X: ArrayLike,
    y: ArrayLike,
    *,
    n_draws: int = 1000,
    mesh: Mesh | None = None,
) -> Bootstrap:
    """Draws of the coefficients from the Rademacher multiplier bootstrap.

    Draw b depends only on the key and b. Draws run in chunks, so memory does not grow with their
    number. Outside `jit` it warns if more than 1% of them do not settle.

    Args:
        key: A JAX random key.
        fit: A result of `fit` or `fit_adaptive`. Its `where` mask applies here too.
        X: The predictors that it was fitted on.
        y: The response that it was fitted on.
        n_draws: The number of draws.
        mesh: Devices to spread the draws over. Each gets a copy of the data.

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
    result = draw_range(key, fit, X, y, 0, whole_number("n_draws", n_draws, 1), mesh)
    if not is_traced(result) and (message := unsettled_message(result)):
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result
