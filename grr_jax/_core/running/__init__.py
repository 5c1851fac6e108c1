"""The running loss, for training in batches.

`step` is one call. It averages the function rho of `curve` over a batch, and adds the batch to
`memory`. Now and then `refresh` redraws rho from the memory, about the `centre` of its residuals
and with the score of `adaptive`. `state` holds all that passes from one call to the next.

`scale` takes the place of rho if the model predicts the noise's size. `noise` reads the residuals'
law from the memory, for predictive quantiles.
"""
