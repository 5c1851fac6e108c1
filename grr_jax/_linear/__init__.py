"""The linear model's loss, and what a fit looks like near its solution.

For the solvers, `design` whitens X, `effects` and `joint` absorb factors, `problem` gives the loss
and its sub-gradient, and `curvature` estimates tau = 1 / c_H.

For inference, every fit becomes a `Linearised`, and every kind of dependence between rows is a
`Correlation`. From those two come `sandwich` (influence and covariance), `freedom` (degrees of
freedom), `implicit` (derivatives) and, a layer above, the bootstrap's draws.
"""
