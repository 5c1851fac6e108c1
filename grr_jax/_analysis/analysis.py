"""From a model's arrays to `Results`, in one line of steps: fit, choose the errors, then warn."""

import functools
import gc
from typing import TYPE_CHECKING

from grr_jax._analysis.baseline import wilcoxon_fit
from grr_jax._analysis.cautions.gathering import cautions
from grr_jax._analysis.dependence import Dependence, dependence
from grr_jax._analysis.errors import Errors, checked_cov_type, requested_errors
from grr_jax._analysis.fitted import FittedModel
from grr_jax._analysis.fitting import fit_model
from grr_jax._analysis.inference import infer
from grr_jax._analysis.layout import Layout
from grr_jax._analysis.margins import without_spanned_margins
from grr_jax._analysis.progress import showing_progress
from grr_jax._analysis.results import Results
from grr_jax._analysis.score_names import name_of
from grr_jax._analysis.set_aside import SetAside, set_aside
from grr_jax._analysis.stuck import stuck_at_estimate, stuck_near_zero
from grr_jax._analysis.threads import one_blas_thread
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.walsh import with_symmetric_intercept
from grr_jax._support.checks import whole_number
from grr_jax._support.guest import own_transfers
from grr_jax._support.limits import check_draws
from grr_jax.scores._classic import Wilcoxon
from grr_jax.scores._score import Score

if TYPE_CHECKING:
    from grr_jax._formulas.model import Model


def _check_censored_options(score: Score | str, resistant: bool, symmetric: bool) -> None:
    if not isinstance(score, Wilcoxon) and score != "wilcoxon":
        raise ValueError(
            f"A censored response needs the score 'wilcoxon', and cannot use {name_of(score)!r}."
        )
    if resistant or symmetric:
        option = "resistant" if resistant else "symmetric"
        raise ValueError(f"{option}=True needs every residual, so it cannot allow for censoring.")


def _check_options(
    model: "Model", score: Score | str, n_draws: int, resistant: bool, symmetric: bool
) -> None:
    if model.censoring is not None:
        _check_censored_options(score, resistant, symmetric)
    if symmetric and isinstance(score, Score) and score._level != 0.5:
        raise ValueError("symmetric=True estimates a centre, but this score fits another quantile.")
    if model.absorbed and (resistant or symmetric):
        option = "resistant" if resistant else "symmetric"
        raise ValueError(f"{option}=True cannot absorb effects. Write them as terms, with C().")
    if whole_number("n_draws", n_draws, 0) == 1:
        raise ValueError("The bootstrap needs at least 2 draws; 1,000 is usual.")
    check_draws(n_draws, model.X.shape[1])


def _fit(model: "Model", score: Score | str, aside: SetAside | None, symmetric: bool) -> Fit:
    """`model` has only the rows that were kept."""
    fit = fit_model(model, score)
    if aside is not None:
        fit = aside.counting_doubt(fit)
    if symmetric:
        fit = with_symmetric_intercept(fit, model.X, model.y)
    gc.collect(0)  # Only at a collection does JAX let go of a program's copy of X.
    return fit


def _chosen_errors(
    requested: Errors, found: Dependence | None, is_default: bool, drawn: bool
) -> Errors:
    """Classical errors that were `found` too small give way to robust ones, unless asked for."""
    if found is None:
        return requested
    if drawn:  # The draws hold as they are, but the drop test does not.
        return requested._replace(reason=found.reason)
    if is_default:
        return requested._replace(cov_type="robust", reason=found.reason, cov=found.cov)
    return requested


@own_transfers
def analyse(
    formula: str,
    model: "Model",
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
    requested = requested_errors(kept, kind, lags, seed)
    layout = Layout(kept, requested)

    with showing_progress("Fitting"), one_blas_thread(kept.X.shape[1]):
        fit = _fit(kept, score, aside, symmetric)

        baseline = functools.cache(lambda: wilcoxon_fit(kept, fit))
        stuck = stuck_at_estimate(layout, fit)
        has_classical_errors = kind == "classical" and (stuck is None or not stuck.all())
        found = dependence(kept, fit, score, baseline) if has_classical_errors else None
        errors = _chosen_errors(requested, found, is_default=cov_type is None, drawn=n_draws > 0)
        inference = infer(layout, fit, errors._replace(stuck=stuck), n_draws)
        fitted = FittedModel(stuck_near_zero(inference), aside)
        gc.collect(0)

        return Results(formula, fitted, cautions(formula, fitted, score, baseline, found))
