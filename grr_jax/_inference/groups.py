"""Taking in the labels of clusters."""

from typing import Any

import numpy as np

from grr_jax._support.checks import is_traced
from grr_jax._support.labels import codes_of

FEW_GROUPS = 20  # With fewer, corrected intervals still cover under 93% where sizes differ.


def group_codes(groups: Any, n: int, where: Any) -> Any:
    """The kept rows' groups as 0, 1, ... in the order of their labels."""
    codes = codes_of("groups", groups, n, where)
    if not is_traced(codes) and codes.max() == 0:
        raise ValueError(
            "There is only one group. Clustered errors need at least 2, and better 20."
        )
    return codes


def few_groups_message(codes: Any, where: Any = None, weights: Any = None) -> str | None:
    """What to tell the user, if there are few groups or a few hold most of the rows."""
    if is_traced(codes, where, weights):
        return None
    sizes = np.bincount(
        codes, np.asarray(where, float) if weights is None and where is not None else weights
    )
    if len(sizes) < FEW_GROUPS:
        found = f"There are only {len(sizes)} groups"
    elif (even := sizes.sum() ** 2 / np.sum(sizes**2)) < FEW_GROUPS / 2:
        found = f"The {len(sizes)} groups are so uneven that they count as few, about {even:.0f}"
    else:
        return None
    return f"{found}. With under {FEW_GROUPS}, clustered intervals are rough and may be too narrow."
