"""What a model's columns, groups and times settle by themselves, whatever the response."""

import dataclasses
import functools
from typing import TYPE_CHECKING

import numpy as np

from grr_jax._analysis.effects import FixedEffects, fixed_effects
from grr_jax._analysis.errors import Errors
from grr_jax._analysis.fitting import data_for
from grr_jax._linear.correlation import Correlation, Independent, Serial, clustered_by
from grr_jax._linear.dummies import EffectsLeverage
from grr_jax._linear.freedom import DegreesOfFreedom
from grr_jax._linear.hat import Sample
from grr_jax._support.labels import labels_of
from grr_jax._support.types import as_argument

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model


@dataclasses.dataclass(frozen=True)
class Layout:
    """A model under one kind of errors. Every fit of that model shares it, as its quantiles do."""

    model: "Model"
    errors: Errors

    @functools.cached_property
    def within(self) -> np.ndarray:
        """X, less what any absorbed factors explain of it. Its means stay as they were."""
        model = self.model
        if model.absorbed is None:
            return model.X
        return np.asarray(data_for(model).within(with_means=True).columns)

    @functools.cached_property
    def effects(self) -> FixedEffects | None:
        """The fixed effects, whether they are absorbed or are dummies."""
        return fixed_effects(self.model)

    @functools.cached_property
    def absorbed_hat(self) -> EffectsLeverage:
        """What the absorbed factors add to a row's leverage. There must be some."""
        assert self.model.absorbed is not None
        return EffectsLeverage(self.model.absorbed.codes, self.model.unit_weights)

    @functools.cached_property
    def correlation(self) -> Correlation:
        """How the rows depend on each other."""
        codes, lags = self.errors.codes(self.model), self.errors.lags
        if lags is None:
            return Independent() if codes is None else clustered_by(codes)
        periods = np.arange(len(self.model.y), dtype=np.int32) if codes is None else codes[:, 0]
        return Serial(labels_of(periods), as_argument(np.int32(lags)))

    @functools.cached_property
    def freedom(self) -> DegreesOfFreedom:
        """Those of any contrast, under errors that are not classical."""
        model = self.model
        factors = list(model.absorbed.codes.T) if model.absorbed else []
        if len(factors) == 1 and not self.errors.df_count_effects:
            factors = []
        return self.correlation.degrees_of_freedom(Sample(self.within, model.weights, factors))
