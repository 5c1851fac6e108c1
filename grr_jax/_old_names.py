"""Where the classes and functions that released pickles name are now.

A pickle names each by the module that it had then. Importing one of those modules makes a stand-in,
which looks up any name in one table, and loads only what is asked for.
"""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The modules that are gone, with all that was under them.
_GONE = (
    "_adaptive _analysis _bootstrap _cli _data _fit _fits _formulas _frames _hypotheses _inference "
    "_loss _minimize _plots _result _scoring _sparse _support.censoring _training"
)
_NOW_IN = {
    "_core.estimate": "Uncertainty FactorCodes",
    "_core.learning": "Learning",
    "_core.loss": "Scoring",
    "_core.running.state": "RunningState",
    "_models.censored.censoring": "Censoring",
    "_models.nonlinear.rows": "Rows",
    "_calls.diagnosis": "ColumnError FitWarning",
    "_tables.analysis.errors": "Errors",
    "_tables.analysis.hypotheses": "FTest",
    "_tables.analysis.set_aside": "SetAside",
    "_tables.analysis.summary": "Summary",
    "_tables.formulas.absorbing": "Absorbed",
    "_tables.formulas.context": "Context",
    "_tables.formulas.expressions": "Memory",
    "_tables.formulas.model": "Model",
    "_tables.command.main": "main command",
}
_RENAMED = {"_fits.shared.result.Absorbed": "FactorCodes"}


def _today(old_module: str, name: str) -> Any:
    """A private name is in the table. A public one is wherever the package exports it."""
    name = _RENAMED.get(f"{old_module}.{name}", name)
    for module, names in _NOW_IN.items():
        if name in names.split():
            return getattr(importlib.import_module(f"grr_jax.{module}"), name)
    public = importlib.import_module("grr_jax.plots" if "_plots" in old_module else "grr_jax")
    if name not in public.__all__:
        raise AttributeError(f"module 'grr_jax.{old_module}' has no attribute {name!r}")
    return getattr(public, name)


class _StandIns(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:  # type: ignore[override]
        is_gone = any(f"{name}.".startswith(f"grr_jax.{module}.") for module in _GONE.split())
        return ModuleSpec(name, self, is_package=True) if is_gone else None

    def exec_module(self, module: ModuleType) -> None:
        old_module = module.__name__.removeprefix("grr_jax.")
        vars(module)["__getattr__"] = lambda name: _today(old_module, name)


sys.meta_path.append(_StandIns())
