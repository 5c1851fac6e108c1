"""Ranks with ties: a C++ kernel on CPUs, and portable JAX everywhere."""

from grr_jax.ranking._backend import backend, use

__all__ = ["backend", "use"]
