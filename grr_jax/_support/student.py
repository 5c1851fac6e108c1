"""Student's t, for degrees of freedom that may be traced."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from grr_jax._support.checks import in_range
from grr_jax._support.runtime import namespace

_INVERSE_DF = np.append(np.linspace(1e-15, 1 / 500, 200)[:-1], 1 / np.arange(500, 0, -1))


def t_quantile(level: float, df: Any) -> Any:
    """The half-width of the central interval at a static `level`, in the dtype of `df`."""
    level = in_range("The confidence level", float(level), 0, 1)
    # JAX has no t quantile. It is smooth in 1 / df, so a table serves.
    table, dtype = stdtrit(1 / _INVERSE_DF, (1 + level) / 2), df.dtype
    return (
        namespace(df).interp(1 / df, _INVERSE_DF.astype(dtype), table.astype(dtype)).astype(dtype)
    )
