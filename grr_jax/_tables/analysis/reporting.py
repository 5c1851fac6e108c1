"""Several models side by side, as a table for a report."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from grr_jax._support.checks import whole_number
from grr_jax._tables.analysis.results import Results
from grr_jax._tables.formulas.encoding import levels_of
from grr_jax._tables.formulas.model import Model
from grr_jax._tables.score_names import score_name

_DIGITS = 3  # Of a standard error. Its estimate is rounded at the same place.


class ModelsFrame(pd.DataFrame):
    """A data frame of text, which stays text in Markdown and LaTeX."""

    @property
    def _constructor(self) -> type:
        return ModelsFrame

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        """As pandas' own, with a backslash before each | and, outside code, each * and <."""

        def escaped(cell: Any) -> Any:
            if not isinstance(cell, str):
                return cell
            marks = r"\|" if re.fullmatch("`[^`]*`", cell) else r"[|*<]"
            return re.sub(marks, r"\\\g<0>", " ".join(cell.splitlines()))

        plain = pd.DataFrame(self).map(escaped).rename(index=escaped, columns=escaped)
        return plain.to_markdown(*args, **options)

    def to_latex(self, buf: Any = None, **options: Any) -> Any:
        """As pandas' own, with {} before a leading [ or *, which the last row's end would take."""
        encoding = options.pop("encoding", None) or "utf-8"
        text = re.sub(r"(?m)^ *(?=[\[*])", "{}", super().to_latex(**options))
        if buf is None:
            return text
        _ = buf.write(text) if hasattr(buf, "write") else Path(buf).write_text(text, encoding)
        return None


def _cell(estimate: float, error: float, decimals: int | None) -> str:
    """The estimate, and its error in brackets."""
    if not 0 < error < np.inf:
        bracket = "no error" if np.isnan(error) else f"{error:g}"
        form = f".{_DIGITS + 1}g" if decimals is None else f".{decimals}f"
        return "" if np.isnan(estimate) else f"{estimate:{form}} ({bracket})"
    if decimals is None:
        decimals = _DIGITS - 1 - int(np.floor(np.log10(error)))
        if not -6 <= decimals <= 8:
            digits = _DIGITS + int(np.log10(np.clip(abs(estimate) / error, 1, 1e12)))
            return f"{estimate:.{digits}e} ({error:.{_DIGITS - 1}e})"
    return f"{estimate:.{max(decimals, 0)}f} ({error:.{max(decimals, 0)}f})"


def _meanings(model: Model) -> list[tuple[frozenset[str], tuple[str, ...]]]:
    """Of each coefficient: its factors' columns, in any order, and their reference levels."""
    found: list[tuple[frozenset[str], tuple[str, ...]]] = [(frozenset(), ())] * len(model.names)
    for factors, columns in model.factors_by_term.items():
        between = re.compile(f":(?={'|'.join(map(re.escape, factors))})")
        parts = {j + 1: between.split(model.names[j + 1]) for j in columns}
        shown = {part for name in model.spec.column_names for part in between.split(name)}
        for j, own in parts.items():
            coded = [f for f in sorted(factors) if any(p.startswith(f"{f}[T.") for p in own)]
            levels = [(f, level) for f in coded for level in levels_of(model.spec, f) or ()]
            found[j] = (
                frozenset(own),
                tuple(str(k) for f, k in levels if f"{f}[T.{k}]" not in shown),
            )
    return found


def _term_rows(models: list[Results], digits: int | None) -> list[tuple[str, list[str]]]:
    """One for each meaning. Where a name has two, the rows show their reference levels."""
    rows: dict[tuple[frozenset[str], tuple[str, ...]], tuple[str, list[str]]] = {}
    references: dict[frozenset[str], set[tuple[str, ...]]] = {}
    for k, result in enumerate(models):
        each = zip(_meanings(result._model), result.params.items(), result.bse, strict=True)
        for (parts, levels), (name, estimate), error in each:
            references.setdefault(parts, set()).add(levels)
            _, cells = rows.setdefault((parts, levels), (name, [""] * len(models)))
            cells[k] = _cell(estimate, error, digits)
    return [
        (f"{name} vs {', '.join(levels)}" if len(references[parts]) > 1 else name, cells)
        for (parts, levels), (name, cells) in rows.items()
    ]


def _censored(model: Model) -> str:
    sides = model.censoring._asdict().items() if model.censoring else ()
    return ", ".join(f"{own.sum():,} {side}" for side, own in sides if own.any()) or "no"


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
    results: Results | Iterable[Results] | Mapping[str, Results],
    names: Sequence[str] | None = None,
    *,
    digits: int | None = None,
) -> pd.DataFrame:
    """Puts models side by side, as a paper does.

    Args:
        results: Results of `regress`: a list of them, or a dictionary by name.
        names: A heading for each. The default is `(1)`, `(2)` and so on.
        digits: The number of decimal places. By default each error keeps its first three digits.

    Returns:
        A data frame of text, with a column for each model. A term's row holds its estimates, with
        their standard errors in brackets. Then come rows for any absorbed factors, weights and
        censoring, the response, the kind of errors, the score and the number of rows. Write it out
        with `to_latex(escape=True)`, `to_html` or `to_markdown`.

    Example:
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7], "y": [2.31, 3.87, 6.42, 7.55, 10.13, 11.7, 14.6]}
        >>> grr.table([grr.regress("y ~ x", data)]).index.tolist()
        ['Intercept', 'x', 'Response', 'Std errors', 'Score', 'Rows']
    """
    if isinstance(results, Mapping):
        return table(
            list(results.values()), list(results) if names is None else names, digits=digits
        )
    models = [results] if isinstance(results, Results) else list(results)
    if not models:
        raise ValueError("A table needs at least one result of regress.")
    for model in models:
        if not isinstance(model, Results):
            raise TypeError(f"A table takes results of regress, not {type(model).__name__}.")
    names = [f"({k})" for k in range(1, len(models) + 1)] if names is None else names
    if isinstance(names, str) or len(names) != len(models):
        raise ValueError(f"names must be a list with a name for each of the {len(models)} models.")

    terms = _term_rows(models, None if digits is None else whole_number("digits", digits, 0))
    factors = dict.fromkeys(name for model in models for name in _absorbed(model))
    marks = {
        **{f"{f} effects": ["yes" if f in _absorbed(m) else "no" for m in models] for f in factors},
        "Weighted": ["no" if model._model.weights is None else "yes" for model in models],
        "Censored": [_censored(model._model) for model in models],
    }
    rows = {label: cells for label, cells in marks.items() if set(cells) != {"no"}}
    rows["Response"] = [model._model.response for model in models]
    rows["Std errors"] = [_kind_of_errors(model) for model in models]
    rows["Score"] = [score_name(model._fitted.fit) for model in models]
    rows["Rows"] = [f"{int(model.fit.nobs):,}" for model in models]
    labels = [f"{name} (term)" if name in rows else name for name, _ in terms]
    return ModelsFrame(
        [cells for _, cells in terms] + [*rows.values()], [*labels, *rows], list(names)
    )
