"""The paper's study of the Seoul bike data: interval width and prediction error over splits."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax import schedules, solvers
from grr_jax._calls.bootstrap import bootstrap
from grr_jax._calls.fit_result import Fit
from grr_jax._core.loss import scoring_of
from grr_jax._tables.reading.read import read_table
from grr_jax._tables.studies.config import config, no_less_than
from grr_jax._tables.studies.intervals import fitted
from grr_jax._tables.studies.study import Repeat, Row, Study

_METHODS = {"SRR": "sign", "WRR": "wilcoxon", "ORR(est)": "adaptive"}
_SEASONS = {"Spring": 1, "Summer": 2, "Autumn": 3, "Winter": 4}
_STAGE_ONE, _STAGE_TWO = 50, 150


def _load(path: str) -> tuple[np.ndarray, np.ndarray]:
    """The count, and all else but the date with the season as one number; all standardised."""
    table = read_table(path)
    response, date, season = map(table.resolve, ("Rented Bike Count", "Date", "Seasons"))
    frame = table.frame([response, *(n for n in table.names if n not in (response, date))])
    frame[season] = frame[season].astype(object).map(_SEASONS).astype(float)
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name] == frame[name].iloc[0]
    values = frame.to_numpy(float)
    if not np.isfinite(values).all():
        raise ValueError("The Seoul file has missing values, or a season that is not one.")
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    return values[:, 1:], values[:, 0]


def _errors(coef: jax.Array, train: Any, test: Any) -> Row:
    misses = test[1] - test[0] @ coef - jnp.median(train[1] - train[0] @ coef)
    return {
        "mean_absolute_error": jnp.abs(misses).mean(),
        "rms_error": jnp.sqrt(jnp.mean(misses**2)),
    }


def _papers_path(key: jax.Array, start: Fit, train: Any, test: Any, draws: int) -> Row:
    """Algorithms 2 and 3 with the paper's constant step, measured after each iteration."""
    X, y = train[0] - train[0].mean(axis=0), train[1]
    scoring = scoring_of(start.score, len(y), y)
    rate = schedules.two_stage(1.0, _STAGE_ONE)(_STAGE_ONE)
    # The first row of multipliers is all ones, and follows the fit itself.
    multipliers = (2.0 * jax.random.bernoulli(key, shape=(draws + 1, len(y)))).at[0].set(1)

    def step(coefs: jax.Array, _: None) -> tuple[jax.Array, Row]:
        coefs += rate * (multipliers * jax.vmap(scoring)(y - coefs @ X.T)) @ X / len(y)
        return coefs, {"variance": coefs[1:].var(axis=0, ddof=1), **_errors(coefs[0], train, test)}

    return jax.lax.scan(step, jnp.tile(start.coef, (draws + 1, 1)), length=_STAGE_TWO)[1]


@config
class Seoul(Study):
    takes: ClassVar[str | None] = "a data file"
    test_rows: int = no_less_than(1, default=660)
    draws: int = no_less_than(2, default=1000)
    path_draws: int = no_less_than(2, default=10)

    def cases(self, data: str | None) -> int:
        return len(_METHODS)

    def _split(
        self, score: str, X: Any, y: Any, key: jax.Array, rows: jax.Array
    ) -> tuple[Row, Row]:
        test, train = (
            (X[part], y[part]) for part in (rows[: self.test_rows], rows[self.test_rows :])
        )
        fold_key, draw_key = jax.random.split(key)
        result = fitted(score, fold_key, *train)
        start = fitted(score, fold_key, *train, solver=solvers.paper(_STAGE_ONE, 0))
        width = jnp.diff(bootstrap(draw_key, result, *train, n_draws=self.draws).conf_int()).mean()
        path = _papers_path(draw_key, start, train, test, self.path_draws)
        return {"width": width, **_errors(result.coef, train, test)}, path

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        X, y = _load(str(data))
        if len(y) - self.test_rows < X.shape[1] + 2:
            raise ValueError(f"'test_rows' leaves too few of the file's {len(y)} rows to fit.")
        for method, score in _METHODS.items():
            split = functools.partial(jax.jit(self._split, static_argnums=0), score, X, y)
            final, path = repeat(split, lambda random: (random.permutation(len(y)),))
            # The few draws of each split are pooled, as a normal interval's width.
            widths = 2 * 1.96 * np.sqrt(path.pop("variance").mean(axis=0)).mean(axis=1)
            for t in (0, 1, 4, *range(9, _STAGE_TWO, 10)):
                errors = {name: values[:, t].mean() for name, values in path.items()}
                yield {
                    "method": method,
                    "solver": "paper",
                    "iteration": _STAGE_ONE + t + 1,
                    "width": widths[t],
                    **errors,
                }
            yield {"method": method, "solver": "default", **{k: v.mean() for k, v in final.items()}}

    def plot(self, table: Any, figure: Any) -> None:
        figure.set_size_inches(12, 3.8)
        axes = figure.subplots(1, 3)
        for ax, column in zip(axes, ("width", "mean_absolute_error", "rms_error"), strict=True):
            for method, group in table.groupby("method", sort=False):
                path = group[group.solver == "paper"]
                (line,) = ax.plot(path.iteration, path[column], label=method)
                ax.axhline(group[column].iloc[-1], color=line.get_color(), linestyle=":")
            ax.set(xlabel="iteration", title=column.replace("_", " "))
        axes[0].legend(title="dotted: default solver", frameon=False)
