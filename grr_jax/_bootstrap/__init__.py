"""The multiplier bootstrap."""

from grr_jax._bootstrap._result import Bootstrap
from grr_jax._bootstrap._run import bootstrap

__all__ = ["Bootstrap", "bootstrap"]
