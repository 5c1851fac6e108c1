"""The `grr-jax` command."""

from grr_jax._tables.command.main import command, main

__all__ = ["command", "main"]
