"""The plot of a fit against one column."""

from typing import Any

import numpy as np
import pandas as pd

from grr_jax._support.text import nearest, quoted
from grr_jax._tables.analysis.results import Results
from grr_jax._tables.plots.canvas import MAX_POINTS, plain_label, ready_axes

_CURVE_POINTS = 200


def _typical_rows(model: Any, column: str, values: Any) -> Any:
    """Rows that run through `values`, with each other column at its median or commonest value."""
    frame = model.frame.iloc[model.rows][model.variables]

    def typical(own: Any) -> Any:
        own = own.dropna()
        middle = own.dtype.kind in "fiumM" and own.nunique() > 2
        return own.sort_values().iloc[len(own) // 2] if middle else own.mode().iloc[0]

    held = {name: [typical(own)] * len(values) for name, own in frame.items()}
    return pd.DataFrame(held | {column: values})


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
    codes, grid = pd.factorize(x.iloc[points], sort=True)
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
    title = "Fit" + ", other columns held typical" * (len(model.variables) > 1)
    title += f" ({outside} off the plot)" * bool(outside and high > low)
    ax.set(xlabel=plain_label(column), ylabel=plain_label(model.response), title=title)
    for key in ax.legend(frameon=False).get_lines():
        key.set_linewidth(min(key.get_linewidth(), 8))  # A category's band is a very thick line.
    return ax.figure
