"""Rank regression from a formula and a data frame."""

import sys
import warnings
from collections import ChainMap
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from grr_jax._fits.adaptive import fit_adaptive
from grr_jax._fits.data import ColumnError
from grr_jax._fits.fit import fit as fit_given
from grr_jax._fits.result import Fit
from grr_jax._frames.diagnostics import leverage_warning
from grr_jax._frames.results import Results
from grr_jax._inference.bootstrap import Bootstrap
from grr_jax._inference.bootstrap.run import draw_range, unsettled_message
from grr_jax._support.checks import whole_number
from grr_jax._support.extras import require
from grr_jax._support.limits import check_draws
from grr_jax._support.text import quoted
from grr_jax.scores._classic import as_score
from grr_jax.scores._score import Score

if TYPE_CHECKING:
    from grr_jax._frames.model import Model

_VALUES_A_PART = 30_000_000  # Rows times draws between two updates of the progress bar.


def _redundant_term(model: "Model", error: ColumnError) -> ValueError:
    name, term = model.names[error.column + 1], model.term_of(error.column)
    subject = f"The term {quoted(term)}" + ("" if name == term else f", in {quoted(name)},")
    if not error.partners:
        return ValueError(f"{subject} is constant over the rows used. Remove it.")
    others = ", ".join(quoted(model.names[j + 1]) for j in error.partners[:6])
    return ValueError(f"{subject} is collinear with {others} and the intercept. Remove one.")


def _draw(key: jax.Array, fit: Fit, model: "Model", n_draws: int) -> Bootstrap:
    """The draws of `bootstrap`, in parts so that a long run shows its progress."""
    most = max(_VALUES_A_PART // len(model.y), 4 * len(fit.coef), 50)
    size, parts = -(-n_draws // -(-n_draws // most)), []
    bar = require("tqdm").tqdm(
        total=n_draws, desc="Bootstrap", unit="draw", disable=size == n_draws
    )
    with bar:
        for first in range(0, n_draws, size):
            parts.append(draw_range(key, fit, model.X, model.y, first, size, None))
            bar.update(min(size, n_draws - first))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:n_draws], *parts)


def _tie_warning(model: "Model", fit: Fit) -> str | None:
    if fit.tau == 0:
        return "The fit is perfect, so its standard errors are zero."
    if not np.isfinite(fit.tau):
        return "This score does not suit the residuals: its loss has no clear minimum here."
    residuals = np.sort(model.y - fit.predict(model.X))
    tied = np.sum(np.diff(residuals) <= 1e-7 * fit.tau)
    if tied - len(fit.coef) < 0.5 * len(residuals):
        return None
    return "Most residuals are tied. Intervals assume continuous noise: do not trust them here."


def analyse(formula: str, model: "Model", score: Score | str, n_draws: int, seed: int) -> Results:
    """Fits a model, draws from it, and gathers what its reader should be warned of."""
    if whole_number("n_draws", n_draws, 0) == 1:
        raise ValueError("The bootstrap needs at least 2 draws; 1,000 is usual.")
    check_draws(n_draws, model.X.shape[1])
    key = jax.random.key(whole_number("seed", seed, 0) % 2**32)

    def fit_rows(where: np.ndarray) -> Fit:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* on Wilcoxon's score")  # It becomes a note.
            if isinstance(score, str) and score == "adaptive":
                return fit_adaptive(key, model.X, model.y, where=where)
            return fit_given(model.X, model.y, score, where=where)

    try:
        fit = fit_rows(np.ones(len(model.y), bool))  # With a mask, a refit compiles nothing.
    except ColumnError as error:
        raise _redundant_term(model, error) from None
    draws = _draw(key, fit, model, n_draws) if n_draws else None
    notes = [
        None if fit.converged and (fit.learned or not fit._adaptive) else fit.message,
        draws and unsettled_message(draws),
        _tie_warning(model, fit),
        leverage_warning(model, fit, fit_rows),
    ]
    return Results(formula, model, fit, draws, [note for note in notes if note])


def regress(
    formula: str, data: Any, score: Score | str = "wilcoxon", *, n_draws: int = 0, seed: int = 0
) -> Results:
    """Fits a rank regression to a data frame, in float64. It needs the extra `[all]`.

    Rows with a missing value are dropped and counted. A formula is Python code, which can use the
    caller's variables: never build one from text that you do not trust.

    Args:
        formula: A formulaic formula, such as `"y ~ np.log(x) + a * b"`.
        data: A pandas or polars data frame, or a dictionary of columns.
        score: A score, the name of one, or `"adaptive"` to learn it from the data.
        n_draws: The number of bootstrap draws. With 0, standard errors are asymptotic.
        seed: The seed of the draws and of the adaptive score's folds.

    Returns:
        `Results`. Whatever its summary warns of is also raised as a `RuntimeWarning`.

    Example:
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [2.1, 3.9, 6.1, 7.9, 10.1, 11.9, 90.0]}
        >>> print(grr.regress("y ~ x", data).params["x"].round(1))
        2.0
    """
    from grr_jax._frames.formula import check_removed
    from grr_jax._frames.frame import column_names
    from grr_jax._frames.model import build

    if not (isinstance(score, str) and score == "adaptive"):
        score = as_score(score, also="adaptive")
    check_removed(formula, column_names(data))
    caller = sys._getframe(1)
    model = build(formula, data, ChainMap(dict(caller.f_locals), caller.f_globals), {})
    results = analyse(formula, model, score, n_draws, seed)
    for note in results.warnings:
        warnings.warn(note, RuntimeWarning, stacklevel=2)
    return results
