"""A linear fit with a ridge, for `fit` and `fit_adaptive`."""
