"""The modules and classes that released pickles name, and where they are now."""

import importlib
import sys
from collections.abc import Mapping

from grr_jax._fits.shared import result


def alias(moved: Mapping[str, str]) -> None:
    for old, new in moved.items():
        sys.modules[f"grr_jax.{old}"] = importlib.import_module(f"grr_jax.{new}")


alias(
    {
        "_adaptive": "_fits.adaptive",
        "_bootstrap": "_inference.bootstrap",
        "_bootstrap._result": "_inference.bootstrap.result",
        "_bootstrap._run": "_inference.bootstrap.run",
        "_data": "_fits.shared.data",
        "_fit": "_fits.linear",
        "_fits.data": "_fits.shared.data",
        "_fits.fit": "_fits.linear",
        "_fits.learning": "_fits.shared.learning",
        "_fits.minimize": "_fits.nonlinear.minimize",
        "_fits.result": "_fits.shared.result",
        "_fits.solution": "_fits.nonlinear.solution",
        "_hypotheses": "_inference.hypotheses",
        "_minimize": "_fits.nonlinear.minimize",
        "_result": "_fits.shared.result",
        "_scoring": "scores._scoring",
        "_sparse": "_fits.sparse",
    }
)
vars(result)["Absorbed"] = result.FactorCodes
