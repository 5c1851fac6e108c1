"""Draws docs/training.svg from the table of the study `training`."""

import sys
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

NAMES = {
    "t3": "Student's t, 3 df",
    "cauchy": "Cauchy",
    "heteroscedastic": "spread depends on X",
    "two_modes": "two modes",
    "uneven_modes": "two modes of uneven size",
    "too_high": "30% too high",
}
RIVALS = {
    "squared": ("squared", "s", "0.6"),
    "absolute": ("absolute", "^", "#41ab5d"),
    "huber": ("Huber", "o", "#e6550d"),
    "barron": ("Barron", "D", "k"),
}
LIMIT = 0.4

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "results")
errors = pd.read_csv(folder / "training.csv").set_index("noise").rename(NAMES).iloc[::-1]

figure = Figure(figsize=(7.5, 3.6), layout="constrained")
ax = figure.subplots()
ax.barh(errors.index, errors.running, height=0.65, color="#6baed6", label="running_loss")
for column, (label, marker, colour) in RIVALS.items():
    shown = errors[column].clip(upper=LIMIT)
    ax.plot(shown, errors.index, marker, color=colour, fillstyle="none", label=label, clip_on=False)
ax.set(xlabel="a small network's error against the true function", xlim=(0, LIMIT), ymargin=0.03)
ax.set_xticks([0, 0.1, 0.2, 0.3, LIMIT], ["0", "0.1", "0.2", "0.3", f"≥ {LIMIT}"])
ax.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside upper center", ncols=5, frameon=False)
with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "training"}):
    figure.savefig(Path(__file__).with_suffix(".svg"), metadata={"Date": None})
