"""Plots of the slopes, their draws and their quantiles; and of how the fit was made."""

from typing import Any

import numpy as np

from grr_jax import Results
from grr_jax._calls.bootstrap import Bootstrap
from grr_jax._calls.fit_result import Fit
from grr_jax._tables.plots.canvas import (
    MAX_TERMS,
    fit_in,
    new_figure,
    plain_label,
    ready_axes,
    slope_intervals,
)
from grr_jax._tables.score_names import score_name
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._score import Score

MOST_PANELS, ACROSS, HEIGHT = 24, 4, 2.4


def coefficients(
    result: Results | Fit, *, level: float = 0.95, standardize: bool = False, ax: Any = None
) -> Any:
    """The slopes with their intervals; of a wide model, the 60 furthest from zero.

    With `standardize`, which needs `Results`, each is multiplied by its column's standard
    deviation, so that columns in different units can share an axis. A 0/1 column keeps its units.
    """
    coef, unit = np.asarray(fit_in(result).coef), "coefficient"
    if isinstance(result, Results):
        coef = result.params.to_numpy()[1:]
    names, ends = slope_intervals(result, level)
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
    shown = np.sort(np.argsort(-strength)[:MAX_TERMS])
    ax, rows = ready_axes(ax, 7, 1.5 + 0.28 * len(shown)), -np.arange(len(shown))
    ax.axvline(0, color="0.6", linewidth=0.8)
    finite = np.append(ends[np.isfinite(ends)], [0, *coef])  # An open end runs past all others.
    edges = finite.min() - np.ptp(finite) / 10, finite.max() + np.ptp(finite) / 10
    ax.hlines(rows, *np.clip(ends[shown], *edges).T, linewidth=2)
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
    values = np.asarray(draws.draws)
    names, ends = slope_intervals(result, level)
    if unknown := set(terms or ()) - set(names):
        raise ValueError(f"The model has no slope named {sorted(unknown)}.")
    shown = [names.index(term) for term in terms] if terms else range(min(len(names), MOST_PANELS))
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
            ax.axvline(result.params.iloc[j + 1], color="black", linewidth=1.5)
        ax.set_title(plain_label(names[j], 30), fontsize="medium")
        ax.locator_params(axis="x", nbins=4)
        ax.set_yticks([])
    part = f"; {len(shown)} of {len(names)} slopes" if len(shown) < len(names) else ""
    figure.suptitle(
        f"{len(values):,} bootstrap draws, with {100 * level:g}% intervals dashed{part}"
    )
    return figure


def panel_rows(result: Results) -> int:
    return -(-min(result.df_model, MOST_PANELS) // ACROSS)


def draw_quantiles(result: Results, table: Any, level: float, figure: Any) -> None:
    names, ends = result.params.index[1 : MOST_PANELS + 1], result.conf_int(1 - level)
    for place, name in enumerate(names, 1):
        ax = ready_axes(figure.add_subplot(panel_rows(result), min(len(names), ACROSS), place))
        own = table.xs(name, level="term")
        band = ends.loc[name].where(np.isfinite, result.params[name])
        ax.axhspan(*band, color="C1", alpha=0.12, linewidth=0)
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
        taus = [tau for tau in np.arange(1, 20) / 20 if result._model.has_enough_beyond(tau)]
        taus = taus if len(taus) > 2 else [0.25, 0.5, 0.75]
    table = result.quantiles(taus, 1 - level)
    across, down = min(result.df_model, ACROSS), panel_rows(result)
    figure = new_figure(max(3.2 * across, 6), max(HEIGHT * down + 0.6, 3.8))
    draw_quantiles(result, table, level, figure)
    return figure


def score(result: Results | Fit | Score | str, *, ax: Any = None) -> Any:
    """A fit's score, or any score, beside Wilcoxon's."""
    fit = fit_in(result) if isinstance(result, Results | Fit) else None
    phi = as_score(result) if fit is None else fit.score  # type: ignore[arg-type]
    ax, u = ready_axes(ax), np.arange(1, 1000) / 1000
    ax.plot(u, phi(u), label="learned" if fit is not None and fit.learned else "this score")
    ax.plot(u, wilcoxon()(u), "--", color="0.4", linewidth=1, label="Wilcoxon")
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.set(
        xlabel="residual's place, from lowest (0) to highest (1)",
        ylabel="its pull on the fit (score)",
        title="Weight of each rank",
    )
    ax.legend(frameon=False)
    return ax.figure


def convergence(result: Results | Fit, *, ax: Any = None) -> Any:
    """The loss at each recorded step, as its excess over the least loss of its stage."""
    fit, ax = fit_in(result), ready_axes(ax)
    losses = np.asarray(fit.history)[: int(fit.n_iter)]
    steps = np.append(np.arange(1, len(losses)), int(fit.n_iter))[: len(losses)]
    first = steps <= int(fit.stage_one_steps)
    least = [np.min(losses[stage], initial=np.inf) for stage in (first, ~first)]
    excess = losses - np.where(first, *least)
    # A stage's best step has no excess, and is drawn at the foot of the logarithmic axis.
    excess = np.maximum(excess, np.min(excess, where=excess > 0, initial=1e-3) / 2)
    for stage, name in ((first, "first, a rough fit"), (~first, "then, the final fit")):
        ax.plot(steps[stage], excess[stage], ".-", linewidth=1, markersize=4, label=name)
    ax.set_yscale("log")
    ax.axvline(int(fit.stage_one_steps) + 0.5, color="0.6", linewidth=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ended = "Converged" if fit.converged else "Not converged"
    ax.set(
        xlabel="step",
        ylabel="loss still to lose",
        title=f"{ended} in {int(fit.n_iter)} steps",
    )
    ax.legend(frameon=False)
    return ax.figure
