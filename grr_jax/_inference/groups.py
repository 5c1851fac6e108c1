"""Taking in the labels of clusters, and what they allow to be said of each coefficient."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from grr_jax._fits.shared.data import Data
from grr_jax._inference.freedom import Freedom
from grr_jax._support.checks import is_traced
from grr_jax._support.labels import Labels, columns_of_codes, combined
from grr_jax._support.text import listed

# With fewer degrees of freedom even the t interval is rough (Tipton). Draws, and intervals that
# take one fewer than the groups, need more.
FEWEST_DF, FEWEST_DF_UNCORRECTED = 4, 10
# The leverage at which a group is alone. Beside a second absorbed factor, such as the year, even
# the only treated unit's is under 1: the other groups estimate those effects.
_ALONE, _ALONE_BESIDE_EFFECTS = 1 - 1e-6, 0.8
_MANY_GROUPS = 20


def group_codes(groups: Any, n: int, where: Any) -> Any:
    """The kept rows' groups as 0, 1, ... in the order of their labels, of shape (n, 1 or 2)."""
    codes = columns_of_codes("groups", groups, n, where)
    if codes.shape[1] > 2:
        raise ValueError(f"groups may be at most 2 columns, but has {codes.shape[1]}.")
    if not is_traced(codes) and codes.max(axis=0).min() == 0:
        raise ValueError(
            "There is only one group. Clustered errors need at least 2, and better 20."
        )
    return codes


def clusters_of(data: Data, groups: Any) -> Any:
    """The codes of the caller's groups, or else of the first absorbed factor, or None."""
    if groups is None and data.absorb is not None:
        groups = data.absorb[:, 0]
    return None if groups is None else group_codes(groups, len(data.y), data.where)


def group_labels(data: Data, codes: Any) -> tuple[Labels, ...]:
    """As the sandwich takes them: two kinds are followed by their intersection."""
    if codes is None:
        return ()
    if codes.shape[1] == 2:
        both = combined(codes, data.where)
        codes = (jnp if is_traced(both) else np).column_stack([codes, both])
    return data.labels(codes)


class Clusters:
    """Degrees of freedom under one or two kinds of group: the fewer of each kind's."""

    def __init__(self, X: np.ndarray, weights: Any, codes: np.ndarray, factors: int = 0) -> None:
        """X is less the effects of any absorbed `factors`."""
        alone = _ALONE_BESIDE_EFFECTS if factors > 1 else _ALONE
        self._kinds = [Freedom(X, weights, column, alone) for column in codes.T]
        self.own, self.count = max(k.own for k in self._kinds), int(codes.max(axis=0).min()) + 1

    def each(self, R: np.ndarray) -> np.ndarray:
        return np.min([kind.each(R) for kind in self._kinds], axis=0)

    def together(self, R: np.ndarray) -> float:
        return float(np.min([kind.together(R) for kind in self._kinds]))


def single_group_message(names: Sequence[str]) -> str | None:
    if not len(names):
        return None
    return (
        f"Clustered errors cannot be had for {listed(names)}: what is known of it comes from a "
        "single group, as with one treated unit."
    )


def few_groups_message(
    names: Sequence[str], df: np.ndarray, groups: int, fewest: int
) -> str | None:
    if not (few := np.flatnonzero(df < fewest)).size:
        return None
    cause = f"There are only {groups} groups, so"
    if groups >= _MANY_GROUPS:
        cause = f"The {groups:,} groups are so uneven in what they tell that"
    effect = "are rough" if fewest == FEWEST_DF else "may be too narrow"
    return (
        f"{cause} the intervals of {listed([names[j] for j in few.tolist()])} rest on as few as "
        f"{df[few].min():.1f} degrees of freedom, and {effect}."
    )


def group_messages(data: Data, codes: Any) -> list[str | None]:
    """What to tell a caller of the core, outside `jit`."""
    if codes is None or is_traced(codes, data.X, data.where, data.weights):
        return []
    if not getattr(data.X, "is_fully_addressable", True):
        return []
    rows = slice(None) if data.where is None else np.asarray(data.where)
    X = np.asarray(data.X) if data.absorb is None else data.within()
    weights = None if data.weights is None else np.asarray(data.weights, np.float64)[rows]
    factors = 0 if data.absorb is None else data.absorb.shape[1]
    clusters = Clusters(X[rows], weights, np.asarray(codes)[rows], factors)
    df = clusters.each(np.eye(X.shape[1] + 1)[1:])
    names = [data.column(j) for j in range(len(df))]
    return [
        single_group_message([names[j] for j in np.flatnonzero(np.isnan(df))]),
        few_groups_message(names, df, clusters.count, FEWEST_DF_UNCORRECTED),
    ]
