"""Plots of the slopes and their draws."""

from typing import Any

import numpy as np

from grr_jax._calls.bootstrap_result import Bootstrap
from grr_jax._calls.fit_result import Fit
from grr_jax._tables.analysis.results import Results
from grr_jax._tables.plots.canvas import (
    MAX_TERMS,
    fit_in,
    new_figure,
    plain_label,
    ready_axes,
    slope_names,
)

_MAX_PANELS = 24


def coefficients(
    result: Results | Fit, *, level: float = 0.95, standardize: bool = False, ax: Any = None
) -> Any:
    """The slopes with their intervals; of a wide model, the 60 furthest from zero.

    With `standardize`, which needs `Results`, each is multiplied by its column's standard
    deviation, so that columns in different units can share an axis. A 0/1 column keeps its units.
    """
    coef, unit = np.asarray(fit_in(result).coef), "coefficient"
    if isinstance(result, Results):
        ends = result.conf_int(1 - level).to_numpy()[1:]
    else:
        ends = np.asarray(result.conf_int(level))
    if standardize:
        if not isinstance(result, Results):
            raise TypeError("standardize needs the Results of regress, which know their columns.")
        X = result._model.X
        is_flag = np.all((X == 0) | (X == 1), axis=0)
        size = np.where(is_flag, 1, X.std(axis=0))
        coef, ends = coef * size, ends * size[:, None]
        steps = ["per standard deviation"] * int(not is_flag.all())
        steps += ["from 0 to 1 in a 0/1 column"] * int(is_flag.any())
        unit = f"change in {plain_label(result._model.response, 30)} " + ",\nor ".join(steps)
    strength = np.abs(coef) / np.maximum(ends[:, 1] - ends[:, 0], 1e-300)
    shown, names = np.sort(np.argsort(-strength)[:MAX_TERMS]), slope_names(result, len(coef))
    ax, rows = ready_axes(ax, 7, 1.5 + 0.28 * len(shown)), -np.arange(len(shown))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(rows, *ends[shown].T, linewidth=2)
    ax.plot(coef[shown], rows, "o", markersize=4)
    ax.set_yticks(rows, [plain_label(names[j]) for j in shown])
    ax.grid(axis="y", color="0.93")
    part = f" ({len(shown)} of {len(coef)})" if len(shown) < len(coef) else ""
    ax.set(
        xlabel=unit,
        ylim=(0.4 - len(shown), 0.6),
        title=f"Slopes{part}, with {100 * level:g}% intervals",
    )
    return ax.figure


def bootstrap(result: Results | Bootstrap, *, level: float = 0.95, terms: Any = None) -> Any:
    """Histograms of the slopes' draws, with their intervals: of `terms`, or of the first 24."""
    draws = result.bootstrap if isinstance(result, Results) else result
    if draws is None:
        raise ValueError("There are no draws to plot. Pass n_draws to regress.")
    if draws._undetermined is not None:
        raise TypeError("These are draws of a Solution. Plot the leaves of its `draws` directly.")
    own = result.conf_int(1 - level)[1:] if isinstance(result, Results) else draws.conf_int(level)
    values, ends = np.asarray(draws.draws), np.asarray(own)
    names = slope_names(result, values.shape[1])
    if unknown := set(terms or ()) - set(names):
        raise ValueError(f"The model has no slope named {sorted(unknown)}.")
    shown = [names.index(term) for term in terms] if terms else range(min(len(names), _MAX_PANELS))
    across = max(min(len(shown), 4), 1)
    down = -(-len(shown) // across)
    figure = new_figure(max(3 * across, 6), 2.1 * down + 0.6)
    for place, j in enumerate(shown, 1):
        ax = ready_axes(figure.add_subplot(down, across, place))
        ax.hist(
            values[:, j], 30 if np.ptp(values[:, j]) > 1e-9 * abs(values[0, j]) else 1, alpha=0.7
        )
        for end in ends[j]:
            ax.axvline(end, color="0.3", linestyle="--", linewidth=1)
        if isinstance(result, Results):
            ax.axvline(result.fit.coef[j], color="black", linewidth=1.5)
        ax.set_title(plain_label(names[j], 30), fontsize="medium")
        ax.locator_params(axis="x", nbins=4)
        ax.set_yticks([])
    part = f"; {len(shown)} of {len(names)} slopes" if len(shown) < len(names) else ""
    figure.suptitle(
        f"{len(values):,} bootstrap draws, with {100 * level:g}% intervals dashed{part}"
    )
    return figure
