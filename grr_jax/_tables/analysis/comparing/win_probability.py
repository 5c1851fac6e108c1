"""The win probability of a level against the reference: P(Y1 > Y0) + P(Y1 = Y0) / 2.

A row's placement is the share of its pairs with the other level's rows that the level wins, where a
tie counts half. In either level the placements' mean is the estimate, U / (n1 n0). Its error is the
sum of the two means' errors (Brunner and Munzel).

With covariates, the estimate loses what their imbalance d explains:

    adjusted = estimate - Cov(estimate, d) Var(d)^-1 d,

where d is the difference between the two levels' means of the covariates. That is the adjustment of
Gasparyan, Folkvaljon, Bengtsson, Buenconsejo and Koch, *Adjusted Win Ratio with Stratification*.
"""

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from grr_jax._core.correlation import GivenTerms
from grr_jax._support.text import quoted
from grr_jax._tables.analysis.comparing.pairwise import term_named
from grr_jax._tables.analysis.inference import Estimates, Inference
from grr_jax._tables.formulas.model import Model

_CONSTANT = 1e-9  # A mix of standardised covariates that varies by less than this does not vary.


def _dummies(model: Model, term: str) -> list[int]:
    """The term's columns. It raises unless each of them marks the rows of one level."""
    if model.is_censored:
        raise ValueError("A win probability needs the order of every pair, which censoring hides.")
    if model.absorbed:
        raise ValueError("A win probability cannot absorb effects. Write them as terms, with C().")
    factors, by_term = tuple(term_named(model, term)), model.factors_by_term
    read = set().union(*map(model.columns_of, factors))
    others = (factor for own in by_term if own != factors for factor in own)
    if len(factors) > 1 or any(f in factors or read & model.columns_of(f) for f in others):
        raise ValueError(
            f"{quoted(term)} is in an interaction or in another term, so it has no single win "
            "probability. Fit a model that has it once."
        )
    own = model.X[:, by_term[factors]]
    if not np.isin(own, (0, 1)).all() or own.sum(axis=1).max() > 1:
        raise ValueError(
            f"A win probability needs a column of 0 and 1, or a factor that is coded against a "
            f"reference level, and {quoted(term)} is neither. For numbers that are labels, use C()."
        )
    return by_term[factors]


def _share_under(values: np.ndarray, others: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each value, the share of the others' weight that is under it. A tie counts half."""
    order = np.argsort(others)
    through = np.append(0, np.cumsum(weights[order])) / weights.sum()
    under, up_to = (np.searchsorted(others[order], values, side) for side in ("left", "right"))
    return (through[under] + through[up_to]) / 2


def _terms_of_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's term in the error of the columns' weighted means, with Bessel's correction."""
    shares = weights / weights.sum()
    return shares[:, None] * (values - shares @ values) / np.sqrt(1 - shares @ shares)


def _of_level(inference: Inference, column: int, dummies: list[int], alpha: float) -> list[float]:
    model, name = inference.model, quoted(inference.model.names[column + 1])
    y, weights, covariates = model.y, model.unit_weights, np.delete(model.X, dummies, axis=1)
    level, reference = model.X[:, column] == 1, ~model.X[:, dummies].any(axis=1)
    n = np.array([level.sum(), reference.sum()])
    if n.min() < 2:
        raise ValueError(f"A win probability needs two rows of {name}, and two of its reference.")

    placements = np.zeros(len(y))
    placements[level] = _share_under(y[level], y[reference], weights[reference])
    placements[reference] = 1 - _share_under(y[reference], y[level], weights[level])
    estimate = np.average(placements[level], weights=weights[level])
    if np.ptp(placements[level]) == np.ptp(placements[reference]) == 0:
        # The levels do not overlap, so placements show no noise. Take that of Mann and Whitney's
        # test, whose terms are the ranks among both levels, and adjust for nothing.
        both = level | reference
        terms = np.where(both, _share_under(y, y[both], weights[both]) - 0.5, 0)
        terms *= weights / np.where(level, weights[level].sum(), -weights[reference].sum())
        return _estimates(inference, column, estimate, terms, n.sum() - 2, alpha)

    # The error's terms, for the estimate and then for the imbalance d.
    standardised = (covariates - covariates.mean(axis=0)) / covariates.std(axis=0)
    terms, imbalance = np.zeros((len(y), 1 + covariates.shape[1])), np.zeros(covariates.shape[1])
    for rows, sign in ((level, 1), (reference, -1)):
        own = sign * standardised[rows]
        terms[rows] = _terms_of_mean(np.column_stack([placements[rows], own]), weights[rows])
        imbalance += weights[rows] @ own / weights[rows].sum()
    U, sizes, directions = np.linalg.svd(terms[:, 1:], full_matrices=False)
    varies = sizes > _CONSTANT / np.sqrt(len(y))
    U, sizes, directions = U[:, varies], sizes[varies], directions[varies]
    df_resid = n.sum() - 2 - len(sizes)
    unexplained = imbalance - imbalance @ directions.T @ directions
    if df_resid < 1 or np.linalg.norm(unexplained) > np.sqrt(_CONSTANT):
        raise ValueError(
            f"Among the rows of {name} and its reference, the other terms tell the two apart, so "
            "nothing is left to compare. Fit a model with fewer terms."
        )
    whitened, explained = directions @ imbalance / sizes, terms[:, 0] @ U
    # As in an analysis of covariance, the fitted adjustment takes rows and has an error of its own.
    inflation = (n.sum() - 2 + whitened @ whitened) / df_resid
    left = (terms[:, 0] - U @ explained) * np.sqrt(inflation)
    variances = np.array([left[rows] @ left[rows] for rows in (level, reference)])
    satterthwaite = variances.sum() ** 2 / np.sum(variances**2 / (n - 1))
    adjusted = np.clip(estimate - explained @ whitened, 0, 1)
    return _estimates(inference, column, adjusted, left, min(satterthwaite, df_resid), alpha)


def _estimates(
    inference: Inference, column: int, estimate: float, terms: np.ndarray, df: float, alpha: float
) -> list[float]:
    """From the rows' terms of the error, and the degrees of freedom if those are independent."""
    variance = float(inference.correlation.meat(GivenTerms(terms[:, None]))[0, 0])
    if inference.errors.df is not None and (
        inference.correlation.partitions or inference.model.weights is not None
    ):
        df = np.minimum(df, inference.df[column + 1])
    if inference.correlation.partitions:  # Each level's mean has taken one group's worth of it.
        variance *= (df + 2) / df
    error = np.sqrt(variance)
    ends = np.clip(estimate + error * stdtrit(df, 1 - alpha / 2) * np.array([-1, 1]), 0, 1)
    t = abs(estimate - 0.5) / error if error else 0.0
    return [estimate, error, *ends, df, 2 * stdtr(df, -t)]


def win_probabilities(inference: Inference, term: str, alpha: float) -> pd.DataFrame:
    """The table of `Results.win_probability`."""
    dummies = _dummies(inference.model, term)
    rows = [_of_level(inference, column, dummies, alpha) for column in dummies]
    return pd.DataFrame(rows, [inference.model.names[j + 1] for j in dummies], Estimates._fields)
