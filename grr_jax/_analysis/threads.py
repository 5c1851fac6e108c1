"""Keeping NumPy's threads out of the way of JAX's.

An analysis goes back and forth between NumPy and compiled programs. After each product, NumPy's
BLAS keeps its threads spinning for a while, on the cores that the next program needs. Products of
few columns gain little from those threads, so they run on one, as scikit-learn's do beside OpenMP.
"""

import contextlib
import functools
import threading
from typing import Any

_FEW_COLUMNS = 64


@functools.cache
def _blas() -> Any:
    """The loaded libraries, which take milliseconds to find; or None without threadpoolctl."""
    try:
        from threadpoolctl import ThreadpoolController
    except ImportError:
        return None
    return ThreadpoolController().select(user_api="blas")


def one_blas_thread(n_columns: int) -> contextlib.AbstractContextManager[object]:
    """The limit is the whole process's. So only the main thread sets it, and puts it back."""
    is_main = threading.current_thread() is threading.main_thread()
    if n_columns > _FEW_COLUMNS or not is_main or _blas() is None:
        return contextlib.nullcontext()
    return _blas().limit(limits=1)
