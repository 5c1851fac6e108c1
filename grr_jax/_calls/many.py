"""`fit_many` and `rank_test`: taking in many responses for one design."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import jax
import numpy as np
from jax.typing import ArrayLike

from grr_jax._calls.correlations import correlation_within
from grr_jax._calls.data import Data, check_aligned, data_program, take_data
from grr_jax._calls.diagnosis import FitWarning, design_program, raise_cause
from grr_jax._calls.fit_result import Fit, as_fit
from grr_jax._core.many.responses import Responses, many_fits, many_tests
from grr_jax._core.score_test import RankTest
from grr_jax._support.arrays import namespace
from grr_jax._support.checks import can_be_read, mask_array, real_array
from grr_jax._support.guest import own_transfers, warn
from grr_jax._support.types import AnyArray, PyTree, Unchecked, as_argument
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score

_fits_program = data_program(many_fits)
_tests_program = data_program(many_tests, static=("q",))


def _take_responses(
    X: ArrayLike, Y: AnyArray, where: ArrayLike | None, others: PyTree
) -> tuple[Data, Responses]:
    """The data has a y of zeros, and keeps each row that some response uses."""
    n = len(real_array("X", X))
    if Y.ndim != 2 or len(Y) != n or not Y.shape[1]:
        raise ValueError(
            f"Y must have X's {n} rows and a column for each response, but has shape {Y.shape}."
            + " Pass its transpose." * (Y.shape[1:] == (n,))
        )
    shared, own = None if where is None else mask_array(where), None
    if shared is not None and shared.shape != (n,):
        if shared.shape != Y.shape:
            raise ValueError(f"where must have shape {(n,)} or {Y.shape}, but has {shared.shape}.")
        shared, own = shared.any(axis=1), shared
    data = take_data(X, namespace(Y).zeros(n, Y.dtype), shared, others=(Y, own, others))
    return replace(data, takes_padding=False), Responses(as_argument(Y), own)


def _masks(data: Data, given: Responses) -> AnyArray | None:
    """The entries in use, in a shape that broadcasts to Y's."""
    return data.where[:, None] if given.where is None and data.where is not None else given.where


def _report(data: Data, given: Responses, score: Score, found: AnyArray, done: AnyArray) -> None:
    """Raises or warns of the responses that are not `done`, unless they have nothing to tell."""
    if not can_be_read(given, found) or np.asarray(done).all():
        return
    unusable = np.isnan(np.asarray(found))
    if unusable.all():
        whitener = np.asarray(data.run(design_program).whitener)
        if np.isnan(whitener).any() or np.isnan(score.values(data.n_used)).any():
            raise_cause(data, score)
    Y, masks = np.asarray(given.values), _masks(data, given)
    masks = np.broadcast_to(True if masks is None else np.asarray(masks), Y.shape)
    for j in np.flatnonzero(unusable):
        gaps = masks[:, j] & ~np.isfinite(Y[:, j])
        if gaps.any() and not np.isnan(Y[masks[:, j], j]).all():
            raise ValueError(
                f"There is NaN or infinity in response {j} of Y, first in row {gaps.argmax()}. "
                "Mask such gaps with where=np.isfinite(Y)."
            )
    if failed := np.count_nonzero(~np.asarray(done) & ~unusable):
        warn(
            f"The fits of {failed:,} of the {len(found):,} responses did not converge. Pass one "
            "to grr.fit to see why.",
            FitWarning,
        )


@own_transfers
def fit_many(
    X: ArrayLike, Y: ArrayLike, score: Score | str = "wilcoxon", *, where: ArrayLike | None = None
) -> Fit:
    """Fits each column of Y on the same X, far faster than a `vmap` of `fit`.

    The slopes are within a tenth of a standard error of `fit`'s, and `converged` says where that
    holds. A response that is constant, or whose rows cannot determine the slopes, gets NaN.

    Args:
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        Y: The responses, of shape `(n, k)`. They may be sharded by response.
        score: A score, or the name of one.
        where: A boolean mask of the entries to use, of shape `(n,)` or `(n, k)`.

    Returns:
        A `Fit` whose arrays have a leading axis of k responses. Its `history` is empty.

    Example:
        >>> x = jnp.linspace(0, 1, 200)
        >>> Y = 3 * x[:, None] + jax.random.cauchy(jax.random.key(0), (200, 50))
        >>> grr.fit_many(x, Y).conf_int().shape
        (50, 1, 2)
    """
    check_aligned(X=X, Y=Y, where=where)
    score = as_score(score)
    data, responses = _take_responses(X, real_array("Y", Y), where, score)
    found = data.run(_fits_program, responses, score)
    _report(data, responses, score, found.anchor, found.converged)
    xp, masks = namespace(found.coef, data.where), _masks(data, responses)
    used = None if masks is None else xp.broadcast_to(masks, responses.values.shape).T
    fit = as_fit(found, replace(data, where=used))
    return data.delivered(replace(fit, learned=xp.zeros_like(found.converged)))


def _places(columns: Unchecked, p: int, names: tuple[Hashable, ...] | None) -> list[int]:
    """Those of the tested columns, which are given by place or by name."""
    if columns is None:
        columns = range(p)
    elif isinstance(columns, slice):
        columns = range(p)[columns]
    places = []
    for column in np.atleast_1d(np.asarray(columns, object)).tolist():
        if (
            isinstance(column, int | np.integer)
            and not isinstance(column, bool)
            and -p <= column < p
        ):
            places.append(int(column) % p)
        elif isinstance(column, str) and column in (names or ()):
            places.append(list(names or ()).index(column))
        else:
            raise ValueError(f"columns must be places or names among X's {p}, but has {column!r}.")
    if not places or len(set(places)) < len(places):
        raise ValueError("columns must name at least one column of X, and none twice.")
    return places


@own_transfers
def rank_test(
    X: ArrayLike,
    Y: ArrayLike,
    columns: int | str | Sequence[int | str] | None = None,
    score: Score | str = "wilcoxon",
    *,
    where: ArrayLike | None = None,
    groups: Unchecked = None,
) -> RankTest:
    """Tests, for each response, that some columns' slopes are 0, given the other columns.

    It is the aligned-rank test of `Results.score_test`. With one 0/1 column it is Mann and
    Whitney's test with ties, and with one factor's dummies Kruskal and Wallis's. A response that
    is constant, or whose rows cannot determine the slopes, gets NaN.

    Args:
        X: The predictors, of shape `(n, p)` or `(n,)`, with no constant column.
        Y: The responses, of shape `(n, k)` or `(n,)`. They may be sharded by response.
        columns: The places or names of those to test, or None for all. It is static under `jit`.
        score: A score, or the name of one.
        where: A boolean mask of the entries to use, of shape `(n,)` or `(n, k)`.
        groups: Labels of shape `(n,)` or `(n, 2)`. Rows that share one may be correlated.

    Returns:
        A named tuple `(statistic, pvalue, df_num, df_denom)` with an entry for each response.
        Without groups `df_denom` is infinite, and `statistic * df_num` is chi-squared.

    Example:
        >>> treated = jnp.arange(8) // 4
        >>> print(f"{grr.rank_test(treated, jnp.arange(8.0)).pvalue:.3f}")
        0.021
    """
    check_aligned(X=X, Y=Y, where=where, groups=groups)
    score, given = as_score(score), real_array("Y", Y)
    as_columns = given[:, None] if given.ndim == 1 else given
    data, responses = _take_responses(X, as_columns, where, (score, groups))
    p = data.X.shape[1]
    tested = _places(columns, p, data.names)
    order = np.array([*(j for j in range(p) if j not in tested), *tested])
    correlation = None if groups is None else correlation_within(groups, data)
    ordered = replace(data, X=data.X[:, order])
    found, converged = ordered.run(_tests_program, responses, score, correlation, q=len(tested))
    _report(data, responses, score, found.statistic, converged)
    if can_be_read(found) and np.isnan(np.asarray(found.df_denom)).all():
        warn("So few groups tell of these columns that they cannot be tested.")
    return data.delivered(jax.tree.map(lambda a: a[0], found) if given.ndim == 1 else found)
