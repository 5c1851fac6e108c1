"""Plots of a fit, with matplotlib. They need the extra `[all]`.

Each returns its figure. Those that take `ax` draw on it, and otherwise on a new figure.
"""

import warnings
from typing import Any

import numpy as np
from scipy.special import ndtri

from grr_jax._fits.result import Fit
from grr_jax._frames.results import Results
from grr_jax._inference.bootstrap import Bootstrap
from grr_jax._support.extras import require
from grr_jax._support.text import nearest, printable, quoted
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._score import Score

__all__ = [
    "bootstrap",
    "coefficients",
    "convergence",
    "overview",
    "prediction",
    "residuals",
    "score",
]

_MAX_TERMS, _MAX_PANELS, _MAX_POINTS = 60, 24, 20_000
_CURVE_POINTS = 200


def _label(text: str, limit: int = 40) -> str:
    """Text that matplotlib shows as it stands."""
    text = printable(text)
    if len(text) > limit:
        text = f"{text[: limit // 2 - 1]}…{text[-limit // 2 :]}"
    return text.replace("$", r"\$")


def _figure(width: float, height: float) -> Any:
    return require("matplotlib.pyplot").figure(figsize=(width, height), layout="constrained")


def _axes(ax: Any, width: float = 6, height: float = 4) -> Any:
    ax = _figure(width, height).subplots() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _fit_of(result: Results | Fit) -> Fit:
    if not isinstance(result, Results | Fit):
        raise TypeError("This plot needs Results or a Fit, such as a GRRegressor's `fit_`.")
    return result.fit if isinstance(result, Results) else result


def _names(result: Any, p: int) -> list[str]:
    return (
        list(result.params.index[1:])
        if isinstance(result, Results)
        else [f"x{j}" for j in range(p)]
    )


def coefficients(
    result: Results | Fit, *, level: float = 0.95, standardize: bool = False, ax: Any = None
) -> Any:
    """The slopes with their intervals; of a wide model, the 60 furthest from zero.

    With `standardize`, which needs `Results`, each is multiplied by its column's standard
    deviation, so that columns in different units can share an axis.
    """
    coef, unit = np.asarray(_fit_of(result).coef), "coefficient"
    if isinstance(result, Results):
        ends = result.conf_int(1 - level).to_numpy()[1:]
    else:
        ends = np.asarray(result.conf_int(level))
    if standardize:
        if not isinstance(result, Results):
            raise TypeError("standardize needs the Results of regress, which know their columns.")
        size = result._model.X.std(axis=0)
        coef, ends = coef * size, ends * size[:, None]
        unit = f"change in {_label(result._model.response, 30)} per standard deviation"
    strength = np.abs(coef) / np.maximum(ends[:, 1] - ends[:, 0], 1e-300)
    shown, names = np.sort(np.argsort(-strength)[:_MAX_TERMS]), _names(result, len(coef))
    ax, rows = _axes(ax, 7, 1.5 + 0.28 * len(shown)), -np.arange(len(shown))
    ax.axvline(0, color="0.6", linewidth=0.8)
    ax.hlines(rows, *ends[shown].T, linewidth=2)
    ax.plot(coef[shown], rows, "o", markersize=4)
    ax.set_yticks(rows, [_label(names[j]) for j in shown])
    ax.grid(axis="y", color="0.93")
    part = f" ({len(shown)} of {len(coef)})" if len(shown) < len(coef) else ""
    ax.set(
        xlabel=unit,
        ylim=(0.4 - len(shown), 0.6),
        title=f"Slopes{part}, with {100 * level:g}% intervals",
    )
    return ax.figure


def _compress_outliers(ax: Any, values: np.ndarray) -> None:
    """Beyond 10, a logarithmic axis keeps a gross outlier from flattening the rest."""
    if np.max(np.abs(values), where=np.isfinite(values), initial=0) > 20:
        ax.set_yscale("symlog", linthresh=10, linscale=3)
        ax.set_ylabel(ax.get_ylabel() + " (log past 10)")


def residuals(result: Results, *, axes: Any = None) -> Any:
    """Studentised residuals against fitted values, normal quantiles and leverage, on 3 `axes`."""
    if not isinstance(result, Results):
        raise TypeError("Residual plots need the Results of regress, which hold their data.")
    axes = _figure(12, 3.8).subplots(1, 3) if axes is None else axes
    z, leverage = result.resid_studentized.to_numpy(), result.leverage.to_numpy()
    order, n = np.argsort(z), len(z)
    quantiles = np.empty(n)
    quantiles[order] = ndtri((np.arange(n) + 0.5) / n)
    # Thinning a large sample keeps its extremes, which are what these plots are for.
    shown = np.unique(
        np.r_[
            order[:: 1 + n // _MAX_POINTS], order[:200], order[-200:], np.argsort(leverage)[-200:]
        ]
    )
    panels = (
        (result.fittedvalues.to_numpy(), "fitted value", "Residuals and fit"),
        (quantiles, "normal quantile", "Residuals and the normal law"),
        (leverage, "leverage", "Residuals and leverage"),
    )
    style = {"s": 16, "alpha": 0.8} if n < 1000 else {"s": 5, "alpha": 0.3}
    for ax, (x, name, title) in zip(map(_axes, axes), panels, strict=True):
        ax.scatter(x[shown], z[shown], linewidths=0, rasterized=True, **style)
        if x is quantiles:
            ax.plot(*[[x.min(), x.max()]] * 2, color="0.4", linewidth=0.8)
        else:
            ax.axhline(0, color="0.4", linewidth=0.8)
        ax.set(xlabel=name, ylabel="studentised residual", title=title)
        _compress_outliers(ax, z)
    return axes[0].figure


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
    from grr_jax._frames.formula import label_variables  # It imports formulaic.

    model = result._model
    if column not in model.variables:
        hint = nearest(str(column), model.variables)
        raise ValueError(f"The model's terms use no column {quoted(column)}.{hint}")
    x = model.frame[column].iloc[model.rows].infer_objects()
    points = np.flatnonzero(x.notna())[:: 1 + len(x) // _MAX_POINTS]
    codes, grid = require("pandas").factorize(x.iloc[points], sort=True)
    in_labels = column in label_variables(model.spec.formula)
    smooth = grid.dtype.kind in "fiumM" and len(grid) > 2 and not in_labels
    line = result.predict_interval(rows := _typical_rows(model, column, grid), 1 - level, "line")
    new, moved = result.predict_interval(rows, 1 - level), line.fit.to_numpy()[codes]
    if smooth and grid.dtype.kind in "fiu" and len(grid) < _CURVE_POINTS:
        grid = np.linspace(grid[0], grid[-1], _CURVE_POINTS)
        with warnings.catch_warnings(action="ignore"):  # They have just been given.
            rows = _typical_rows(model, column, grid)
            line, new = (
                result.predict_interval(rows, 1 - level, k) for k in ("line", "observation")
            )
    ax, places = _axes(ax), grid if smooth else np.arange(len(grid))
    bands = ((new, "a new observation", 0.15, 4), (line, "the line", 0.4, 10))
    for band, name, shade, width in bands:
        style = {"color": "C0", "alpha": shade, "label": f"{100 * level:g}% for {name}"}
        if smooth:
            ax.fill_between(places, band.lower, band.upper, linewidth=0, **style)
        else:
            ax.vlines(places, band.lower, band.upper, linewidth=34 - width * 2, **style)
    ax.plot(places, line.fit, "-" if smooth else "_", color="C0", markersize=26, label="fit")
    across = x.iloc[points] if smooth else codes + 0.3 * (points * 0.618 % 1 - 0.5)
    heights = moved + result.resid.to_numpy()[points]
    ax.scatter(across, heights, 8, "0.25", alpha=0.6, linewidths=0, rasterized=True)
    if not smooth:
        ax.set_xticks(places, [_label(str(name), 16) for name in grid])
        ax.set_xlim(-0.5, len(grid) - 0.5)
    low, high = np.nanmin(new.lower), np.nanmax(new.upper)
    outside = np.sum(np.abs(heights - (low + high) / 2) > 1.5 * (high - low))
    if outside and high > low:  # Gross outliers would flatten the bands.
        ax.set_ylim(2 * low - high, 2 * high - low)
    title = "Fit" + ", other columns held typical" * (len(model.variables) > 1)
    title += f" ({outside} off the plot)" * bool(outside and high > low)
    ax.set(xlabel=_label(column), ylabel=_label(model.response), title=title)
    ax.legend(frameon=False)
    return ax.figure


def score(result: Results | Fit | Score | str, *, ax: Any = None) -> Any:
    """A fit's score, or any score, beside Wilcoxon's."""
    fit = _fit_of(result) if isinstance(result, Results | Fit) else None
    phi = as_score(result) if fit is None else fit.score  # type: ignore[arg-type]
    ax, u = _axes(ax), np.arange(1, 1000) / 1000
    ax.plot(u, phi(u), label="learned" if fit is not None and fit.learned else "this score")
    ax.plot(u, wilcoxon()(u), "--", color="0.4", linewidth=1, label="Wilcoxon")
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.set(xlabel="rank of the residual / (n + 1)", ylabel="score", title="Weight of each rank")
    ax.legend(frameon=False)
    return ax.figure


def bootstrap(result: Results | Bootstrap, *, level: float = 0.95, terms: Any = None) -> Any:
    """Histograms of the slopes' draws, with their intervals: of `terms`, or of the first 24."""
    draws = result.bootstrap if isinstance(result, Results) else result
    if draws is None:
        raise ValueError("There are no draws to plot. Pass n_draws to regress.")
    values, ends = np.asarray(draws.draws), np.asarray(draws.conf_int(level))
    names = _names(result, values.shape[1])
    if unknown := set(terms or ()) - set(names):
        raise ValueError(f"The model has no slope named {sorted(unknown)}.")
    shown = [names.index(term) for term in terms] if terms else range(min(len(names), _MAX_PANELS))
    across = max(min(len(shown), 4), 1)
    down = -(-len(shown) // across)
    figure = _figure(max(3 * across, 6), 2.1 * down + 0.6)
    for place, j in enumerate(shown, 1):
        ax = _axes(figure.add_subplot(down, across, place))
        ax.hist(
            values[:, j], 30 if np.ptp(values[:, j]) > 1e-9 * abs(values[0, j]) else 1, alpha=0.7
        )
        for end in ends[j]:
            ax.axvline(end, color="0.3", linestyle="--", linewidth=1)
        if isinstance(result, Results):
            ax.axvline(result.fit.coef[j], color="black", linewidth=1.5)
        ax.set_title(_label(names[j], 30), fontsize="medium")
        ax.locator_params(axis="x", nbins=4)
        ax.set_yticks([])
    part = f"; {len(shown)} of {len(names)} slopes" if len(shown) < len(names) else ""
    figure.suptitle(
        f"{len(values):,} bootstrap draws, with {100 * level:g}% intervals dashed{part}"
    )
    return figure


def convergence(result: Results | Fit, *, ax: Any = None) -> Any:
    """The loss at each recorded step, as its excess over the least loss of its stage."""
    fit, ax = _fit_of(result), _axes(ax)
    losses = np.asarray(fit.history)[: int(fit.n_iter)]
    steps = np.append(np.arange(1, len(losses)), int(fit.n_iter))[: len(losses)]
    first = steps <= int(fit.stage_one_steps)
    least = [np.min(losses[stage], initial=np.inf) for stage in (first, ~first)]
    excess = losses - np.where(first, *least)
    # A stage's best step has no excess, and is drawn at the foot of the logarithmic axis.
    excess = np.maximum(excess, np.min(excess, where=excess > 0, initial=1e-3) / 2)
    for stage, name in ((first, "stage one: Wilcoxon loss"), (~first, "stage two: target loss")):
        ax.plot(steps[stage], excess[stage], ".-", linewidth=1, markersize=4, label=name)
    ax.set_yscale("log")
    ax.axvline(int(fit.stage_one_steps) + 0.5, color="0.6", linewidth=0.8)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ended = "Converged" if fit.converged else "Not converged"
    ax.set(
        xlabel="step",
        ylabel="loss above the stage's least",
        title=f"{ended} in {int(fit.n_iter)} steps",
    )
    ax.legend(frameon=False)
    return ax.figure


def overview(result: Results, *, level: float = 0.95) -> Any:
    """Slopes, score, convergence and residuals on one page, as `grr-jax fit --plot` saves it."""
    top = max(3.8, 1.2 + 0.24 * min(result.df_model, _MAX_TERMS))
    figure = _figure(14, top + 3.8)
    upper, lower = figure.subfigures(2, 1, height_ratios=[top, 3.8])
    left, middle, right = upper.subplots(1, 3, width_ratios=[1.3, 1, 1])
    coefficients(result, level=level, standardize=True, ax=left)
    score(result, ax=middle)
    convergence(result, ax=right)
    residuals(result, axes=lower.subplots(1, 3))
    return figure
