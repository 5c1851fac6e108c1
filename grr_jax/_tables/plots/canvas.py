"""What all plots share."""

from typing import Any

import numpy as np

from grr_jax import Results
from grr_jax._calls.fit_result import Fit
from grr_jax._support.text import printable
from grr_jax._tables.extras import require

MAX_TERMS, MAX_POINTS = 60, 20_000


def plain_label(text: str, limit: int = 40) -> str:
    """Text that matplotlib shows as it stands."""
    text = printable(text)
    if len(text) > limit:
        text = f"{text[: limit // 2 - 1]}…{text[-limit // 2 :]}"
    return text.replace("$", r"\$")


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.pyplot").figure(figsize=(width, height), layout="constrained")


def ready_axes(ax: Any, width: float = 6, height: float = 4) -> Any:
    ax = new_figure(width, height).subplots() if ax is None else ax
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def fit_in(result: Results | Fit) -> Fit:
    if not isinstance(result, Results | Fit):
        raise TypeError("This plot needs Results or a Fit, such as a GRRegressor's `fit_`.")
    return result.fit if isinstance(result, Results) else result


def slope_intervals(result: Any, level: float) -> tuple[list[str], np.ndarray]:
    """The slopes' names and intervals, from `Results`, a `Fit` or a `Bootstrap`."""
    if isinstance(result, Results):
        return list(result.params.index[1:]), result.conf_int(1 - level).to_numpy()[1:]
    ends = np.asarray(result.conf_int(level))
    return [f"x{j}" for j in range(len(ends))], ends


def compress_outliers(ax: Any, values: np.ndarray) -> None:
    """Beyond 10, a logarithmic axis keeps a gross outlier from flattening the rest."""
    if np.max(np.abs(values), where=np.isfinite(values), initial=0) > 20:
        ax.set_yscale("symlog", linthresh=10, linscale=3)
        ax.autoscale(axis="y")  # The margins were those of the linear axis.
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_ylabel(ax.get_ylabel() + " (log past 10)")
