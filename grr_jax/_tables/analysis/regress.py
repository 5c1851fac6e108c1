"""From a formula and a data frame to `Results`: fit, choose the errors, and then warn."""

import sys
from collections import ChainMap
from typing import Any

from grr_jax._calls.fit import score_or_none
from grr_jax._support.checks import flag, whole_number
from grr_jax._support.guest import own_transfers, warn
from grr_jax._tables.analysis.cautions.gathering import cautions
from grr_jax._tables.analysis.dependence import dependence
from grr_jax._tables.analysis.errors import checked_cov_type, requested_errors
from grr_jax._tables.analysis.fitted import FittedModel, data_for, fit_of
from grr_jax._tables.analysis.fixed_effects import without_spanned_margins
from grr_jax._tables.analysis.inference import infer
from grr_jax._tables.analysis.results import Results
from grr_jax._tables.analysis.set_aside import set_aside
from grr_jax._tables.analysis.ties.stuck import stuck_flags
from grr_jax._tables.analysis.walsh import with_symmetric_intercept
from grr_jax._tables.formulas.building import build
from grr_jax._tables.formulas.model import Model
from grr_jax._tables.formulas.sampling import Sampling
from grr_jax._tables.limits import check_draws
from grr_jax._tables.progress import showing_progress
from grr_jax._tables.score_names import name_of
from grr_jax.scores._classic import Wilcoxon
from grr_jax.scores._score import Score


def _check_options(
    model: Model, score: Score | str, n_draws: int, resistant: bool, symmetric: bool
) -> None:
    option = "resistant" if resistant else "symmetric" if symmetric else None
    if model.censoring and not isinstance(score, Wilcoxon) and score != "wilcoxon":
        raise ValueError(
            f"A censored response needs the score 'wilcoxon', and cannot use {name_of(score)!r}."
        )
    if model.censoring and option:
        raise ValueError(f"{option}=True needs every residual, so it cannot allow for censoring.")
    if symmetric and isinstance(score, Score) and score._quantile != 0.5:
        raise ValueError("symmetric=True estimates a centre, but this score fits another quantile.")
    if model.absorbed and option:
        raise ValueError(f"{option}=True cannot absorb effects. Write them as terms, with C().")
    if whole_number("n_draws", n_draws, 0) == 1:
        raise ValueError("The bootstrap needs at least 2 draws; 1,000 is usual.")
    check_draws(n_draws, model.X.shape[1])


@own_transfers
def analyse(
    formula: str,
    model: Model,
    score: Score | str,
    n_draws: int,
    seed: int,
    cov_type: str | None,
    lags: int | None,
    *,
    resistant: bool = False,
    symmetric: bool = False,
) -> Results:
    """`regress`, once the formula has given a model. It raises no warning, and only lists them."""
    _check_options(model, score, n_draws, resistant, symmetric)
    seed = whole_number("seed", seed, 0) % 2**32
    kind = checked_cov_type(model, cov_type, lags, n_draws)

    # The design: the columns and rows to fit, and how they depend on each other.
    model = without_spanned_margins(model)
    aside = set_aside(model) if resistant else None
    kept = model if aside is None else aside.rest()
    errors, data = requested_errors(kept, kind, lags, seed), data_for(kept)

    with showing_progress("Fitting"):
        fitted = FittedModel(kept, data, fit_of(kept, data, score), aside).counting_doubt()
        fitted = with_symmetric_intercept(fitted) if symmetric else fitted
        stuck = stuck_flags(fitted)
        found = dependence(fitted, stuck is not None) if kind == "classical" else None
        # Classical errors that are too small give way to robust ones, unless they were asked for.
        # Draws hold as they are, but the drop test does not.
        if found is not None and (n_draws or cov_type is None):
            errors = errors._replace(cov_type=kind if n_draws else "robust", reason=found.reason)
        inference = infer(fitted, errors._replace(stuck=stuck), n_draws)
        return Results(formula, inference, cautions(formula, inference, score, found))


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
    score = score_or_none(score) or score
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
