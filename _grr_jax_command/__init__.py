"""The first lines of the `grr-jax` command. They lie outside the package, which imports JAX."""

import os
import signal
from typing import NoReturn

_INTERRUPTED = 130


def exit_on_interrupt() -> None:
    """Makes Ctrl-C end the process at once, unless whoever started it chose to ignore that.

    A `KeyboardInterrupt` would not do. An import or a finaliser can swallow it, and an extension
    module that it leaves half loaded can crash.
    """
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, lambda *_: os._exit(_INTERRUPTED))


def run() -> NoReturn:
    """The console script."""
    exit_on_interrupt()
    from grr_jax._tables.command import command

    command()
