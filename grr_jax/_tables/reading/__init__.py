"""Reading a table from a file as people save it."""

from grr_jax._tables.extras import require

require("pandas")
require("pyarrow")
