"""Plots of how a fit was made."""

from typing import Any

import numpy as np

from grr_jax._calls.fit_result import Fit
from grr_jax._tables.analysis.results import Results
from grr_jax._tables.plots.canvas import fit_in, ready_axes
from grr_jax.scores._classic import as_score, wilcoxon
from grr_jax.scores._score import Score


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
