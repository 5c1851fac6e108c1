"""Draws docs/theoph.svg from R's `Theoph` table, given as a CSV file, and prints its errors."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import grr_jax as grr

table = pd.read_csv(sys.argv[1])
conc, hours, dose, subject = (
    table[name].to_numpy() for name in ("conc", "Time", "Dose", "Subject")
)


def curve(p: dict[str, jax.Array], hours: np.ndarray, dose: np.ndarray) -> jax.Array:
    k_e, k_a = jnp.exp(p["log_ke"]), jnp.exp(p["log_ka"])
    shape = (jnp.exp(-k_e * hours) - jnp.exp(-k_a * hours)) / (k_a - k_e)
    return dose * k_e * k_a / jnp.exp(p["log_cl"]) * shape


def residuals(p: dict[str, jax.Array]) -> jax.Array:
    return conc - curve(p, hours, dose)


def refitted(counts: jax.Array) -> dict[str, jax.Array]:
    """The fit in which each subject counts so many times."""
    return grr.minimize(residuals, found.params, weights=counts[codes], intercept=False).params


codes, subjects = pd.factorize(subject)
start = {"log_ke": -2.5, "log_ka": 0.5, "log_cl": -3.0}
found = grr.minimize(residuals, start, intercept=False)
drawn = grr.bootstrap(jax.random.key(0), found, residuals, groups=subject)
shares = np.full(len(subjects), 1 / len(subjects))
counts = np.random.default_rng(0).multinomial(len(subjects), shares, 1000)
clustered = np.sqrt(np.diag(grr.robust_cov(found, residuals, groups=subject)))[1:]
errors = {
    "estimate": found.params,
    "classical": found.std_error,
    "robust_cov": dict(zip(sorted(start), clustered, strict=True)),
    "bootstrap": drawn.std_error,
    "resampled subjects": jax.tree.map(np.std, jax.lax.map(refitted, counts.astype(float))),
}
print(pd.DataFrame(jax.tree.map(float, errors)).round(3).T)

# Few groups widen an interval as Student's t does the normal.
tails = stats.norm.cdf(stats.t.ppf([0.025, 0.975], len(subjects) - 1))
grid, typical = np.linspace(0, 25, 151), np.median(dose)
band = np.quantile(jax.vmap(lambda p: curve(p, grid, typical))(drawn.draws), tails, axis=0)
half_lives = np.log(2) / np.exp(drawn.draws["log_ke"])
half_life, ends = np.log(2) / np.exp(found.params["log_ke"]), np.quantile(half_lives, tails)
print(f"half-life {half_life:.2f} hours, from {ends[0]:.2f} to {ends[1]:.2f}")

figure = Figure(figsize=(8.5, 3.4), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[3, 2])
for code in range(len(subjects)):
    own = codes == code
    left.plot(hours[own], conc[own] * typical / dose[own], color="0.75", linewidth=0.7, zorder=0)
left.fill_between(grid, *band, color="#6baed6", alpha=0.6, linewidth=0, label="95% interval")
left.plot(grid, curve(found.params, grid, typical), color="black", label="fitted curve")
left.plot([], [], color="0.75", linewidth=0.7, label="a subject")
left.set(xlabel="hours since the dose", ylabel=f"mg/L, scaled to a dose of {typical:.1f} mg/kg")
left.legend(frameon=False)
right.hist(half_lives, 30, color="#6baed6")
right.axvline(half_life, color="black")
for end in ends:
    right.axvline(end, color="0.3", linestyle="--", linewidth=1)
right.set(xlabel="half-life in hours: 1,000 draws", yticks=[])
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "theoph"}):
    figure.savefig(Path(__file__).with_suffix(".svg"), metadata={"Date": None})
