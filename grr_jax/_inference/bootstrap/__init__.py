"""The multiplier bootstrap. `draws.py` is the paper's Algorithm 3, and `run.py` its public call."""

from grr_jax._inference.bootstrap.result import Bootstrap
from grr_jax._inference.bootstrap.run import bootstrap

__all__ = ["Bootstrap", "bootstrap"]
