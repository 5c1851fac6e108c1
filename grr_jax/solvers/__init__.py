"""Solvers for `fit`: the paper's two stages as printed, and a default that needs no tuning."""

from grr_jax.solvers._default import default
from grr_jax.solvers._paper import paper
from grr_jax.solvers._solver import Solver

__all__ = ["Solver", "default", "paper"]
