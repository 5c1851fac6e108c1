"""Formulas and data frames. Their libraries are imported on first use."""

from grr_jax._frames.regress import regress
from grr_jax._frames.results import Results

__all__ = ["Results", "regress"]
