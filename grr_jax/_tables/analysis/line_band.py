"""The error of the fitted line, at any rows.

With x~ for what any fixed effects leave of a row's columns, that error is the sum of three parts:
the height's, x~' (the slopes' errors), and the effects' own. The first two are in the result's
covariance. The last follows each level's own noise, unless the errors are classical.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from grr_jax._calls.data import data_program
from grr_jax._core.effect_errors import effect_errors, level_scores
from grr_jax._core.hat import EffectsLeverage
from grr_jax._support import blocks
from grr_jax._support.arrays import to_host
from grr_jax._tables.analysis.fixed_effects import AllAbsorbed, all_absorbed, codes_of_effects
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.formulas.model import NewRows

_TOO_MANY_LEVELS = (
    "The factors have too many levels to work out how well their effects are linked, so these "
    "intervals take them to be balanced. They are too narrow where few rows join the levels."
)
_level_scores = data_program(level_scores)


class LineErrors(NamedTuple):
    """For each row: the line's variance, and its degrees of freedom. And what to warn of."""

    variances: np.ndarray
    df: np.ndarray | float
    warnings: list[str]


def variances(X: np.ndarray, cov: np.ndarray, origin: np.ndarray | float = 0.0) -> np.ndarray:
    """The line's at each row, from the covariance of its height at `origin` and its slopes."""

    def of_block(X: np.ndarray) -> np.ndarray:
        rows = np.column_stack([np.ones(len(X)), X - origin])
        return np.maximum(np.vecdot(rows @ cov, rows), 0)

    return blocks.by_row(of_block, X)


def _of_height_and_slopes(found: Inference, centred: np.ndarray, places: np.ndarray) -> LineErrors:
    """At rows that hold the columns at these `places`, less their means."""
    errors, to_height = found.fit.errors, np.eye(len(found.params))
    to_height[0, 1:] = errors.column_means
    to_height = to_height[np.append(0, places + 1)]
    df = min(found.df_resid, np.inf if errors.weights_df is None else float(errors.weights_df))
    return LineErrors(variances(centred, to_height @ found.cov @ to_height.T), df, [])


def _with_each_levels_noise(
    found: Inference,
    effects: AllAbsorbed,
    hat: EffectsLeverage,
    codes: np.ndarray,
    rest: LineErrors,
) -> LineErrors:
    """At rows with these codes. `rest` is the error of the height and the slopes."""
    near, n, leverage = effects.linearisation, len(effects.codes), hat.at(codes)
    by_factor = [
        effect_errors(near.on_host, scores, levels, found.correlation)
        for scores, levels in zip(to_host(near.run(_level_scores)), effects.codes.T, strict=True)
    ]
    pairs = zip(by_factor, codes.T, strict=True)
    own, own_df = np.stack([np.array(errors)[:, levels] for errors, levels in pairs], axis=1)

    # Those are the variances of factors that are balanced, as their leverage 1 / weight would be.
    # Where few rows link the levels the leverage is larger, and rows of any level bring the excess.
    balanced = hat.if_balanced(codes) + len(by_factor) / n
    own *= np.minimum(leverage / balanced, 1)
    pairs_of_totals = zip(by_factor, hat.totals, strict=True)
    of_a_row = max(
        np.nansum(errors.variances * totals**2) / n for errors, totals in pairs_of_totals
    )
    shared = rest.variances + of_a_row * np.maximum(leverage - balanced, 0)
    total = shared + own.sum(axis=0)
    satterthwaite = total**2 / (shared**2 / rest.df + np.sum(own**2 / own_df, axis=0))
    return LineErrors(total, satterthwaite, rest.warnings)


def line_errors(found: Inference, rows: NewRows) -> LineErrors:
    """Dummies are columns like any other, unless the errors are to follow each level's noise."""
    fitted, model = found.fitted, found.model
    # Classical errors have one noise for all, and censored residuals do not show a level's.
    by_level = found.errors.cov_type != "classical" and not model.is_censored and fitted.has_errors
    centred = rows.X - found.fit.errors.column_means
    effects = all_absorbed(fitted) if by_level or model.absorbed else None
    if effects is None:
        return _of_height_and_slopes(found, centred, np.arange(centred.shape[1]))

    codes = codes_of_effects(model, effects.terms, rows)
    absorbed = effects.linearisation.on_host.Z.effects
    assert absorbed is not None
    within = centred[:, effects.others] - absorbed.explained(codes)
    hat = EffectsLeverage(effects.codes, model.unit_weights)
    rest = _of_height_and_slopes(found, within, effects.others)
    rest = rest._replace(warnings=[] if hat.is_exact else [_TOO_MANY_LEVELS])
    if by_level:
        return _with_each_levels_noise(found, effects, hat, codes, rest)
    return rest._replace(variances=rest.variances + float(found.fit.tau) ** 2 * hat.at(codes))


def line_margins(found: Inference, rows: NewRows, alpha: float) -> tuple[np.ndarray, list[str]]:
    """How far below and above the fit the true line may lie at each row; and what to warn of."""
    errors = line_errors(found, rows)
    half_widths = np.sqrt(errors.variances) * stdtrit(errors.df, 1 - alpha / 2)
    if found.stuck.any():  # It widens as much as ties have widened any coefficient's interval.
        with np.errstate(all="ignore"):
            ratios = found.std_errors / found.usual_errors
        half_widths *= np.max(ratios, where=np.isfinite(ratios), initial=1)
    return np.outer(half_widths, [-1, 1]), errors.warnings
