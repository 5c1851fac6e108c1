"""Testing a reduced model, or each term: by the drop in dispersion, by Wald's or by the score test.

A pair marks the columns of a larger model, and those of a smaller one within it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from grr_jax._support.guest import warn
from grr_jax._support.text import listed, nearest, quoted
from grr_jax._tables.analysis.cautions.few_rows import blocks_warning
from grr_jax._tables.analysis.comparing.contrasts import linear_forms
from grr_jax._tables.analysis.fitted import FittedModel, reduced_fit
from grr_jax._tables.analysis.fixed_effects import spanned, within_effects
from grr_jax._tables.analysis.hypotheses import FTest, chi_squared, drop_test
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.formulas import formula as formulas
from grr_jax._tables.formulas.model import Model
from grr_jax._tables.progress import showing_progress

Pair = tuple[np.ndarray, np.ndarray]
Row = tuple[FTest, float]  # A term's test, and its reduction in dispersion.


def _named_columns(model: Model, names: Any) -> list[int]:
    """The columns of X that a list of terms or coefficients stands for."""
    known = {name: [j] for j, name in enumerate(model.names[1:])} | model.terms
    names = [names] if isinstance(names, str) else names
    for name in names:
        if name not in known:
            raise ValueError(f"The model has no term {quoted(name)}.{nearest(name, known)}")
    return sorted({j for name in names for j in known[name]})


def is_names(model: Model, value: Any) -> bool:
    if isinstance(value, str):
        return value in [*model.terms, *model.names[1:]]
    return isinstance(value, list | tuple) and all(
        isinstance(name, str) and (name in model.names or "=" not in name) for name in value
    )


def _reduced_design(model: Model, reduced: Any) -> np.ndarray:
    if isinstance(reduced, Model):
        if not np.array_equal(reduced.y, model.y):
            raise ValueError(
                f"The two models have different responses or rows ({len(reduced.y)} and "
                f"{len(model.y)}). Pass the reduced model's formula, which keeps this fit's rows."
            )
        if (reduced.absorbed and reduced.absorbed.names) != (
            model.absorbed and model.absorbed.names
        ):
            raise ValueError("The reduced model must absorb the same effects as the full one.")
        return reduced.X
    if not isinstance(reduced, str) or "~" not in reduced:
        raise ValueError(f"{quoted(reduced)} is neither a formula with a '~' nor a term to drop.")
    left, right, after = formulas.parse(reduced, list(model.frame))
    if after and set(after) != set(model.absorbed.terms if model.absorbed else ()):
        raise ValueError("The reduced model must absorb the same effects as the full one.")
    if left and [factor.expr for factor in formulas.factors(left)] != [model.response]:
        raise ValueError(f"The reduced model must have the response {quoted(model.response)}.")
    return model.design_of(right)[0]


def recoding(columns: np.ndarray, design: np.ndarray) -> np.ndarray:
    """B such that design @ B is nearest to `columns`, but for a constant."""
    if columns is design:
        return np.eye(design.shape[1])
    centred, size = design - design.mean(axis=0), design.std(axis=0)
    return np.linalg.lstsq(centred / size, columns - columns.mean(axis=0))[0] / size[:, None]


def reduced_basis(model: Model, reduced: Any) -> np.ndarray:
    """B such that the reduced model is the slopes B @ anything: shape (p, fewer)."""
    p = model.X.shape[1]
    if reduced is None:
        basis = np.zeros((p, 0))
    elif is_names(model, reduced):
        basis = np.delete(np.eye(p), _named_columns(model, reduced), axis=1)
    else:
        small, full = _reduced_design(model, reduced), model.X
        if model.margins:  # The two are nested only once the absorbed effects are counted.
            small = small[:, ~spanned(model, small)]
            small, full = within_effects(model, small), within_effects(model, full)
        basis, full = recoding(small, full), full - full.mean(axis=0)
        if not np.all(np.std(full @ basis - small, axis=0) <= 1e-6 * small.std(axis=0)):
            raise ValueError("The reduced model is not nested in the full one.")
    if basis.shape[1] >= p:
        raise ValueError("The reduced model is as large as the full one: there is nothing to test.")
    return basis


def dropped_contrasts(model: Model, reduced: Any) -> np.ndarray:
    """R such that the reduced model is R @ params = 0."""
    size = model.X.std(axis=0)
    basis = reduced_basis(model, reduced) * size[:, None]
    rows = null_space((basis / np.linalg.norm(basis, axis=0)).T).T * size
    return np.pad(rows, ((0, 0), (1, 0)))


def restrictions(model: Model, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
    """R and q such that the hypothesis is R @ params = q."""
    is_formula = isinstance(hypothesis, str) and "~" in hypothesis
    if (
        hypothesis is None
        or is_formula
        or isinstance(hypothesis, Model)
        or is_names(model, hypothesis)
    ):
        rows = dropped_contrasts(model, hypothesis)
        return rows, np.zeros(len(rows))
    matrix, values = linear_forms(hypothesis, model.names)
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise ValueError("The hypothesis repeats itself: its restrictions are not independent.")
    return matrix, values


def anova_pairs(model: Model, typ: int) -> tuple[np.ndarray, list[Pair]]:
    """A design, and for each term the marks of its columns with that term and without."""
    if typ not in (2, 3):
        raise ValueError(f"typ must be 2 or 3, but is {typ!r}.")
    X, columns = model.X, list(model.terms.values())
    terms = [set(term.factors) for term in model.spec.formula if term.degree]
    summed = typ == 3 and any(len(term) > 1 for term in terms)
    if summed or model.margins:
        X, columns = model.design_of(model.spec.formula, summed)
    kept = ~spanned(model, X) if model.margins else np.ones(X.shape[1], bool)
    pairs = []
    for term, own in zip(terms, columns, strict=True):
        larger = np.ones(X.shape[1], bool)
        for other, theirs in zip(terms, columns, strict=True):
            larger[theirs] = not (typ == 2 and term < other)
        smaller = larger & ~np.isin(np.arange(len(larger)), own)
        if kept[own].any():
            pairs.append((larger[kept], smaller[kept]))
    return X if kept.all() else X[:, kept], pairs


def _excesses(fitted: FittedModel, X: np.ndarray, marks: list[np.ndarray]) -> list[float]:
    """How far the least loss on each set of X's columns lies above the fit's."""
    data, centre = fitted.data if X is fitted.model.X else replace(fitted.data, X=X), X.mean(axis=0)
    full, excess = fitted.from_slopes - fitted.from_slopes.mean(), {}
    with showing_progress("Reduced models"):
        for name, columns in {own.tobytes(): own for own in marks if not own.all()}.items():
            if columns.any():
                coef = reduced_fit(data, fitted.fit.score, columns).coef
                excess[name] = fitted.excess_loss(X @ coef - centre @ coef - full)
            else:
                excess[name] = fitted.excess_without_slopes
    return [excess.get(columns.tobytes(), 0.0) for columns in marks]


def drop_to(fitted: FittedModel, basis: np.ndarray) -> FTest:
    """The drop test of the model whose slopes lie in the span of `basis`."""
    p, kept = basis.shape
    X = (fitted.model.X - fitted.fit.errors.column_means) @ np.pad(basis, ((0, 0), (0, p - kept)))
    return drop_test(fitted.fit, _excesses(fitted, X, [np.arange(p) < kept])[0], p - kept)


def _drop_rows(fitted: FittedModel, X: np.ndarray, pairs: list[Pair]) -> Iterator[Row]:
    n, excesses = len(X), _excesses(fitted, X, [marks for pair in pairs for marks in pair])
    for (larger, smaller), excess in zip(pairs, np.diff(excesses)[::2], strict=True):
        test = drop_test(fitted.fit, excess, int(larger.sum() - smaller.sum()))
        yield test, max(excess, 0) * np.sqrt(n * (n + 1))


def _tested_rows(inference: Inference, X: np.ndarray, pairs: list[Pair]) -> Iterator[Row]:
    """By Wald's tests; or by score tests, if the fit is stuck on ties."""
    model = inference.model
    designs = [within_effects(model, own) if model.margins else own for own in (model.X, X)]
    T = np.pad(recoding(*designs), ((0, 0), (1, 0)))  # From the estimates to the slopes of X.

    def of_zeros(R: np.ndarray) -> float:
        return chi_squared(*inference.contrasts(R))

    for larger, smaller in pairs:
        own = larger & ~smaller
        R = T[own]
        if not larger.all():  # The degrees of freedom are those of its slopes in the larger model.
            R = np.pad(recoding(designs[0], designs[1][:, larger])[own[larger]], ((0, 0), (1, 0)))
        if inference.too_many(int(np.sum(~smaller))):
            test = FTest(np.nan, np.nan, int(own.sum()), np.nan)
        elif inference.stuck.any():
            test = inference.score_test(R, np.column_stack([X[:, smaller], X[:, own]]))
        else:
            rise = np.maximum(of_zeros(T[~smaller]) - of_zeros(T[~larger]), 0)
            test = inference.test(R, rise)
        yield test, np.nan


def anova(inference: Inference, typ: int) -> pd.DataFrame:
    """By the drop in dispersion where that holds, and otherwise by the result's kind of errors."""
    model, errors = inference.model, inference.errors
    X, pairs = anova_pairs(model, typ)
    is_plain = errors.cov_type == "classical" and not errors.reason and not model.absorbed
    if is_plain and not inference.stuck.any():
        rows = _drop_rows(inference.fitted, X, pairs)
    else:
        rows = _tested_rows(inference, X, pairs)
    table = pd.DataFrame(
        [(df, drop, F, pvalue, float(df_denom)) for (F, pvalue, df, df_denom), drop in rows],
        list(model.terms),
        ["df", "RD", "F", "pvalue", "df_denom"],
    )
    has_no_error = [np.isnan(inference.df[1:][own]).all() for own in model.terms.values()]
    table.loc[has_no_error, ["F", "pvalue"]] = np.nan
    # Where a term has more columns than there are draws, or groups that were named, `regress` has
    # warned.
    tried = [not inference.too_many(int(np.sum(~smaller))) for _, smaller in pairs]
    untested = table.index[table.F.isna() & np.array(tried, bool)]
    if advice := blocks_warning(inference, dict(table.df_denom.rename(quoted))):
        warn(advice)
    elif len(untested) and inference.fit.tau > 0:
        warn(f"Too few groups or rows bear on {listed(map(quoted, untested))} for a test.")
    return table
