"""Draws docs/gain.svg from the table that `grr-jax study configs/adaptive.toml` writes."""

import sys
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

table = pd.read_csv(sys.argv[1] if len(sys.argv) > 1 else "results/adaptive.csv").query("n == 1800")
wilcoxon, learned = (table[table.method == m].set_index("noise") for m in ("WRR", "ORR(est)"))
ratio = (learned.mean_error / wilcoxon.mean_error).sort_values(ascending=False)
bound = (learned.asymptotic_mean / wilcoxon.mean_error)[ratio.index]
names = ratio.index.str.replace("_", " ")

figure = Figure(figsize=(7, 4.6), layout="constrained")
ax = figure.subplots()
ax.barh(names, ratio, height=0.65, color="#6baed6", label="fit_adaptive")
ax.plot(
    bound, names, "k|", markersize=11, markeredgewidth=2, label="Cramér–Rao bound, where it exists"
)
ax.axvline(1, color="0.4", linestyle="--", linewidth=1, label="Wilcoxon rank regression")
ax.set(xlabel="mean error, relative to Wilcoxon's (n = 1,800, p = 5)", ylabel="noise", ymargin=0.02)
ax.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside upper center", ncols=3, frameon=False)
with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "gain"}):
    figure.savefig(Path(__file__).with_suffix(".svg"), metadata={"Date": None})
