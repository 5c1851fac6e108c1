"""Each of the kernel's handlers, in portable JAX."""

from collections.abc import Callable

import jax

from grr_jax.ranking import _portable, _weighted

PORTABLE: dict[str, Callable[..., jax.Array]] = {
    "grr_order": _portable.order,
    "grr_scores": _portable.scores,
    "grr_weighted": lambda e, w, *cells: _weighted.scores(e, w, _weighted.Cells(*cells)),
}
