"""What can be said of a fit, given its data again: covariances, draws, tests and predictions."""
