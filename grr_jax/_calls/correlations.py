"""Taking in groups, lags and times as a `Correlation`, and warning where they are too few."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._calls.data import Data
from grr_jax._calls.labels import as_times, codes_of, columns_of_codes, combined, labels_of
from grr_jax._core.correlation import Clustered, Correlation, Independent, Serial, TwoWay
from grr_jax._core.effects import Labels
from grr_jax._core.freedom import DegreesOfFreedom
from grr_jax._support.checks import is_traced, whole_number
from grr_jax._support.text import listed
from grr_jax._support.types import AnyArray, Count, Unchecked, as_argument

# With fewer degrees of freedom even the t interval is rough (Tipton). Draws, and intervals that
# take one fewer than the groups, need more.
FEWEST_DF, FEWEST_DF_UNCORRECTED = 4, 10
_MANY_GROUPS = 20

# Windows of lags + 1 rows. They stand to serial errors as groups do to clustered ones.
_FEWEST_WINDOWS = 10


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


def clustered_by(codes: AnyArray, where: AnyArray | None = None) -> Clustered | TwoWay:
    """From one or two columns of codes. `where` marks the rows in use."""
    kinds = [Clustered(labels_of(column)) for column in codes.T]
    if len(kinds) == 1:
        return kinds[0]
    return TwoWay(kinds[0], kinds[1], Clustered(labels_of(combined(codes, where))))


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
            f"Errors cannot be had for {listed([names[j] for j in unknown])}: what is known "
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


def group_messages(freedom: DegreesOfFreedom, names: Mapping[int, str]) -> list[str | None]:
    """What `robust_cov` and `bootstrap` warn of. `names` are the coefficients', by their places."""
    if freedom.are_ample or not names:
        return []
    df, labels = freedom.each(np.eye(freedom.n_params)[list(names)]), list(names.values())
    return [
        single_group_message([labels[j] for j in np.flatnonzero(np.isnan(df))]),
        few_groups_message(labels, df, freedom.n_groups, FEWEST_DF_UNCORRECTED),
    ]


def check_one_kind(groups: Unchecked, lags: Unchecked, time: Unchecked) -> None:
    """Raises for a mix of these options of which one would be ignored."""
    if time is not None and lags is None:
        raise ValueError(
            "time orders the rows for lags, so pass lags too. With lags=0, only rows of one time "
            "may be correlated."
        )
    if groups is not None and lags is not None:
        raise ValueError(
            "Pass groups or lags, not both. Groups already allow any correlation within each one."
        )


def checked_lags(lags: Unchecked, periods: Count, unit: str) -> jax.Array:
    """`lags` as an integer that is under the number of periods, which are "rows" or "times"."""
    if not is_traced(periods) and int(periods) < 2:
        raise ValueError("All the rows have the same time. Errors with lags need several times.")
    if is_traced(lags) and lags.shape == () and jnp.issubdtype(lags.dtype, jnp.integer):
        return lags.astype(jnp.int32)
    lags = whole_number("lags", lags.item() if getattr(lags, "shape", None) == () else lags, 0)
    if not is_traced(periods) and lags >= int(periods):
        raise ValueError(f"lags must be less than the {periods} {unit}, but is {lags}.")
    return as_argument(np.int32(min(lags, np.iinfo(np.int32).max)))


def many_lags_message(lags: Count, periods: Count, unit: str) -> str | None:
    """The warning for a series that holds too few windows of lags + 1 periods."""
    if is_traced(lags, periods) or lags == 0 or int(periods) >= _FEWEST_WINDOWS * (int(lags) + 1):
        return None
    return f"{periods} {unit} are few for {lags} lags, so the intervals may be too narrow."


def serial_correlation(lags: Unchecked, time: Unchecked, data: Data) -> Serial:
    """Without times each row is a period, and the rows that are left out close up."""
    n = len(data.y)
    if time is not None:
        periods = labels_of(codes_of("time", as_times(time), n, data.where))
        return Serial(periods, checked_lags(lags, periods.count, "times"))
    xp = np if data.at_once else jnp
    used = xp.ones(n, bool) if data.where is None else xp.asarray(data.where)
    periods = Labels(xp.maximum(xp.cumsum(used, dtype=xp.int32) - 1, 0), n)
    return Serial(periods, checked_lags(lags, n if is_traced(data.where) else data.n_used, "rows"))
