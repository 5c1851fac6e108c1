"""Simulation studies, run from a TOML file by `grr-jax study`."""
