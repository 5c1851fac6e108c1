"""Which genes set one tissue apart from the rest? A fit and a rank test for each of 500.

The file has each sample's tissue, and then its genes' expression, as in the R package dslabs'
`tissue_gene_expression`. The covariate is the sample's median expression.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import grr_jax as grr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file")
parser.add_argument("--tissue", default="liver")
parser.add_argument("--out", default="volcano.png")
parser.add_argument("--shuffles", type=int, default=200)
arguments = parser.parse_args()

table = pd.read_csv(arguments.file)
Y = table.drop(columns="tissue").to_numpy()
X = np.column_stack([table.tissue == arguments.tissue, np.median(Y, axis=1)])

shifts = grr.fit_many(X, Y).coef[:, 0]
pvalues = grr.rank_test(X, Y, columns=0).pvalue
found = stats.false_discovery_control(pvalues) < 0.05
print(f"{found.sum()} of {len(found)} genes differ, at a false discovery rate of 5%")

plt.scatter(shifts, -np.log10(pvalues), s=8, c=np.where(found, "tab:red", "tab:gray"))
plt.xlabel(f"shift in log expression: {arguments.tissue} less the rest")
plt.ylabel("-log10 p")
plt.savefig(arguments.out, dpi=150)


def least_squares_pvalues(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """Those of the t test of the first column."""
    design, df = np.column_stack([X, np.ones(len(X))]), len(X) - X.shape[1] - 1
    coef, squares = np.linalg.lstsq(design, Y)[:2]
    errors = np.sqrt(squares / df * np.linalg.inv(design.T @ design)[0, 0])
    return 2 * stats.t.sf(np.abs(coef[0]) / errors, df)


# A shuffled label sets no gene apart, until a shift of half its interquartile range is planted.
tests = {
    "ranks": lambda X, Y: grr.rank_test(X, Y, 0).pvalue,
    "least squares": least_squares_pvalues,
}
for name, test in tests.items():
    random, null, planted = np.random.default_rng(0), [], []
    for _ in range(arguments.shuffles):
        X[:, 0] = random.permutation(table.tissue == arguments.tissue)
        null.append(test(X, Y))
        planted.append(test(X, Y + np.outer(X[:, 0], stats.iqr(Y, axis=0) / 2)))
    for level in (0.05, 0.001):
        size, power = np.mean(np.array(null) < level), np.mean(np.array(planted) < level)
        print(f"{name}, under {level}: {size:.5f} if shuffled, and {power:.3f} with the shift")
