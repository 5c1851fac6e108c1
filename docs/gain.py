"""Draws docs/gain.svg from the tables of the studies `adaptive` and `populations`."""

import sys
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results")
figure = Figure(figsize=(10, 4.8), layout="constrained")
simulated, real = figure.subplots(1, 2, sharex=True)

table = pd.read_csv(folder / "adaptive.csv").query("n == 1800")
wilcoxon, learned = (table[table.method == m].set_index("noise") for m in ("WRR", "ORR(est)"))
ratio = (learned.mean_error / wilcoxon.mean_error).sort_values(ascending=False)
bound = (learned.asymptotic_mean / wilcoxon.mean_error)[ratio.index]
names = ratio.index.str.replace("_", " ")
simulated.barh(names, ratio, height=0.65, color="#6baed6", label="fit_adaptive")
simulated.plot(bound, names, "k|", markersize=11, markeredgewidth=2, label="Cramér–Rao bound")
simulated.set(title="Simulated noise, 1,800 rows", xlabel="mean error, over Wilcoxon's")

slopes = pd.read_csv(folder / "populations.csv").query("score == 'adaptive'")
ratio = slopes.groupby("table").over_wilcoxon.mean().sort_values(ascending=False)
real.barh(ratio.index, ratio, height=0.65, color="#6baed6")
real.plot(slopes.over_wilcoxon, slopes.table, "k.", markersize=4, label="one slope")
real.set(title="Real tables, 400 rows", xlabel="spread, over Wilcoxon's")

for ax, label in ((simulated, None), (real, "Wilcoxon rank regression")):
    ax.axvline(1, color="0.4", linestyle="--", linewidth=1, label=label)
    ax.set_ymargin(0.02)
    ax.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside upper center", ncols=4, frameon=False)
with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "gain"}):
    figure.savefig(Path(__file__).with_suffix(".svg"), metadata={"Date": None})
