"""Simulation studies, run from a TOML file by `grr-jax study`."""

from grr_jax._tables.extras import require

require("pandas")
