"""The error of the fitted line, at rows that have fixed effects.

With x~ for what the factors leave of a row's columns, that error is the sum of three parts: the
level's, x~' (the slopes' errors), and the effects' own. The first two are in the result's
covariance. The last follows each level's own noise, unless the errors are classical.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from grr_jax._analysis import bands
from grr_jax._analysis.effects import FixedEffects
from grr_jax._analysis.fitted import FittedModel
from grr_jax._inference.effect_errors import effect_errors
from grr_jax._linear.dummies import EffectsLeverage
from grr_jax._support.levels import dummies_of, least_effects

if TYPE_CHECKING:
    from grr_jax._formulas.model import NewRows

_TOO_MANY_LEVELS = (
    "The factors have too many levels to work out how well their effects are linked, so these "
    "intervals take them to be balanced. They are too narrow where few rows join the levels."
)


class LineErrors(NamedTuple):
    """For each row: the line's variance, and its degrees of freedom. And what to warn of."""

    variances: np.ndarray
    df: np.ndarray | float
    warnings: list[str]


def _df(fitted: FittedModel) -> float:
    """The degrees of freedom of the level and the slopes."""
    of_weights = fitted.fit._errors.weights_df
    return min(fitted.inference.df_resid, np.inf if of_weights is None else float(of_weights))


def _follows_each_level(fitted: FittedModel) -> bool:
    """Classical errors have one noise for all, and censored residuals do not show a level's."""
    return fitted.errors.cov_type != "classical" and fitted.fit._censoring is None


def _of_level_and_slopes(fitted: FittedModel, X: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The variance at rows X, which hold the columns at these `places`, less their means."""
    to_level = np.eye(len(fitted.model.names))
    to_level[0, 1:] = np.asarray(fitted.fit._errors.column_means)
    to_level = to_level[np.append(0, places + 1)]
    return bands.variances(X, to_level @ fitted.inference.cov @ to_level.T, np.zeros(len(places)))


def _within(
    fitted: FittedModel, effects: FixedEffects, X: np.ndarray, codes: np.ndarray
) -> np.ndarray:
    """x~, at rows X with these codes."""
    model, sizes = fitted.model, effects.codes.max(axis=0) + 1
    own, new, weights = (
        dummies_of(effects.codes, sizes),
        dummies_of(codes, sizes),
        model.unit_weights,
    )
    means = np.asarray(fitted.fit._errors.column_means)
    within = X[:, effects.others] - means[effects.others]
    for column, j in zip(within.T, effects.others, strict=True):
        column -= new @ least_effects(own, model.X[:, j] - means[j], weights)
    return within


def _with_effects(fitted: FittedModel, effects: FixedEffects, rows: "NewRows") -> LineErrors:
    fit, weights, df = fitted.fit, fitted.model.unit_weights, _df(fitted)
    given = effects.codes_of(rows)
    codes = np.maximum(given, 0)
    rest = _of_level_and_slopes(fitted, _within(fitted, effects, rows.X, codes), effects.others)
    hat = EffectsLeverage(effects.codes, weights)
    leverage, notes = hat.at(codes), [] if hat.is_exact else [_TOO_MANY_LEVELS]
    if not _follows_each_level(fitted) or not 0 < fit.tau < np.inf:
        return LineErrors(rest + float(fit.tau) ** 2 * leverage, df, notes)

    correlation = fitted.inference.layout.correlation
    by_factor = [
        effect_errors(fit, fitted.residuals, weights, levels, correlation)
        for levels in effects.codes.T
    ]
    pairs = list(zip(by_factor, codes.T, strict=True))
    own = np.array([found.variances[levels] for found, levels in pairs])
    own_df = np.array([found.df[levels] for found, levels in pairs])
    # Those are the variances of factors that are balanced, as their leverage 1 / weight would be.
    # Where few rows link the levels the leverage is larger, and rows of any level bring the excess.
    balanced = hat.if_balanced(codes) + len(by_factor) / len(weights)
    own *= np.minimum(leverage / balanced, 1)
    of_a_row = max(
        np.nansum(found.variances * totals**2) / len(weights)
        for found, totals in zip(by_factor, hat.totals, strict=True)
    )
    rest += of_a_row * np.maximum(leverage - balanced, 0)
    variances = rest + own.sum(axis=0)
    satterthwaite = variances**2 / (rest**2 / df + np.sum(own**2 / own_df, axis=0))

    # A term such as poly(k, 3), for a k of four values, can be asked for a value between them.
    between = np.any(given < 0, axis=1)
    variances[between] = _plain(fitted, rows.X[between]).variances
    return LineErrors(variances, np.where(between, df, satterthwaite), notes)


def _plain(fitted: FittedModel, X: np.ndarray) -> LineErrors:
    centred = X - np.asarray(fitted.fit._errors.column_means)
    variances = _of_level_and_slopes(fitted, centred, np.arange(X.shape[1]))
    return LineErrors(variances, _df(fitted), [])


def line_errors(fitted: FittedModel, rows: "NewRows") -> LineErrors:
    """Dummies are columns like any other, unless the errors are to follow each level's noise."""
    is_plain = fitted.model.absorbed is None and not _follows_each_level(fitted)
    effects = None if is_plain else fitted.inference.layout.effects
    return _plain(fitted, rows.X) if effects is None else _with_effects(fitted, effects, rows)
