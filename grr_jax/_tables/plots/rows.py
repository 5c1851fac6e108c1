"""Plots of the rows: their residuals, and the fit through them against one column."""

import textwrap
from typing import Any

import numpy as np
from scipy.special import ndtri

from grr_jax import Results
from grr_jax._support.text import listed, nearest, quoted
from grr_jax._tables.extras import require
from grr_jax._tables.plots.canvas import (
    MAX_POINTS,
    compress_outliers,
    new_figure,
    plain_label,
    ready_axes,
)

_CURVE_POINTS = 200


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
    kept, distances, _ = result._fitted.screening
    ax, z = ready_axes(ax), result.resid_studentized.to_numpy()
    gone = "set aside" if result._aside else "that resistant=True sets aside"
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


def _typical_rows(model: Any, column: str, values: Any) -> Any:
    """Rows that run through `values`, with each other column at its median or commonest value."""
    frame = model.frame.iloc[model.rows][model.variables]

    def typical(own: Any) -> Any:
        own = own.dropna()
        middle = own.dtype.kind in "fiumM" and own.nunique() > 2
        return own.sort_values().iloc[len(own) // 2] if middle else own.mode().iloc[0]

    held = {name: [typical(own)] * len(values) for name, own in frame.items()}
    return require("pandas").DataFrame(held | {column: values})


def prediction(result: Results, column: str, *, level: float = 0.95, ax: Any = None) -> Any:
    """The fit against one column, with bands for the line and for a new observation.

    Other columns are held at their median or commonest value, and each point is moved there too.
    """
    if not isinstance(result, Results):
        raise TypeError("This plot needs the Results of regress, which hold their data.")
    result._fitted.refuse_if_censored("This plot")
    model = result._model
    if column not in model.variables:
        hint = nearest(str(column), model.variables)
        raise ValueError(f"The model's terms use no column {quoted(column)}.{hint}")
    x = model.frame[column].iloc[model.rows].infer_objects()
    points = np.flatnonzero(x.notna())[:: 1 + len(x) // MAX_POINTS]
    codes, grid = x.iloc[points].factorize(sort=True)
    in_labels = column in model.label_variables
    smooth = grid.dtype.kind in "fiumM" and len(grid) > 2 and not in_labels
    line = result.predict_interval(rows := _typical_rows(model, column, grid), 1 - level, "line")
    new, moved = result.predict_interval(rows, 1 - level), line.fit.to_numpy()[codes]
    if smooth and grid.dtype.kind in "fiu" and len(grid) < _CURVE_POINTS:
        grid = np.linspace(grid[0], grid[-1], _CURVE_POINTS)
        rows = _typical_rows(model, column, grid)  # Their warnings have just been given.
        line, new = (result._intervals(rows, 1 - level, k)[0] for k in ("line", "observation"))
    ax, places = ready_axes(ax), grid if smooth else np.arange(len(grid))
    bands = ((new, "a new observation", 0.15, 4), (line, "the line", 0.4, 10))
    for band, name, shade, width in bands:
        style = {"color": "C0", "alpha": shade, "label": f"{100 * level:g}% for {name}"}
        if smooth:
            ax.fill_between(places, band.lower, band.upper, linewidth=0, **style)
        else:
            ax.vlines(places, band.lower, band.upper, linewidth=34 - width * 2, **style)
    ax.plot(places, line.fit, "-" if smooth else "_", color="C0", markersize=26, label="fit")
    across = x.iloc[points] if smooth else codes + 0.3 * (points * 0.618 % 1 - 0.5)
    heights = moved + result._fitted.residuals[points]
    ax.scatter(across, heights, 8, "0.25", alpha=0.6, linewidths=0, rasterized=True)
    if not smooth:
        ax.set_xticks(places, [plain_label(str(name), 16) for name in grid])
        ax.set_xlim(-0.5, len(grid) - 0.5)
    low, high = np.nanmin(new.lower), np.nanmax(new.upper)
    outside = np.sum(np.abs(heights - (low + high) / 2) > 1.5 * (high - low))
    if outside and high > low:  # Gross outliers would flatten the bands.
        ax.set_ylim(2 * low - high, 2 * high - low)
    title = "Fit" + f" ({outside} off the plot)" * bool(outside and high > low)
    held = [
        plain_label(f"{name} = {own.iloc[0]:{'g' if own.dtype.kind == 'f' else ''}}", 40)
        for name, own in rows.drop(columns=column).items()
    ]
    if held:
        title += textwrap.fill(f", with these held fixed: {listed(held)}", 60)
    ax.set(xlabel=plain_label(column), ylabel=plain_label(model.response), title=title)
    for key in ax.legend(frameon=False).get_lines():
        key.set_linewidth(min(key.get_linewidth(), 8))  # A category's band is a very thick line.
    return ax.figure
