"""Sharing the cores between NumPy and JAX.

An analysis goes back and forth between NumPy and compiled programs. After each product, NumPy's
BLAS keeps its threads spinning for a while, on the cores that the next program needs. Products of
few columns gain little from those threads, so they run on one, as scikit-learn's do beside OpenMP.
"""

import contextlib
import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
_FEW_COLUMNS = 64
_WORTH_A_THREAD = 2000  # Rows. With fewer, NumPy's time is mostly Python's, which cannot overlap.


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


def meanwhile(work: Callable[[], T], n_rows: int) -> Callable[[], T]:
    """Starts some work on another core, and gives a function that waits for its answer.

    The work must be NumPy's alone, since JAX's settings belong to the caller's thread. On few rows
    it is left until that function is called.
    """
    if n_rows < _WORTH_A_THREAD:
        return work
    pool = ThreadPoolExecutor(1)
    try:
        return pool.submit(work).result
    except RuntimeError:  # No thread can start, as once the main one has ended.
        return work
    finally:
        pool.shutdown(wait=False)
