"""The plot of the slopes against the quantile."""

from typing import Any

import numpy as np

from grr_jax._tables.analysis.cautions.few_rows import enough_beyond
from grr_jax._tables.analysis.results import Results
from grr_jax._tables.plots.canvas import new_figure, plain_label, ready_axes
from grr_jax._tables.score_names import score_name

MOST_PANELS, ACROSS, HEIGHT = 24, 4, 2.4


def panel_rows(result: Results) -> int:
    return -(-min(result.df_model, MOST_PANELS) // ACROSS)


def draw_quantiles(result: Results, table: Any, level: float, figure: Any) -> None:
    names, ends = result.params.index[1 : MOST_PANELS + 1], result.conf_int(1 - level)
    for place, name in enumerate(names, 1):
        ax = ready_axes(figure.add_subplot(panel_rows(result), min(len(names), ACROSS), place))
        own = table.xs(name, level="term")
        ax.axhspan(*ends.loc[name].fillna(result.params[name]), color="C1", alpha=0.12, linewidth=0)
        ax.axhline(
            result.params[name], color="C1", label=f"main fit ({score_name(result._fitted.fit)})"
        )
        ax.fill_between(own.index, own.lower, own.upper, color="C0", alpha=0.25, linewidth=0)
        ax.plot(own.index, own.estimate, "o-", color="C0", markersize=3, label="by quantile")
        if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
            ax.axhline(0, color="0.6", linewidth=0.8)
        ax.set(xlim=(0, 1), xlabel="quantile" if place > len(names) - ACROSS else None)
        ax.set_title(plain_label(name, 30), fontsize="medium")
        if place == 1:
            ax.legend(frameon=False, fontsize="small")
    part = f" ({len(names)} of {result.df_model})" if len(names) < result.df_model else ""
    figure.suptitle(f"Slopes{part} by quantile, with {100 * level:g}% intervals")


def quantiles(result: Results, taus: Any = None, *, level: float = 0.95) -> Any:
    """Each of the first 24 slopes against the quantile, with the main fit's estimate as a line.

    By default `taus` are those multiples of 0.05 that have enough rows beyond them.
    """
    if not isinstance(result, Results):
        raise TypeError("This plot needs the Results of regress, which hold their data.")
    if not result.df_model:
        raise ValueError("The model has no slopes to plot.")
    if taus is None:
        taus = [tau for tau in np.arange(1, 20) / 20 if enough_beyond(result._model, tau)]
        taus = taus if len(taus) > 2 else [0.25, 0.5, 0.75]
    table = result.quantiles(taus, 1 - level)
    across, down = min(result.df_model, ACROSS), panel_rows(result)
    figure = new_figure(max(3.2 * across, 6), max(HEIGHT * down + 0.6, 3.8))
    draw_quantiles(result, table, level, figure)
    return figure
