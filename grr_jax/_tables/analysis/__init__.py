"""`regress`, `Results` and what it answers."""

from grr_jax._tables.extras import require

require("pandas")
require("formulaic")
