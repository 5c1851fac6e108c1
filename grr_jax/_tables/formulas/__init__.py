"""A formula and a data frame go in, and a design comes out. It knows nothing of fits."""

from grr_jax._tables.extras import require

require("pandas")
require("formulaic")
