"""The plots that `grr_jax.plots` lists."""
