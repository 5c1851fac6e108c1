"""The plots that `grr_jax.plots` lists, and a page of several.

Those of a `Fit` need no pandas, so nothing here imports `analysis`: `Results` answers for it.
"""

from typing import Any

from grr_jax import Results
from grr_jax._tables.plots.canvas import MAX_TERMS, new_figure
from grr_jax._tables.plots.estimates import (
    HEIGHT,
    coefficients,
    convergence,
    draw_quantiles,
    panel_rows,
    score,
)
from grr_jax._tables.plots.rows import residuals


def page(result: Results, level: float, by_quantile: Any) -> Any:
    """`by_quantile` is None, or a table from `Results.quantiles`."""
    has_residuals = not result._model.is_censored
    heights = [max(3.8, 1.2 + 0.24 * min(result.df_model, MAX_TERMS))]
    heights += [3.8] if has_residuals else []
    heights += [] if by_quantile is None else [HEIGHT * panel_rows(result) + 0.6]
    figure = new_figure(14, sum(heights))
    upper, *lower = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    left, middle, right = upper.subplots(1, 3, width_ratios=[1.3, 1, 1])
    coefficients(result, level=level, standardize=True, ax=left)
    score(result, ax=middle)
    convergence(result, ax=right)
    if has_residuals:
        residuals(result, axes=lower[0].subplots(1, 3))
    if by_quantile is not None:
        draw_quantiles(result, by_quantile, level, lower[-1])
    return figure
