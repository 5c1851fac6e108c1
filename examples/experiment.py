"""An experiment with a skewed outcome: does a new page make customers spend more?

The customers are simulated, so the true effect is known. Most spend a little, and a few a lot.
"""

import numpy as np
import pandas as pd

import grr_jax as grr

CUSTOMERS, EFFECT = 2000, 2.0

random = np.random.default_rng(0)
data = pd.DataFrame({"treated": random.permutation(CUSTOMERS) % 2})
data["visits"] = random.poisson(4, CUSTOMERS)
data["spend"] = EFFECT * data.treated + 1.5 * data.visits + random.lognormal(3, 1, CUSTOMERS)

X = np.column_stack([np.ones(CUSTOMERS), data.treated, data.visits])
coef, squares = np.linalg.lstsq(X, data.spend)[:2]
error = np.sqrt(squares[0] / (CUSTOMERS - 3) * np.linalg.inv(X.T @ X)[1, 1])
print(f"{'truth':14} {EFFECT:5.2f}")
print(f"{'least squares':14} {coef[1]:5.2f}, with a standard error of {error:.2f}")

for score in ("wilcoxon", "adaptive"):
    results = grr.regress("spend ~ treated + visits", data, score)
    effect, error = results.params["treated"], results.bse["treated"]
    print(f"{score:14} {effect:5.2f}, with a standard error of {error:.2f}")
