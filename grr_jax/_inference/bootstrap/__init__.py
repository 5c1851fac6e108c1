"""The multiplier bootstrap."""

from grr_jax._inference.bootstrap.result import Bootstrap
from grr_jax._inference.bootstrap.run import bootstrap

__all__ = ["Bootstrap", "bootstrap"]
