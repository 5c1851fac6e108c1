"""Several models side by side, as a table for a report."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from grr_jax._tables.analysis.results import Results
from grr_jax._tables.score_names import score_name

_DIGITS = 3  # Of a standard error. Its estimate is rounded at the same place.


def _cell(estimate: float, error: float) -> str:
    """The estimate, and its error in brackets."""
    if not 0 < error < np.inf:
        bracket = "no error" if np.isnan(error) else f"{error:g}"
        return "" if np.isnan(estimate) else f"{estimate:.{_DIGITS + 1}g} ({bracket})"
    decimals = _DIGITS - 1 - int(np.floor(np.log10(error)))
    if not -6 <= decimals <= 8:
        return f"{estimate:.{_DIGITS}e} ({error:.{_DIGITS - 1}e})"
    return f"{estimate:.{max(decimals, 0)}f} ({error:.{max(decimals, 0)}f})"


def _absorbed(result: Results) -> list[str]:
    return result._model.absorbed.names if result._model.absorbed else []


def _kind_of_errors(result: Results) -> str:
    errors = result._errors
    kind = {"cluster": f"clustered, {errors.n_groups} groups", "hac": f"HAC, {errors.lags} lags"}
    described = kind.get(errors.cov_type, errors.cov_type)
    described += f" and {errors.more_groups}" if errors.more_groups else ""
    if result.bootstrap is None:
        return described
    return f"bootstrap, {errors.n_groups} groups" if errors.n_groups else "bootstrap"


def table(
    results: Results | Iterable[Results] | Mapping[str, Results], names: Sequence[str] | None = None
) -> pd.DataFrame:
    """Puts models side by side, as a paper does.

    Args:
        results: Results of `regress`: a list of them, or a dictionary by name.
        names: A heading for each. The default is `(1)`, `(2)` and so on.

    Returns:
        A data frame of text, with a column for each model. A term's row holds its estimates, with
        their standard errors in brackets. Then come rows for the absorbed factors, the response,
        the kind of errors, the score and the number of rows. Write it out with pandas' own
        `to_latex(escape=True)`, `to_html` or `to_markdown`.

    Example:
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [2.31, 3.87, 6.42, 7.55, 10.13, 11.7, 14.6]}
        >>> grr.table([grr.regress("y ~ x", data)]).index.tolist()
        ['Intercept', 'x', 'Response', 'Std errors', 'Score', 'Rows']
    """
    if isinstance(results, Mapping):
        return table(list(results.values()), list(results) if names is None else names)
    models = [results] if isinstance(results, Results) else list(results)
    if not models:
        raise ValueError("A table needs at least one result of regress.")
    for model in models:
        if not isinstance(model, Results):
            raise TypeError(f"A table takes results of regress, not {type(model).__name__}.")
    names = [f"({k})" for k in range(1, len(models) + 1)] if names is None else names
    if isinstance(names, str) or len(names) != len(models):
        raise ValueError(f"names must be a list with a name for each of the {len(models)} models.")

    cells = [dict(zip(m.params.index, map(_cell, m.params, m.bse), strict=True)) for m in models]
    terms = dict.fromkeys(term for own in cells for term in own)
    rows = [(term, [own.get(term, "") for own in cells]) for term in terms]
    for factor in dict.fromkeys(name for model in models for name in _absorbed(model)):
        rows.append(
            (f"{factor} effects", ["yes" if factor in _absorbed(m) else "no" for m in models])
        )
    rows += [
        ("Response", [model._model.response for model in models]),
        ("Std errors", [_kind_of_errors(model) for model in models]),
        ("Score", [score_name(model._fitted.fit) for model in models]),
        ("Rows", [f"{int(model.fit.nobs):,}" for model in models]),
    ]
    labels, body = zip(*rows, strict=True)
    return pd.DataFrame(list(body), list(labels), list(names))
