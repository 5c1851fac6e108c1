"""`FittedModel`: a model's arrays with the core's fit of them, and what that says of each row."""

import dataclasses
import functools
from dataclasses import replace
from typing import Self

import numpy as np

from grr_jax._calls.censored import with_censoring
from grr_jax._calls.covariance import sandwich_of
from grr_jax._calls.data import Data, data_program, take_data
from grr_jax._calls.diagnosis import ColumnError, vetted
from grr_jax._calls.fit import estimated, fit_program
from grr_jax._calls.linearisation import Linearisation, linearisation
from grr_jax._core.correlation import Correlation, Independent
from grr_jax._core.estimate import Estimate
from grr_jax._core.hat import EffectsLeverage
from grr_jax._core.independence import BySlope, by_slope
from grr_jax._core.linearised import Linearised, Move, excess_loss
from grr_jax._models.resistant.screening import Screening
from grr_jax._support.arrays import to_host
from grr_jax._support.guest import warn
from grr_jax._support.text import quoted
from grr_jax._support.types import as_argument
from grr_jax._tables.analysis.set_aside import SetAside, screened
from grr_jax._tables.formulas.model import Model, NewRows
from grr_jax.scores._classic import Wilcoxon
from grr_jax.scores._score import Score
from grr_jax.solvers._default import Default

FALSE_ALARMS = 0.04  # The level of the rank test that the noise depends on X.
_excess_loss, _by_slope = data_program(excess_loss), data_program(by_slope)


def _redundant_term(model: Model, error: ColumnError) -> ValueError:
    name, term = model.names[error.column + 1], model.term_of(error.column)
    subject = f"The term {quoted(term)}" + ("" if name == term else f", in {quoted(name)},")
    if error.among_exact:
        return ValueError(
            f"{subject} is constant or collinear among the rows that are not censored, so bounds "
            "alone would set its slope. Remove it, or merge that level with another."
        )
    if error.absorbed and not error.partners:
        return ValueError(f"{subject} does not vary within the absorbed factors. Remove it.")
    own = model.X[:, model.terms[term]]
    if error.partners and own.shape[1] > 1 and np.allclose(own.sum(axis=1), 1):
        return ValueError(
            f"The columns of {quoted(term)} add up to the intercept. Remove one; or, for a spline, "
            "give it the argument constraints='center'."
        )
    if not error.partners and name != term and not model.X[:, error.column].any():
        return ValueError(
            f"{subject} is constant: no row used has that level, or combination of levels. Merge "
            "levels, or remove the term."
        )
    if not error.partners:
        return ValueError(f"{subject} is constant over the rows used. Remove it.")
    others = ", ".join(quoted(model.names[j + 1]) for j in error.partners[:6])
    rest = "the absorbed factors" if error.absorbed else "the intercept"
    return ValueError(f"{subject} is collinear with {others} and {rest}. Remove one.")


def data_for(model: Model, where: np.ndarray | None = None) -> Data:
    """It always has a mask, so that a refit without some rows compiles nothing."""
    where = np.ones(len(model.y), bool) if where is None else where
    data = take_data(model.X, model.y, where, model.weights)
    data = replace(data, absorb=model.absorbed.codes if model.absorbed else None)
    return with_censoring(data, *model.censoring) if model.censoring else data


def fit_of(model: Model, data: Data, score: Score | str) -> Estimate:
    """The fit of a model's data, on the host. An error names the term that caused it."""
    try:
        return to_host(estimated(data, score))
    except ColumnError as error:
        raise _redundant_term(model, error) from None


def reduced_fit(data: Data, score: Score, columns: np.ndarray) -> Estimate:
    """The fit of the marked columns. Marks let one program, and one copy of X, serve all."""
    rows = replace(data.observed, only=as_argument(data.by_column(columns)))
    fit = to_host(data.fetched(data.call(fit_program, rows, score, Default(), None)))
    if not (fit := vetted(data, fit, score)).converged:
        warn("A reduced model's fit did not converge.")
    return fit


@dataclasses.dataclass(frozen=True)
class FittedModel:
    """`model` leaves out any rows that were set `aside`, and so does whatever goes by row."""

    model: Model
    data: Data
    fit: Estimate
    aside: SetAside | None = None

    def under(self, score: Score | str) -> Self:
        """The same model, fitted under another score."""
        return replace(self, fit=fit_of(self.model, self.data, score))

    def counting_doubt(self) -> Self:
        """The same, with errors that count the doubt about any rows that were set aside."""
        if self.aside is None:
            return self
        vars(self.data).pop("observed", None)  # The other fit needs the memory of this copy of X.
        return replace(self, fit=self.aside.counting_doubt(self.fit))

    @functools.cached_property
    def _under_wilcoxon(self) -> Self:
        if isinstance(self.fit.score, Wilcoxon):
            return replace(self, fit=self.fit.with_errors(choice=None))
        return self.under(Wilcoxon())

    @property
    def under_wilcoxon(self) -> Self:
        """The fit against which checks measure. Doubt about rows says nothing of the noise."""
        is_own = isinstance(self.fit.score, Wilcoxon) and self.aside is None
        return self if is_own else self._under_wilcoxon

    @property
    def increasing_score(self) -> Score:
        """The fit's own; or Wilcoxon's if that falls anywhere, and so can miss a large effect."""
        falls = np.diff(self.near.scoring.table) < -np.sqrt(np.finfo(float).eps)
        return Wilcoxon() if falls.any() else self.fit.score

    @functools.cached_property
    def linearisation(self) -> Linearisation:
        return linearisation(self.data, self.fit)

    @property
    def near(self) -> Linearised:
        """The fit near its solution, on the host."""
        return self.linearisation.on_host

    def sandwich(self, correlation: Correlation) -> np.ndarray:
        """The robust covariance of the intercept and the slopes."""
        return np.asarray(sandwich_of(self.linearisation, correlation).cov)

    @functools.cached_property
    def independent_sandwich(self) -> np.ndarray:
        """That for independent rows, which the check of classical errors has a use for too."""
        return self.sandwich(Independent())

    @property
    def influence(self) -> np.ndarray:
        """For each row, the intercept and slopes less those without it, to first order."""
        return np.asarray(sandwich_of(self.linearisation, Independent(), True).influence)

    def excess_loss(self, move: np.ndarray) -> float:
        """How far the loss rises if each row's fitted value moves by so much."""
        return float(self.linearisation.run(_excess_loss, Move(as_argument(move))))

    @functools.cached_property
    def excess_without_slopes(self) -> float:
        """How far the loss rises if every slope is 0."""
        Z = self.near.Z
        return self.excess_loss(np.asarray(-(Z.values @ (self.fit.coef * Z.columns.unit))))

    def variances_in(self, columns: np.ndarray) -> np.ndarray:
        """Each row's leverage in the marked columns and the constant, before any weights."""
        Z = self.near.Z
        basis = np.linalg.qr(Z.whitener.T @ Z.covariance[:, columns])[0]  # Of their span, in Z.
        return np.asarray(replace(Z, whitener=Z.whitener @ basis).variances())

    @functools.cached_property
    def by_slope(self) -> BySlope:
        """The rank test that the noise depends on X."""
        move = Move(as_argument(self.under_wilcoxon.from_slopes - self.from_slopes))
        return to_host(self.linearisation.run(_by_slope, move))

    @property
    def noise_depends_on_X(self) -> bool:
        return self.by_slope.pvalue() < FALSE_ALARMS

    @property
    def has_errors(self) -> bool:
        """False for a perfect fit, and for one whose loss is flat."""
        return bool(0 < self.fit.tau < np.inf)

    @functools.cached_property
    def whole(self) -> Model:
        """The model with any rows that were set aside."""
        return self.model if self.aside is None else self.aside.unpacked()

    @property
    def kept(self) -> np.ndarray:
        """Which rows of `whole` were fitted."""
        return np.ones(len(self.model.y), bool) if self.aside is None else self.aside.kept

    @property
    def screening(self) -> Screening:
        """What a resistant fit found of the rows; or for a plain fit, what one would find."""
        if (aside := self.aside) is None:
            return screened(self.model.X, self.model.y)
        return Screening(*map(as_argument, (aside.kept, aside.distances, aside.doubtful)))

    def refuse_if_censored(self, what: str, advice: str = "") -> None:
        if self.model.is_censored:
            reason = f"{what} needs every residual, but those of censored rows are only bounds."
            raise ValueError(f"{reason} {advice}".strip())

    @functools.cached_property
    def from_slopes(self) -> np.ndarray:
        """X @ coef + the effects. The intercept is left out, since censoring may make it NaN."""
        effects = 0.0 if self.fit.effects is None else sum(self.fit.effects.T)
        return np.asarray(self.model.X @ self.fit.coef + effects)

    @property
    def residuals(self) -> np.ndarray:
        """From the response as it was recorded."""
        return self.model.y - (self.from_slopes + float(self.fit.intercept))

    @property
    def effects_by_level(self) -> list[np.ndarray]:
        """For each absorbed factor, the effect of each of its levels."""
        if (absorbed := self.model.absorbed) is None or self.fit.effects is None:
            return []
        effects = [np.empty(len(levels)) for levels in absorbed.levels]
        for by_level, codes, by_row in zip(
            effects, absorbed.codes.T, self.fit.effects.T, strict=True
        ):
            by_level[codes] = by_row
        return effects

    def predicted(self, rows: NewRows) -> np.ndarray:
        """intercept + X @ coef + the effects, at those rows."""
        effects = [by_level[rows.codes[:, k]] for k, by_level in enumerate(self.effects_by_level)]
        return np.asarray(self.fit.line(rows.X)) + sum(effects)

    @functools.cached_property
    def effects_leverage(self) -> EffectsLeverage:
        """What the absorbed factors add to a row's leverage. There must be some."""
        assert self.model.absorbed is not None
        return EffectsLeverage(self.model.absorbed.codes, self.model.unit_weights)
