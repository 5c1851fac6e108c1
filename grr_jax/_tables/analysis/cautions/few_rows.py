"""Whether the rows are enough: beyond a quantile, for each fixed effect, and in groups."""

from collections.abc import Iterator

import numpy as np

from grr_jax._calls.correlations import (
    FEWEST_DF,
    FEWEST_DF_UNCORRECTED,
    few_groups_message,
    few_rows_messages,
    single_group_message,
)
from grr_jax._core.estimate import Estimate
from grr_jax._support.text import listed, quoted
from grr_jax._tables.analysis.errors import Errors
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.formulas.model import Model
from grr_jax.scores._classic import Quantile, Wilcoxon

# Rows for each effect: on a quantile's thinner side, for any other score but Wilcoxon's, and for
# classical errors. docs/panels.md has the study.
_BEYOND, _FOR_OTHER_SCORES, _FOR_TAU = 6, 5, 10


def thin_tail(model: Model, fit: Estimate) -> str | None:
    if not isinstance(fit.score, Quantile) or (tau := float(fit.score.tau)) == 0.5:
        return None
    if model.has_enough_beyond(tau):
        return None
    beyond, needed = model.rows_beyond(tau), model.rows_needed_beyond
    return (
        f"Too few rows lie beyond the {tau:g} quantile for its intervals to hold: about "
        f"{beyond:.1f}, where they need {needed}. Use more rows or a less extreme quantile."
    )


def short_panel(fit: Estimate, dummies: int, classical: bool) -> str | None:
    """Effects tie residuals, or put one each on the quantile, which hides the noise's density."""
    if (effects := dummies + (fit.absorbed.identified if fit.absorbed else 0)) < 2:
        return None
    rows = int(fit.nobs) / effects
    needed: float = 0 if isinstance(fit.score, Wilcoxon) else _FOR_OTHER_SCORES
    if isinstance(fit.score, Quantile):
        needed = round(_BEYOND / min(float(fit.score.tau), 1 - float(fit.score.tau)))
    found = f"There are {rows:.1f} rows for each fixed effect"
    if rows < needed:
        return f"{found}, and this score's errors and slopes need {needed}. Use score='wilcoxon'."
    if classical and rows < _FOR_TAU:
        return f"{found}, and classical errors need {_FOR_TAU}. Leave out cov_type."
    return None


def _own_effects(model: Model, errors: Errors) -> list[str]:
    """The terms that give each group an effect of its own. No error is expected of those."""
    if errors.df is None or not errors.n_clusters:
        return []
    unknown, count = np.isnan(errors.df[1:]), errors.n_clusters
    return [
        term
        for term, own in model.terms.items()
        if len(own) >= max(count - 1, 2) and unknown[own].any()
    ]


def group_notes(inference: Inference) -> Iterator[str]:
    if terms := _own_effects(inference.model, inference.errors):
        names = listed(map(quoted, terms))
        yield f"Levels of {names} that rest on one group have no standard error."
    if inference.errors.df is not None and inference.model.absorbed and inference.freedom.are_rough:
        yield "The degrees of freedom are rough, as the absorbed effects are too many to count."


def group_warnings(inference: Inference) -> Iterator[str | None]:
    model, errors = inference.model, inference.errors
    expected = {j for term in _own_effects(model, errors) for j in model.terms[term]}
    slopes = [j + 1 for j in range(model.X.shape[1]) if j not in expected]
    places = slopes if model.terms else [0]
    names = [quoted(model.names[j]) for j in places]
    # Classical errors have enough, unless they have none.
    df = (inference.df + np.inf if errors.df is None else errors.df)[places]
    if errors.df is None or not errors.n_clusters:
        yield from few_rows_messages(names, df)
        return
    yield single_group_message([names[j] for j in np.flatnonzero(np.isnan(df))])
    fewest = FEWEST_DF_UNCORRECTED if inference.draws else FEWEST_DF
    yield few_groups_message(names, df, errors.n_clusters, fewest)


def blocks_warning(inference: Inference, df_denom: dict[str, float]) -> str | None:
    """Says so if clustering on an absorbed factor, unasked, leaves these tests too few groups."""
    model, errors = inference.model, inference.errors
    short = [name for name, df in df_denom.items() if not df >= FEWEST_DF]
    if not short or errors.cov_type != "cluster" or model.groups is not None or not model.absorbed:
        return None
    return (
        f"The errors are clustered on the {errors.n_groups:,} levels of "
        f"{quoted(model.absorbed.names[0])}, the first absorbed factor, and those are too few to "
        f"test {listed(short)}. If the levels are the blocks of an experiment, whose rows are "
        f'independent, pass cov_type="robust"; or with {_FOR_TAU} rows for each fixed effect, '
        'cov_type="classical".'
    )
