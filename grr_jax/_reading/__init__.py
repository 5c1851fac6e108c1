"""Reading a table from a file as people save it."""

from grr_jax._reading.errors import ReadError
from grr_jax._reading.predictors import choose_predictors
from grr_jax._reading.read import read_table
from grr_jax._reading.table import Table

__all__ = ["ReadError", "Table", "choose_predictors", "read_table"]
