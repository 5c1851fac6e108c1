"""`minimize` under every optimizer that the installed optax exports."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from grr_jax._calls.fit import fit
from grr_jax._calls.minimize import minimize
from grr_jax._tables.extras import require
from grr_jax._tables.studies.config import check_choice, config
from grr_jax._tables.studies.study import Dots, Repeat, Row, Study

_ROWS, _COLUMNS = 100, 3
_RATE = 0.05


def _makers() -> dict[str, Callable[[], Any]]:
    """A piece of an optimizer, or a line search, is completed by plain descent."""
    optax = require("optax")
    base, everywhere = optax.adam(_RATE), {"slopes": True}
    # The arguments that have no default, by the names that optax gives them.
    given = dict.fromkeys(("inner", "optimizer", "base_optimizer", "fast_optimizer", "tx"), base)
    given |= dict.fromkeys(("clipping", "max_delta", "threshold", "max_norm", "l2_norm_clip"), 1.0)
    given |= dict.fromkeys(("max_backtracking_steps", "max_linesearch_steps"), 15)
    given |= dict.fromkeys(("eta", "noise_multiplier"), 1e-4)
    given |= dict.fromkeys(("decay", "gamma", "slow_step_size", "step_size"), 0.5)
    given |= {"learning_rate": _RATE, "sync_period": 5, "max_consecutive_errors": 3}
    given |= {"adv_optimizer": optax.sgd(1e-3), "step_size_fn": optax.constant_schedule(0.5)}
    given |= {"transforms": {True: base}, "param_labels": everywhere, "mask": everywhere}
    given |= {"freeze_mask": {"slopes": False}, "should_transform_fn": lambda step: step >= 0}

    def made(name: str, maker: Any, needed: list[str]) -> Any:
        options = {key: given[key] for key in needed}
        own = inspect.signature(maker).parameters
        if "learning_rate" in own and own["learning_rate"].default is None and name != "lbfgs":
            options["learning_rate"] = _RATE
        found = maker(**options)
        if name.endswith("linesearch"):
            return optax.chain(optax.sgd(1.0), found)
        descends = any("learning_rate" in key or key == "transforms" for key in own)
        whole = descends or base in options.values() or name == "contrib.cocob"
        return found if whole else optax.chain(found, optax.sgd(_RATE))

    makers: dict[str, Callable[[], Any]] = {}
    for prefix, module in (("", optax), ("contrib.", optax.contrib)):
        for name, maker in inspect.getmembers(module, inspect.isfunction):
            signature = inspect.signature(maker)
            needed = [p.name for p in signature.parameters.values() if p.default is p.empty]
            transforms = "GradientTransformation" in str(signature.return_annotation)
            if transforms and not name.startswith("_") and set(needed) <= set(given):
                makers[prefix + name] = functools.partial(made, name, maker, needed)
    return makers


def _sample(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    X = random.normal(size=(_ROWS, _COLUMNS))
    return X, X.sum(axis=1) + random.standard_t(3, _ROWS)


def _descend(optimizer: Any, _: jax.Array, X: jax.Array, y: jax.Array) -> tuple[Any, Any]:
    found = minimize(lambda p: y - X @ p["slopes"], {"slopes": 0 * X[0]}, optimizer=optimizer)
    return found.loss, found.converged


@config
class Optimizers(Study):
    only: list[str] = dataclasses.field(default_factory=list)
    dots = Dots(["excess_loss"], "{optimizer}", "outcome", on_log_scale=["excess_loss"])

    def _chosen(self) -> dict[str, Callable[[], Any]]:
        makers = _makers()
        for name in self.only:
            check_choice("only", name, makers)
        return {name: makers[name] for name in self.only or makers}

    def cases(self, data: str | None) -> int:
        return len(self._chosen())

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        least = np.array([fit(*_sample(random)).loss for random in repeat.generators()])
        for name, make in self._chosen().items():
            job = jax.jit(functools.partial(_descend, make()))
            try:
                loss, converged = repeat(job, _sample)
            except TypeError as error:
                yield {"optimizer": name, "outcome": "refused", "reason": str(error)}
                continue
            outcome = "converged" if converged.all() else "ran, and says that it did not converge"
            yield {"optimizer": name, "outcome": outcome, "excess_loss": np.max(loss / least - 1)}
            jax.clear_caches()  # So many programs would use up the process's memory mappings.

    def digest(self, table: Any) -> Any:
        return table.groupby("outcome").excess_loss.agg(["size", "min", "max"])
