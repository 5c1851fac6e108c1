"""Independent answers: formulas in NumPy, and linear programs."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import linprog

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)
N, P = 300, 3  # Tests share this shape where they can, and so share compiled programs.
BETA = np.array([2.0, -1.0, 0.5])


def sample(rng, noise=None, n=N):
    X = rng.normal(size=(n, P))
    return X, X @ BETA + (rng.standard_t(3, n) if noise is None else noise)


def population(shared, name, rng, count, n=400):
    """Samples of a real table."""
    table = np.loadtxt(shared / f"populations/{name}.csv", delimiter=",", skiprows=1)
    samples = (table[rng.choice(len(table), n, replace=False)] for _ in range(count))
    return [(rows[:, 1:], rows[:, 0]) for rows in samples]


def python(*arguments, check=True, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400, **options)
    assert not check or done.returncode == 0, done.stderr
    return done


def standardised(a):
    a = np.asarray(a, float) - np.mean(a)
    return a / np.sqrt(np.mean(a**2))


def tied_scores(values, a):
    """Each value's mean score over the ranks that it spans."""
    ordered = np.sort(values)
    first, end = np.searchsorted(ordered, values), np.searchsorted(ordered, values, "right")
    return np.array([np.mean(a[i:j]) for i, j in zip(first, end, strict=True)])


def check_loss(residuals, tau):
    return np.mean(residuals * (tau - (residuals < 0)))


def profiled_check_loss(residuals, tau):
    return min(check_loss(residuals - b, tau) for b in residuals)


def least_check_loss(X, y, taus, weights, penalties=None):
    """min of sum_k w_k mean(rho_k(y - b_k - X beta)) + penalties @ |beta|, by its dual."""
    n, p = X.shape
    bounds = [(w * (t - 1) / n, w * t / n) for t, w in zip(taus, weights, strict=True)]
    A = np.tile(X.T, len(taus))
    room = np.tile(np.zeros(p) if penalties is None else penalties, 2)
    sums = np.kron(np.eye(len(taus)), np.ones(n))
    objective, bounds = -np.tile(y, len(taus)), np.repeat(bounds, n, axis=0)
    return -linprog(objective, np.vstack([A, -A]), room, sums, np.zeros(len(taus)), bounds).fun


def least_wilcoxon_loss(X, y, penalties=None):
    """Wilcoxon's loss is a multiple of the sum of all |r_i - r_j|. This solves its dual."""
    n, p = X.shape
    i, j = np.triu_indices(n, 1)
    A, size = (X[i] - X[j]).T, np.sqrt(3 / (n**2 - 1)) / n
    room = np.tile(np.zeros(p) if penalties is None else penalties, 2)
    return -linprog(y[j] - y[i], np.vstack([A, -A]), room, bounds=(-size, size)).fun
