"""The paper, in pure JAX.

`loss` is the loss and its sub-gradient. For a linear model, `design` whitens X, `problem` gives the
loss in the whitened slopes, and `fit` hands that to the two stages, which are in `solvers`.
`conclusion` turns their answer into an `Estimate`, and `curvature` estimates its tau = 1 / c_H.

For inference, every fit becomes a `Linearised`, and every kind of dependence between rows is a
`Correlation`. From those two come `sandwich` (influence and covariance), `bootstrap` (the draws),
`derivative`, `score_test`, and in NumPy `freedom` (degrees of freedom).
"""
