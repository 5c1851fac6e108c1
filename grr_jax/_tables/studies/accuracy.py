"""The error of each method, as in the paper's Table 1."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax import scores, solvers, theory
from grr_jax._calls.fit import fit, fit_adaptive
from grr_jax._tables.studies.config import check_choice, config, one_of
from grr_jax._tables.studies.simulation import (
    COEFFICIENTS,
    NOISES,
    Simulation,
    mean_error_at_unit_variance,
    paper_sample,
)
from grr_jax._tables.studies.study import Dots, Repeat, Row
from grr_jax.scores._law import tabulate

METHODS = ("SRR", "WRR", "ASM", "ORR(est)", "ORR(orc)", "Oracle MLE")
SOLVERS = {"default": solvers.default(), "paper": solvers.paper()}


@jax.jit
def _given(score: Any, solver: Any, key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return fit(X, y, score, solver=solver).coef


@functools.partial(jax.jit, static_argnums=0)
def _learned(monotone: bool, solver: Any, key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return fit_adaptive(key, X, y, monotone=monotone, solver=solver).coef


@jax.jit
def _likelihood(law: Any, solver: Any, key: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    """Maximum likelihood from a Wilcoxon fit: by Fisher scoring, or by the paper's fixed steps."""
    points, psi, information = law
    if solver == SOLVERS["paper"]:
        start, steps = fit(X, y, solver=solvers.paper(50, 0)).coef, 150
        rate = 50 ** (-2 / 3) / jnp.sqrt(information) * jnp.eye(X.shape[1])
    else:
        start, steps = fit(X, y).coef, 30
        rate = jnp.linalg.inv(X.T @ X / len(y)) / information

    def step(_: int, beta: jax.Array) -> jax.Array:
        return beta + rate @ (jnp.interp(y - X @ beta, points, psi) @ X) / len(y)

    return jax.lax.fori_loop(0, steps, step, start)


@functools.cache
def _likelihood_score(noise: str) -> tuple[np.ndarray, np.ndarray, float]:
    law = tabulate(NOISES[noise].law)
    cells = np.flatnonzero(law.mass > 1e-15)
    cells = cells[np.linspace(0, len(cells) - 1, 1024).astype(int)]
    psi = (law.f[cells] - law.f[cells + 1]) / law.mass[cells]
    return (law.x[cells] + law.x[cells + 1]) / 2, psi, law.fisher_information


@functools.cache
def _score(method: str, noise: str) -> scores.Score:
    """The method's score, or the one that it tends to."""
    if method in ("SRR", "WRR"):
        return scores.sign() if method == "SRR" else scores.wilcoxon()
    best = scores.optimal(NOISES[noise].law)
    return scores.monotone(best) if method == "ASM" else best


def _estimator(method: str, noise: str, n: int) -> Callable[..., jax.Array]:
    """A function from (solver, key, X, y) to the slopes."""
    if method in ("ASM", "ORR(est)"):
        return functools.partial(_learned, method == "ASM")
    if method == "Oracle MLE":
        return functools.partial(_likelihood, _likelihood_score(noise))
    # As plain values, every score shares one compiled program.
    return functools.partial(_given, scores.from_values(_score(method, noise).values(n)))


@functools.cache
def _asymptotic_deviation(method: str, noise: str) -> float:
    law = NOISES[noise].law
    if law is None or (method not in ("SRR", "WRR") and np.isinf(theory.fisher_information(law))):
        return np.nan
    deviation = theory.asymptotic_variance(_score(method, noise), law) ** 0.5
    return deviation if deviation < 100 else np.nan  # A median in an empty gap has no such limit.


@config
class Accuracy(Simulation):
    methods: list[str] = one_of(METHODS)
    solvers: list[str] = one_of(SOLVERS, "default")
    coefficients: str = dataclasses.field(default="alternating", metadata={"choices": COEFFICIENTS})
    printed: dict[str, dict[str, list[list[float]]]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        for noise, by_method in self.printed.items():
            check_choice("printed", noise, NOISES)
            for method in by_method:
                check_choice("printed", method, METHODS)
        for noise in self.noises if set(self.methods) & set(METHODS[4:]) else ():
            if np.isnan(_asymptotic_deviation("ORR(orc)", noise)):
                raise ValueError(
                    f"The noise {noise!r} has no smooth density for an oracle to know."
                )

    def _printed(self, noise: str, method: str, n: int, p: int) -> float:
        triples = self.printed.get(noise, {}).get(method, [])
        return next((triple[-1] for triple in triples if triple[:-1] == [n, p]), np.nan)

    def rows(self, repeat: Repeat, data: str | None) -> Iterator[Row]:
        for noise, (n, p), method in itertools.product(self.noises, self.sizes, self.methods):
            beta = COEFFICIENTS[self.coefficients](p)
            sample = functools.partial(paper_sample, n, beta, noise)
            estimate = _estimator(method, noise, n)
            for solver in self.solvers:
                coef = repeat(functools.partial(estimate, SOLVERS[solver]), sample)
                errors = np.linalg.norm(coef - beta, axis=1)
                limit = _asymptotic_deviation(method, noise) * mean_error_at_unit_variance(n, p)
                yield {
                    "noise": noise,
                    "n": n,
                    "p": p,
                    "method": method,
                    "solver": solver,
                    "mean_error": errors.mean(),
                    "sd": errors.std(ddof=1),
                    "asymptotic_mean": limit,
                    "printed": self._printed(noise, method, n, p),
                }

    def plot(self, table: Any, figure: Any) -> None:
        base = table[table.method == ("WRR" if "WRR" in self.methods else self.methods[0])]
        table = table.merge(base, on=["noise", "n", "p", "solver"], suffixes=("", "_base"))
        table[ratio := f"mean error over {base.method.iloc[0]}'s"] = (
            table.mean_error / table.mean_error_base
        )
        case = "{noise}, n = {n}, p = {p}" + ", {solver} solver" * (len(self.solvers) > 1)
        Dots([ratio], case, "method", [ratio] * int(table[ratio].max() > 3)).draw(table, figure)
