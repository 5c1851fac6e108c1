"""Figures 1 to 3 of Tu, Wu, Zhang and Zhou, "Generalized Rank Regression"."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import grr_jax as grr

U = np.arange(1, 2000) / 2000


def losses_and_limits() -> Figure:
    law = stats.Mixture([stats.Normal(mu=-1.5), stats.Normal(mu=1.5)])
    random = np.random.default_rng(0)
    x, noise = random.normal(size=10), random.choice([-1.5, 1.5], 10) + random.normal(size=10)
    slopes, z = np.linspace(-3, 3, 601), np.linspace(-10, 10, 601)
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, score in {
        "median": "sign",
        "Wilcoxon": "wilcoxon",
        "optimal": grr.scores.optimal(law),
    }.items():
        left.plot(slopes, grr.grr_loss(noise - slopes[:, None] * x, score), label=name)
        right.plot(z, stats.norm.pdf(z, scale=grr.theory.asymptotic_variance(score, law) ** 0.5))
    left.set(title="Loss on 10 rows of bimodal noise", xlabel="error in the slope")
    right.set(title="Limiting density", xlabel="error in the slope, times √n")
    left.legend(frameon=False)
    return figure


def score_panels(scores: dict[str, grr.scores.Score]) -> Figure:
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    for ax, (title, score) in zip(figure.subplots(1, 3, sharey=True), scores.items(), strict=True):
        ax.plot(U, score(U))
        ax.set(title=title, xlabel="u")
    figure.axes[0].set_ylabel("φ(u)")
    return figure


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", type=Path, default=Path("results"))
out = parser.parse_args().out
out.mkdir(parents=True, exist_ok=True)

laws = {"Laplace": stats.laplace(), "normal": stats.norm(), "Cauchy": stats.cauchy()}
figures = [
    losses_and_limits(),
    score_panels(
        {f"Optimal for {name} noise": grr.scores.optimal(law) for name, law in laws.items()}
    ),
    score_panels(
        {f"Normal scores, ε = {e}": grr.scores.winsorize("normal", e) for e in (0, 0.025, 0.05)}
    ),
]
for number, figure in enumerate(figures, 1):
    figure.savefig(path := out / f"figure{number}.png", dpi=110)
    print(f"Wrote {path}")
