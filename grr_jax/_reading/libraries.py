"""The optional packages that reading needs, imported so that a missing one says how to get it."""

from typing import TYPE_CHECKING

from grr_jax._support.extras import require

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa
    import pyarrow.compute as pc
else:
    pd, pa, pc = require("pandas"), require("pyarrow"), require("pyarrow.compute")

__all__ = ["pa", "pc", "pd"]
