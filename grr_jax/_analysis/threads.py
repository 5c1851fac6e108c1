"""Keeping NumPy's threads out of the way of JAX's.

An analysis goes back and forth between NumPy and compiled programs. After each product, NumPy's
BLAS keeps its threads spinning for a while, on the cores that the next program needs. Products of
few columns gain little from those threads, so they run on one, as scikit-learn's do beside OpenMP.
"""

import contextlib
import functools
import threading
from typing import Any

from grr_jax._support.extras import require

_FEW_COLUMNS = 64


@functools.cache
def _blas() -> Any:
    """Finding the loaded libraries takes milliseconds."""
    return require("threadpoolctl").ThreadpoolController().select(user_api="blas")


def one_blas_thread(n_columns: int) -> contextlib.AbstractContextManager[object]:
    """The limit is the whole process's. So only the main thread sets it, and puts it back."""
    if n_columns > _FEW_COLUMNS or threading.current_thread() is not threading.main_thread():
        return contextlib.nullcontext()
    return _blas().limit(limits=1)
