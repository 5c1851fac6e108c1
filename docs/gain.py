"""Draws docs/gain.svg from the table of the study `experiment`."""

import sys
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results")
table = pd.read_csv(folder / "experiment.csv")
ratios = table.pivot(index="table", columns="score", values="over_least_squares")
ratios = ratios.sort_values("adaptive", ascending=False)

figure = Figure(figsize=(7.5, 4.8), layout="constrained")
ax = figure.subplots()
ax.barh(ratios.index, ratios.adaptive, height=0.65, color="#6baed6", label="learned score")
ax.plot(ratios.wilcoxon, ratios.index, "k|", markersize=11, markeredgewidth=2, label="Wilcoxon")
ax.axvline(1, color="0.4", linestyle="--", linewidth=1, label="least squares")
ax.set(xlabel="error of a known effect in 400 rows, over that of least squares", ymargin=0.02)
ax.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside upper center", ncols=3, frameon=False)
with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "gain"}):
    figure.savefig(Path(__file__).with_suffix(".svg"), metadata={"Date": None})
