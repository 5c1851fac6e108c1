"""How often the intervals of `minimize` cover, on curves from subjects who differ.

Each subject takes one dose of a drug, and gives 11 concentrations, as in the Theoph data. The model
is the one-compartment curve with first-order absorption, and each subject has its three parameters
a little changed. What a fit estimates is taken from a fit to very many subjects.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from grr_jax._calls.bootstrap import bootstrap
from grr_jax._calls.covariance import robust_cov
from grr_jax._calls.minimize import minimize
from grr_jax._support.arrays import namespace
from grr_jax._tables.studies.config import config, no_less_than, one_of
from grr_jax._tables.studies.study import Dots, Repeat, Row, Study

_NAMES = ("log elimination", "log absorption", "log clearance")
_TYPICAL = np.array([-2.5, 0.45, -3.2])
_BETWEEN_SUBJECTS = np.array([0.15, 0.5, 0.2])  # Standard deviations of those.
_HOURS = np.array([0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
_NOISES = {"normal": stats.norm(scale=0.7), "t2": stats.t(2, scale=0.5)}
_POPULATION = 20_000  # Subjects.
_KINDS = ("classical", "clustered", "bootstrap")


def _curve(params: Any, doses: Any) -> Any:
    """The concentrations, a row for each subject."""
    exp = namespace(params).exp
    k_e, k_a, clearance = (exp(params[..., j, None]) for j in range(3))
    shape = (exp(-k_e * _HOURS) - exp(-k_a * _HOURS)) / (k_a - k_e)
    return doses[:, None] * k_e * k_a / clearance * shape


def _sample(subjects: int, noise: str, random: np.random.Generator) -> tuple[Any, Any]:
    doses = random.uniform(3, 6, subjects)
    own = _TYPICAL + _BETWEEN_SUBJECTS * random.normal(size=(subjects, 3))
    errors = _NOISES[noise].rvs((subjects, len(_HOURS)), random_state=random)
    return doses, _curve(own, doses) + errors


def _residuals(doses: jax.Array, y: jax.Array, params: jax.Array) -> jax.Array:
    return (y - _curve(params, doses)).ravel()


def _intervals(intercept: bool, draws: int, key: jax.Array, doses: jax.Array, y: jax.Array) -> Row:
    residuals = functools.partial(_residuals, doses, y)
    subject = np.repeat(np.arange(len(y)), len(_HOURS))
    found = minimize(residuals, _TYPICAL, intercept=intercept)
    drawn = bootstrap(key, found, residuals, groups=subject, n_draws=draws)
    clustered = jnp.sqrt(jnp.diag(robust_cov(found, residuals, groups=subject)))[1:]

    def about_fit(std_error: jax.Array, df: int) -> jax.Array:
        return found.params[:, None] + std_error[:, None] * stats.t.ppf([0.025, 0.975], df)

    return {
        "classical": about_fit(found.std_error, y.size - 4),
        "clustered": about_fit(clustered, len(y) - 1),
        "bootstrap": drawn.conf_int(),
        "unsettled": drawn.n_unsettled / draws,
    }


@config
class Curves(Study):
    subjects: list[int] = no_less_than(2)
    noises: list[str] = one_of(_NOISES, *_NOISES)
    draws: int = no_less_than(2, default=500)
    dots = Dots(_KINDS, "{subjects} subjects, {noise}, intercept: {intercept}", "parameter")

    def cases(self, data: str | None) -> int:
        return 2 * super().cases(data)

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for intercept in (True, False):
            infer = jax.jit(functools.partial(_intervals, intercept, self.draws))
            truths = {noise: self._truth(noise, intercept) for noise in self.noises}
            for subjects, noise in itertools.product(self.subjects, self.noises):
                found = repeat(infer, functools.partial(_sample, subjects, noise))
                for j, name in enumerate(_NAMES):
                    row: Row = {"intercept": intercept, "subjects": subjects, "noise": noise}
                    row["parameter"] = name
                    for kind in _KINDS:
                        low, high = found[kind][:, j].T
                        row[kind] = np.mean((low <= truths[noise][j]) & (truths[noise][j] <= high))
                    yield row | {"unsettled": found["unsettled"].mean()}

    def _truth(self, noise: str, intercept: bool) -> np.ndarray:
        everyone = _sample(_POPULATION, noise, np.random.default_rng(self.seed))
        residuals = functools.partial(_residuals, *everyone)
        return np.asarray(minimize(residuals, _TYPICAL, intercept=intercept).params)
