"""Imports of the optional packages that the front ends use."""

import importlib
from types import ModuleType
from typing import Any, NoReturn


def require(module: str) -> ModuleType:
    """Imports `module`, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs the package {error.name!r}, which comes with the extra [all]. Install it "
            'with: pip install "grr-jax[all]" (in a clone: pip install ".[all]").',
            name=error.name,
        ) from None


def unavailable(name: str, error: ModuleNotFoundError) -> type:
    """A stand-in for a function or a class. It can be imported, and raises the error if called."""

    def refuse(*_: Any, **__: Any) -> NoReturn:
        raise error

    return type(name, (), {"__new__": refuse, "__doc__": str(error)})
