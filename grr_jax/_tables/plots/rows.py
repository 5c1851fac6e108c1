"""Plots of the rows' residuals."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from grr_jax._tables.analysis.results import Results
from grr_jax._tables.analysis.set_aside import screened
from grr_jax._tables.plots.canvas import MAX_POINTS, compress_outliers, new_figure, ready_axes


def residuals(result: Results, *, axes: Any = None) -> Any:
    """Studentised residuals against fitted values, normal quantiles and leverage, on 3 `axes`.

    For a resistant fit the first two show the rows kept, and the third is that of `outliers`.
    """
    if not isinstance(result, Results):
        raise TypeError("Residual plots need the Results of regress, which hold their data.")
    result._fitted.refuse_if_censored("This plot")
    axes = new_figure(12, 3.8).subplots(1, 3) if axes is None else axes
    by_row = result.resid_studentized, result.leverage, result.fittedvalues
    z, leverage, fitted = (values.to_numpy()[result._fitted.kept] for values in by_row)
    order, n = np.argsort(z), len(z)
    quantiles = np.empty(n)
    quantiles[order] = ndtri((np.arange(n) + 0.5) / n)
    # Thinning a large sample keeps its extremes, which are what these plots are for.
    shown = np.unique(
        np.r_[order[:: 1 + n // MAX_POINTS], order[:200], order[-200:], np.argsort(leverage)[-200:]]
    )
    panels = (
        (fitted, "fitted value", "Residuals and fit"),
        (quantiles, "normal quantile", "Residuals and the normal law"),
        (leverage, "leverage", "Residuals and leverage"),
    )
    style = {"s": 16, "alpha": 0.8} if n < 1000 else {"s": 5, "alpha": 0.3}
    for ax, (x, name, title) in zip(map(ready_axes, axes), panels, strict=True):
        if x is leverage and result._aside is not None:
            return outliers(result, ax=ax)
        ax.scatter(x[shown], z[shown], linewidths=0, rasterized=True, **style)
        if x is quantiles:
            ax.plot(*[[x.min(), x.max()]] * 2, color="0.4", linewidth=0.8)
        else:
            ax.axhline(0, color="0.4", linewidth=0.8)
        ax.set(xlabel=name, ylabel="residual, in standard deviations", title=title)
        compress_outliers(ax, z)
    return axes[0].figure


def outliers(result: Results, *, ax: Any = None) -> Any:
    """Studentised residuals against robust distance in X, marking what a resistant fit sets aside.

    Past the dashed line a row is far out. For a plain fit, it marks the rows that would go.
    """
    if not isinstance(result, Results):
        raise TypeError("This plot needs the Results of regress, which hold their data.")
    result._fitted.refuse_if_censored("This plot")
    model, aside = result._fitted.whole, result._aside
    kept, distances, _ = screened(model.X, model.y) if aside is None else aside[1:4]
    ax, z = ready_axes(ax), result.resid_studentized.to_numpy()
    gone = "set aside" if aside else "that resistant=True sets aside"
    for rows, name, style in (
        (kept, "kept", {"alpha": 0.6}),
        (~kept, gone, {"color": "C3", "marker": "x"}),
    ):
        by_distance = np.flatnonzero(rows)[np.argsort(-distances[rows])]
        shown = np.r_[by_distance[:200], by_distance[200 :: 1 + len(z) // MAX_POINTS]]
        ax.scatter(
            distances[shown], z[shown], 14, label=f"{rows.sum():,} {name}", rasterized=True, **style
        )
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.axvline(1, color="0.4", linewidth=0.8, linestyle="--")
    if distances.max() > 6:
        ax.set_xscale("symlog", linthresh=2)
        ax.autoscale(axis="x")
        ax.xaxis.set_major_formatter("{x:g}")
    ax.set(
        xlabel="robust distance of the predictors (past 1, far out)",
        ylabel="residual, in standard deviations",
        xlim=0,
    )
    ax.set_title("Residuals and robust distance")
    compress_outliers(ax, z)
    ax.legend(frameon=False)
    return ax.figure
