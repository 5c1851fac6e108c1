"""Where formulaic's own transforms need a check or a change."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from grr_jax._support.text import quoted
from grr_jax._tables.limits import check_design

_BASES = [TRANSFORMS[name] for name in ("bs", "cc", "cr", "poly")]


def check_width(function: Any, arguments: tuple[Any, Any], n: int, source: str) -> None:
    """Refuses a basis that is past the size limit, before any of it is built.

    Each has about as many columns as its second argument, its `df` or `degree`, or its knots.
    """
    if function not in _BASES:
        return
    given, named = arguments
    sizes = [*given[1:4], *(named.get(name) for name in ("df", "degree", "knots"))]
    widths = [size if isinstance(size, numbers.Integral) else np.size(size) for size in sizes]
    check_design(n, int(max(widths)), f"Give {quoted(source)} fewer columns.")


def _hashed(data: Any, levels: int, contrasts: Any = None, **options: Any) -> Any:
    """The hashes as categories. formulaic gives each a column, and those sum to the intercept."""
    labels = pd.Series(data)
    # A whole number has one hash, though a gap in its column has made it a float.
    plain = [int(x) if isinstance(x, float) and x.is_integer() else x for x in labels]
    codes = TRANSFORMS["hashed"]([*map(str, plain)], levels, **options)
    codes = pd.Series(np.asarray(codes), labels.index, "Int64").mask(labels.isna().to_numpy())
    return TRANSFORMS["C"](codes, contrasts)


MENDED = {"hashed": _hashed}
