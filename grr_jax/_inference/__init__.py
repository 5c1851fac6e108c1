"""The bootstrap, covariances and tests."""
