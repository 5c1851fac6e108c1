"""Taking in the labels of clusters, and warning where they are too few for a coefficient.

The caller's labels go in, and a `Correlation` comes out.
"""

from collections.abc import Sequence

import numpy as np

from grr_jax._fits.shared.data import Data
from grr_jax._linear.correlation import Correlation, Independent, clustered_by
from grr_jax._linear.hat import Sample
from grr_jax._support.checks import is_traced
from grr_jax._support.labels import columns_of_codes
from grr_jax._support.text import listed
from grr_jax._support.types import AnyArray, Unchecked

# With fewer degrees of freedom even the t interval is rough (Tipton). Draws, and intervals that
# take one fewer than the groups, need more.
FEWEST_DF, FEWEST_DF_UNCORRECTED = 4, 10
_MANY_GROUPS = 20


def group_codes(groups: Unchecked, n: int, where: AnyArray | None) -> AnyArray:
    """The kept rows' groups as 0, 1, ... in the order of their labels, of shape (n, 1 or 2)."""
    codes = columns_of_codes("groups", groups, n, where)
    if codes.shape[1] > 2:
        raise ValueError(f"groups may be at most 2 columns, but has {codes.shape[1]}.")
    if not is_traced(codes) and codes.max(axis=0).min() == 0:
        raise ValueError(
            "There is only one group. Clustered errors need at least 2, and better 20."
        )
    return codes


def correlation_within(groups: Unchecked, data: Data) -> Correlation:
    """Clusters by the caller's groups, or else by the first absorbed factor, or else not at all."""
    if groups is None and data.absorb is not None:
        groups = data.absorb[:, 0]
    if groups is None:
        return Independent()
    return clustered_by(group_codes(groups, len(data.y), data.where), data.where)


def single_group_message(names: Sequence[str]) -> str | None:
    """The warning for these coefficients, if there are any, whose degrees of freedom are NaN."""
    if not len(names):
        return None
    return (
        f"Clustered errors cannot be had for {listed(names)}: what is known of it comes from a "
        "single group, as with one treated unit."
    )


def few_rows_messages(names: Sequence[str], df: np.ndarray) -> list[str]:
    """The same two warnings for independent rows, each of which is a group of one."""
    unknown, few = np.flatnonzero(np.isnan(df)).tolist(), np.flatnonzero(df < FEWEST_DF).tolist()
    messages = []
    if unknown:
        messages.append(
            f"Robust errors cannot be had for {listed([names[j] for j in unknown])}: what is known "
            "of it comes from a single row, as with a category that has only one."
        )
    if few:
        messages.append(
            f"A few rows, by their weight or their place in X, hold most of what is known of "
            f"{listed([names[j] for j in few])}. So the intervals rest on as few as "
            f"{df[few].min():.1f} degrees of freedom, and are rough."
        )
    return messages


def few_groups_message(
    names: Sequence[str], df: np.ndarray, groups: int, fewest: int
) -> str | None:
    """The warning for the coefficients, if any, whose degrees of freedom are under `fewest`."""
    few = np.flatnonzero(df < fewest)
    if not few.size:
        return None
    cause = f"There are only {groups} groups, so"
    if groups >= _MANY_GROUPS:
        cause = f"The {groups:,} groups are so uneven in what they tell that"
    effect = "are rough" if fewest == FEWEST_DF else "may be too narrow"
    return (
        f"{cause} the intervals of {listed([names[j] for j in few.tolist()])} rest on as few as "
        f"{df[few].min():.1f} degrees of freedom, and {effect}."
    )


def group_messages(
    data: Data, correlation: Correlation, labels: Sequence[str] = ()
) -> list[str | None]:
    """What `robust_cov` and `bootstrap` warn of, where the data can be looked at."""
    if not correlation.partitions or is_traced(correlation, data.X, data.where, data.weights):
        return []
    if not getattr(data.X, "is_fully_addressable", True):
        return []
    rows = slice(None) if data.where is None else np.asarray(data.where)
    sample = Sample(
        X=np.asarray(data.X if data.absorb is None else data.within().columns)[rows],
        weights=None if data.weights is None else np.asarray(data.weights, np.float64)[rows],
        factors=() if data.absorb is None else list(np.asarray(data.absorb)[rows].T),
    )
    freedom = correlation.degrees_of_freedom(sample, rows)
    if freedom.are_ample:
        return []
    df = freedom.each(np.eye(sample.X.shape[1] + 1)[1:])
    names = list(labels) or [data.column(j) for j in range(len(df))]
    return [
        single_group_message([names[j] for j in np.flatnonzero(np.isnan(df))]),
        few_groups_message(names, df, freedom.n_groups, FEWEST_DF_UNCORRECTED),
    ]
