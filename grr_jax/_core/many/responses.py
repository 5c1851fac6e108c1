"""Fitting or testing each column of Y: batch after batch, and the devices side by side.

X is whitened once, unless each response has a mask of its own. Only a batch is ever copied out of
Y, so the memory beyond Y and the results does not grow with their number.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from grr_jax._core.bootstrap.batches import size_on_accelerator, size_on_cpu
from grr_jax._core.conclusion import conclude
from grr_jax._core.correlation import Correlation
from grr_jax._core.derivative import differentiable, fixed
from grr_jax._core.design import Design
from grr_jax._core.estimate import Estimate
from grr_jax._core.many.solving import solve_batch
from grr_jax._core.problem import Observed, Problem, design_of
from grr_jax._core.score_test import RankTest, referred, score_statistic, without_tested
from grr_jax._support.arrays import nan_unless
from grr_jax._support.types import PyTree
from grr_jax.scores._score import Score
from grr_jax.solvers._solver import Outcome

Found = TypeVar("Found")
_READS = 256  # The residuals read for tau. More would cost more than finding the slopes does.


class Responses(NamedTuple):
    """Y and any mask of its own, of shape (n, k). In a batch, the responses come first."""

    values: jax.Array
    where: jax.Array | None


def _in_batches(of_batch: Callable[[Responses], Found], given: Responses, size: int) -> Found:
    """The last batch is moved back to fit, so a few responses may be done twice."""
    k = given.values.shape[1]
    size = min(size, k)

    def from_start(start: jax.Array) -> Found:
        sliced = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, start, size, 1).T, given)
        return of_batch(sliced)

    def joined(found: jax.Array) -> jax.Array:
        earlier = found[:-1].reshape((len(found) - 1) * size, *found.shape[2:])
        return jnp.concatenate([earlier, found[-1, -k % size :]])

    return jax.tree.map(joined, jax.lax.map(from_start, jnp.arange(0, k, size, dtype=jnp.int32)))


def _by_batch(
    of_batch: Callable[[PyTree, Responses], Found], shared: PyTree, given: Responses, p: int
) -> Found:
    """`of_batch(shared, batch)`, joined up. If Y lies on a mesh, each device takes a share."""

    def on_device(shared: PyTree, own: Responses) -> Found:
        (n, k), work = own.values.shape, jax.jit(functools.partial(of_batch, shared))
        on_cpu = size_on_cpu(n)
        elsewhere = size_on_accelerator(n * (2 + p // 4), own.values.dtype, k)
        return jax.lax.platform_dependent(
            cpu=lambda: _in_batches(work, own, on_cpu),
            default=lambda: _in_batches(work, own, elsewhere),
        )

    mesh = jax.typeof(given.values).sharding.mesh
    if mesh.size < 2 or mesh.manual_axes or given.values.shape[1] % mesh.size:
        return on_device(shared, given)
    whole, split = PartitionSpec(), PartitionSpec(mesh.axis_names)
    specs = whole, PartitionSpec(None, mesh.axis_names)
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(
        shared, given
    )


def _data_of(data: Observed, response: Responses) -> Observed:
    where = data.where if response.where is None else response.where
    return replace(data, y=response.values.astype(data.y.dtype), where=where)


def _problem_of(data: Observed, design: Design, response: Responses) -> Problem:
    """`design` is that of all the rows in use. A constant response counts as unusable."""
    own = jax.lax.stop_gradient(_data_of(data, response))
    if response.where is not None:
        values = jnp.where(response.where[:, None], design.columns.values, 0)
        design = design_of(replace(own, X=replace(design.columns, values=values)))
    y = own.response()
    return Problem(design, replace(y, scale=nan_unless(y.scale > 0, y.scale)))


def _fits(shared: tuple[Observed, Design, Score], batch: Responses) -> Estimate:
    data, design, score = shared
    problem_of = functools.partial(_problem_of, data, design)

    def concluded(response: Responses, outcome: Outcome) -> Estimate:
        problem = problem_of(response)
        fit = conclude(problem, score, outcome, reads=_READS)
        return differentiable(fit, problem, _data_of(data, response))

    return jax.vmap(concluded)(batch, solve_batch(problem_of, batch, score))


def many_fits(data: Observed, responses: Responses, score: Score) -> Estimate:
    """Each response's fit, stacked. Of `data.y`, only the dtype is read."""
    design = design_of(jax.lax.stop_gradient(data))
    return _by_batch(_fits, (data, design, fixed(score)), responses, len(design.mean))


def _tests(
    shared: tuple[Observed, Design, Score, Correlation | None], batch: Responses, n_tested: int
) -> tuple[RankTest, jax.Array]:
    data, design, score, correlation = shared
    full_of, n_kept = functools.partial(_problem_of, data, design), len(design.mean) - n_tested

    def tested(response: Responses, outcome: Outcome) -> tuple[RankTest, jax.Array]:
        full = full_of(response)
        found = score_statistic(full, n_kept, score, outcome, correlation)
        return referred(found.chi_squared, full.design, n_tested, correlation), found.converged

    outcomes = solve_batch(lambda own: without_tested(full_of(own), n_kept), batch, score)
    return jax.vmap(tested)(batch, outcomes)


def many_tests(
    data: Observed, responses: Responses, score: Score, correlation: Correlation | None, *, q: int
) -> tuple[RankTest, jax.Array]:
    """Each response's test of the last q columns; and whether its reduced fit converged."""
    data, responses, score = jax.lax.stop_gradient((data, responses, score))
    design, of_batch = design_of(data), functools.partial(_tests, n_tested=q)
    return _by_batch(of_batch, (data, design, score, correlation), responses, len(design.mean))
