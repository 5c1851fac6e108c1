"""Taking in lags and times, and warning where the series is too short for them.

The caller's arguments go in, and a `Serial` correlation comes out.
"""

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._fits.shared.data import Data
from grr_jax._linear.correlation import Serial
from grr_jax._support.checks import is_traced, whole_number
from grr_jax._support.labels import Labels, codes_of, labels_of
from grr_jax._support.times import as_times
from grr_jax._support.types import Count, Unchecked, as_argument

# Windows of lags + 1 rows. They stand to serial errors as groups do to clustered ones.
_FEWEST_WINDOWS = 10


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
