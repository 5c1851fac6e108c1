"""The `grr-jax` command."""

from grr_jax._cli.main import main

__all__ = ["main"]
