"""A model with its fit and its errors: what `Results` presents, and what the cautions examine."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from grr_jax._analysis import diagnostics
from grr_jax._analysis.conformal import Band, conformal_band
from grr_jax._analysis.errors import Errors
from grr_jax._analysis.fitting import data_with
from grr_jax._analysis.inference import Inference
from grr_jax._analysis.predicting import fitted_values
from grr_jax._analysis.set_aside import SetAside
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.covariance import influence_of

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model

_MOST_FROM_EFFECTS = 0.75  # The leverage of its absorbed effects past which a row counts no more.


@dataclasses.dataclass(frozen=True)
class FittedModel:
    """It works in arrays, and what goes by row leaves out any rows that were set aside."""

    inference: Inference
    aside: SetAside | None
    _bands: dict[float, Band | None] = dataclasses.field(default_factory=dict)

    @property
    def model(self) -> "Model":
        return self.inference.layout.model

    @property
    def fit(self) -> Fit:
        return self.inference.fit

    @property
    def errors(self) -> Errors:
        return self.inference.errors

    @functools.cached_property
    def whole(self) -> "Model":
        """The model with any rows that were set aside."""
        return self.model if self.aside is None else self.aside.unpacked()

    @property
    def kept(self) -> np.ndarray:
        """Which rows of `whole` were fitted."""
        return np.ones(len(self.model.y), bool) if self.aside is None else self.aside.kept

    @property
    def within(self) -> np.ndarray:
        """X, less what any absorbed factors explain of it."""
        return self.inference.layout.within

    def refuse_if_censored(self, what: str, advice: str = "") -> None:
        if self.model.is_censored:
            reason = f"{what} needs every residual, but those of censored rows are only bounds."
            raise ValueError(f"{reason} {advice}".strip())

    @functools.cached_property
    def residuals(self) -> np.ndarray:
        """From the response as it was recorded."""
        return self.model.y - fitted_values(self.model, self.fit)

    @property
    def influence(self) -> np.ndarray:
        """For each row, the intercept and slopes less those without it, to first order."""
        return np.asarray(influence_of(data_with(self.fit, self.model.X, self.model.y), self.fit))

    @property
    def _effects_leverage(self) -> np.ndarray | float:
        """What absorbed effects add to each row's leverage."""
        absorbed = self.model.absorbed
        return 0.0 if absorbed is None else self.inference.layout.absorbed_hat.at(absorbed.codes)

    @property
    def centred_leverage(self) -> np.ndarray:
        """The hat matrix's diagonal less 1 / n, before weights, for all the rows of `whole`."""
        if self.model.absorbed is None:
            return diagnostics.centred_leverage(self.whole.X, self.fit)
        return diagnostics.centred_leverage(self.within, self.fit) + self._effects_leverage

    @functools.cached_property
    def held_out(self) -> np.ndarray:
        """Each row's residual under the slopes that the other rows give, to first order.

        An absorbed effect shrinks its rows' residuals, and adds its own error to a new row's.
        """
        centred = self.within - np.asarray(self.fit._errors.column_means)
        moves = np.nan_to_num(np.einsum("ij,ij->i", centred, self.influence[:, 1:]))
        leverage = np.minimum(self._effects_leverage, _MOST_FROM_EFFECTS)
        return (self.residuals + moves) * np.sqrt((1 + leverage) / (1 - leverage))

    @functools.cached_property
    def rsquared(self) -> float:
        """The robust R^2; with absorbed effects, within them."""
        self.refuse_if_censored("R-squared")
        model = self.model
        y = self.residuals + self.within @ np.asarray(self.fit.coef) if model.absorbed else model.y
        weights = None if model.weights is None else model.unit_weights
        return diagnostics.rsquared(self.fit, y, self.residuals, weights)

    def conformal_band(self, alpha: float) -> Band | None:
        """The band for new observations that follows X. It takes six fits, and so is remembered."""
        if alpha not in self._bands:
            self._bands[alpha] = conformal_band(self.model, self.errors.codes(self.model), alpha)
        return self._bands[alpha]
