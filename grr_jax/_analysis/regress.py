"""Rank regression from a formula and a data frame."""

import sys
from collections import ChainMap
from typing import Any

from grr_jax._analysis.analysis import analyse
from grr_jax._analysis.results import Results
from grr_jax._fits.adaptive import is_adaptive
from grr_jax._support.checks import flag
from grr_jax._support.guest import warn
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score


def regress(
    formula: str,
    data: Any,
    score: Score | str = "wilcoxon",
    *,
    n_draws: int = 0,
    seed: int = 0,
    weights: Any = None,
    cov_type: str | None = None,
    groups: Any = None,
    lags: int | None = None,
    time: Any = None,
    resistant: bool = False,
    symmetric: bool = False,
    censored_above: Any = None,
    censored_below: Any = None,
) -> Results:
    """Fits a rank regression to a data frame, in float64. It needs the extra `[all]`.

    Rows with a missing value are dropped and counted. A formula is Python code, which can use the
    caller's variables: never build one from text that you do not trust.

    Args:
        formula: A formulaic formula, such as `"y ~ np.log(x) + a * b"`. Factors after a `|`, as in
            `"y ~ x | firm + year"`, get an effect for each level, and no columns.
        data: A pandas or polars data frame, or a dictionary of columns.
        score: A score, the name of one, or `"adaptive"` to learn it from the data.
        n_draws: The number of bootstrap draws. With 0, standard errors are asymptotic.
        seed: The seed of the draws.
        weights: Sampling weights, as a column's name or an array. Rows of weight 0 are left out.
        cov_type: `"classical"`, for noise independent of X; `"robust"`; `"cluster"`; or `"hac"`.
            The default is `"cluster"` with groups or absorbed effects, `"hac"` with lags, and
            `"robust"` with weights or censoring. Otherwise it is `"classical"`, unless a test finds
            those too small.
        groups: Labels of rows that may be correlated: the name of a column or an index level, or
            an array; or a list of two. The default is the first absorbed factor, if any.
        lags: For rows in time order, how many on each side may be correlated.
        time: Each row's time, for `lags`. Rows of one time are summed first, which suits a panel.
        resistant: Whether to set aside the rows that are both far out in X and far from the line,
            as `fit_resistant` does.
        symmetric: Whether the noise is symmetric. The intercept is then the Hodges-Lehmann
            estimate, which under light tails is more accurate than the median.
        censored_above: Where the true response is above the one recorded: a limit, on the scale of
            the formula's response; or flags, as a column's name or an array. See `fit_censored`.
        censored_below: The same for responses that are truly below the one recorded.

    Returns:
        `Results`. Whatever its summary warns of is also raised as a `RuntimeWarning`.

    Example:
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [2.1, 3.9, 6.1, 7.9, 10.1, 11.9, 90.0]}
        >>> print(grr.regress("y ~ x", data).params["x"].round(1))
        2.0
    """
    from grr_jax._formulas.building import build
    from grr_jax._formulas.sampling import Sampling

    if not is_adaptive(score):
        score = as_score(score, also="adaptive")
    caller = sys._getframe(1)
    scope = ChainMap(dict(caller.f_locals), caller.f_globals)
    sampling = Sampling(weights, groups, time, censored_above, censored_below)
    model = build(formula, data, scope, {}, sampling)
    results = analyse(
        formula,
        model,
        score,
        n_draws,
        seed,
        cov_type,
        lags,
        resistant=flag("resistant", resistant),
        symmetric=flag("symmetric", symmetric),
    )
    for note in results.warnings:
        warn(note)
    return results
