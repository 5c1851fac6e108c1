"""Fitting the rows in an order that their own values set.

With absorbed effects the solver stops near the minimum, at a point that depends on how its sums
were rounded, and so on the order of the rows and of the levels. A fixed score's errors hardly
notice. A learned score may be sharp enough that they do.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from grr_jax._calls.data import Data
from grr_jax._core.estimate import Estimate
from grr_jax._support.arrays import to_host
from grr_jax._support.types import as_argument


def in_own_order(data: Data, fit_of: Callable[[Data], Estimate]) -> Estimate:
    """`fit_of(data)`, with the rows sorted for it and the levels numbered as they then come.

    What goes by row in the result is in the caller's order. Under `jit` nothing is sorted.
    """
    if data.absorb is None or not data.at_once:
        return fit_of(data)
    X, y, codes = to_host((data.X, data.y, data.absorb))
    where = np.ones(len(y), bool) if data.where is None else np.asarray(data.where)
    weights = None if data.weights is None else np.asarray(data.weights)
    with np.errstate(all="ignore"):
        mix = np.einsum("ij,j->i", X, np.sqrt(np.arange(2, X.shape[1] + 2)))
    order = np.lexsort([*codes.T, *([] if weights is None else [weights]), mix, y, ~where])

    def renumbered(column: np.ndarray) -> np.ndarray:
        first_rows = np.unique(column, return_index=True)[1]
        return np.argsort(np.argsort(first_rows)).astype(np.int32)[column]

    fit = fit_of(
        dataclasses.replace(
            data,
            X=X[order],
            y=y[order],
            where=None if data.where is None else where[order],
            weights=None if weights is None else weights[order],
            absorb=np.column_stack([renumbered(column) for column in codes[order].T]),
        )
    )
    assert fit.absorbed is not None and fit.effects is not None
    absorbed = replace(fit.absorbed, codes=as_argument(np.asarray(codes)))
    return replace(fit, effects=fit.effects[np.argsort(order)], absorbed=absorbed)
