"""The `grr-jax` command."""

from grr_jax._cli.main import command, main

__all__ = ["command", "main"]
