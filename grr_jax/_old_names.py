"""The modules that released pickles name, and where their contents are now."""

import importlib
import sys

_MOVED = {
    "_adaptive": "_fits.adaptive",
    "_bootstrap": "_inference.bootstrap",
    "_bootstrap._result": "_inference.bootstrap.result",
    "_bootstrap._run": "_inference.bootstrap.run",
    "_data": "_fits.data",
    "_fit": "_fits.fit",
    "_hypotheses": "_inference.hypotheses",
    "_minimize": "_fits.minimize",
    "_result": "_fits.result",
    "_scoring": "scores._scoring",
    "_sparse": "_fits.sparse",
}

for _old, _new in _MOVED.items():
    sys.modules[f"grr_jax.{_old}"] = importlib.import_module(f"grr_jax.{_new}")
