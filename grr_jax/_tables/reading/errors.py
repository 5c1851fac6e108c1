"""The error for everything that a user can put right."""

import shlex

from grr_jax._support.text import printable


class ReadError(ValueError):
    """A file cannot be read as asked. The message says where, and what to do."""


def flag(name: str, value: str) -> str:
    """Spells an option so that it can be pasted into a shell."""
    joint = "=" if value.startswith("-") else " "
    return f"--{name}{joint}{printable(shlex.quote(value[:200]))}"
