"""From a formula and a data frame to a `Model`. Rows are dropped only once all is evaluated."""

import ast
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from grr_jax._calls.labels import as_times
from grr_jax._support.checks import check_weights
from grr_jax._support.guest import own_transfers
from grr_jax._support.text import quoted
from grr_jax._tables.formulas import encoding, values
from grr_jax._tables.formulas import formula as formulas
from grr_jax._tables.formulas.absorbing import absorb, codes_of
from grr_jax._tables.formulas.context import check_known, gather
from grr_jax._tables.formulas.frame import column_names, prepared, select, with_index_levels
from grr_jax._tables.formulas.model import Model
from grr_jax._tables.formulas.operation import gaps
from grr_jax._tables.formulas.pitfalls import crosses_units, crossing_warning
from grr_jax._tables.formulas.sampling import Sampling, as_weights, censoring_of


def _check_sides(left: Any, right: Any, after: Any, labels: Mapping[str, str]) -> None:
    if not left:
        raise ValueError("The formula has no response. Write it as 'y ~ a + b'.")
    if (count := len(responses := formulas.factors(left))) != 1:
        raise ValueError(f"The formula must have one response, but has {count}.")
    if responses[0].expr.startswith("Surv("):
        raise ValueError(
            "In place of R's Surv(time, status), write the response as np.log(time), and flag the "
            "rows with no event by censored_above (in the command, --censored-above). Those flags "
            "are 1 where R's status is 0."
        )
    if responses[0] in formulas.factors(right, after):
        raise ValueError(
            f"The response {quoted(responses[0].expr)} is on both sides of the formula."
        )
    if "Intercept" in [labels.get(f.expr, f.expr) for f in formulas.factors(right)]:
        raise ValueError("A column is named 'Intercept', as the model's own is. Rename it.")


def _check_no_varying_slopes(after: Any, columns: list[str]) -> None:
    """fixest spells those `firm[year]`, which Python would take for a lookup of rows."""
    for factor in formulas.factors(after):
        if formulas.is_lookup(factor):
            continue
        is_indexing = isinstance(formulas.python_of(factor.expr)[0], ast.Subscript)
        names = formulas.names_in(factor.expr)
        if is_indexing and len(names) > 1 and set(names) <= set(columns):
            raise ValueError(
                f"Varying slopes, as in {quoted(factor.expr)}, are not supported after the '|'. "
                f"For a few levels, write C({names[0]}):{names[1]} before it."
            )


def _unit_name(after: Any, sampling: Sampling) -> str:
    """The column that most likely names a panel's units. One that also names groups comes first."""
    absorbed = [factor.expr for factor in formulas.factors(after) if formulas.is_lookup(factor)]
    groups = sampling.group_names
    return next(iter([*(name for name in groups if name in absorbed), *absorbed, *groups]), "unit")


def _usable_rows(missing: Mapping[str, np.ndarray], wanted: np.ndarray) -> np.ndarray:
    if not wanted.any():
        raise ValueError("The weights are all zero, so no row is left.")
    complete = ~functools.reduce(np.logical_or, missing.values())
    if not complete.all() and (count := np.sum(complete & wanted)) <= len(missing):
        name = max(missing, key=lambda name: missing[name].sum())
        if missing[name].all():
            raise ValueError(f"Too few rows: {quoted(name)} is missing or NaN in every row.")
        raise ValueError(
            f"Too few rows: {count} of {len(wanted):,} have no missing value. The most are missing "
            f"from {quoted(name)}."
        )
    return np.flatnonzero(complete & wanted)


def _response(value: values.Value, rows: np.ndarray, name: str) -> np.ndarray:
    if len(value.columns) != 1:
        raise ValueError(f"The formula must have one response, but has {len(value.columns)}.")
    column = prepared(next(iter(value.columns.values())).iloc[rows])
    if column.dtype.kind not in "fb" or encoding.is_categorical(value):
        raise ValueError(f"The response {quoted(name)} must be numeric.")
    return np.array(column, np.float64)


def _check_finite(model: Model) -> None:
    for name, column in zip([model.response, *model.names[1:]], [model.y, *model.X.T], strict=True):
        for i in np.flatnonzero(np.isinf(column))[:1].tolist():
            raise ValueError(f"{quoted(name)} is infinite in {model.row_names([i])}.")


@own_transfers
def build(
    formula: str,
    data: Any,
    scope: Mapping[str, Any],
    labels: Mapping[str, str],
    sampling: Sampling,
    others: list[str] | None = None,
) -> Model:
    """Evaluates a formula, dropping the rows in which any of its values is missing.

    `others` are the columns that `.` stands for, if the data holds only some of a file's.
    """
    columns = column_names(data)
    if others is None:
        formulas.check_removed(formula, columns)
        others = [name for name in columns if name not in sampling.names]
    sides = left, right, after = formulas.parse(formula, others)
    _check_sides(*sides, labels)
    # A level of the index serves as a column. Before the `|`, a variable of the caller's comes
    # first.
    unknown = [name for name in formulas.columns_read(sides, columns) if name not in scope]
    data = with_index_levels(data, [*formulas.columns_read([after], columns), *unknown])
    columns = column_names(data)
    _check_no_varying_slopes(after, columns)
    check_known(read := formulas.columns_read(sides, columns), columns, scope)
    frame = select(data, [n for n in dict.fromkeys([*read, *sampling.names]) if n in columns])
    if len(frame) == 0:
        raise ValueError("The data has no rows.")
    beside = sampling.taken(frame, columns, data)
    frame = frame if not sampling.names else frame[[name for name in read if name in columns]]
    frame, context, borrowed = gather(sides, read, frame, scope)
    learned = {f.expr: values.learn(f, frame, context) for f in formulas.factors(*sides)}
    found = {name: value for name, (value, _) in learned.items()}
    weights = as_weights(beside["weights"][0]) if beside["weights"] else None
    wanted = np.ones(len(frame), bool) if weights is None else weights != 0
    missing = {labels.get(name, name): value.missing for name, value in found.items()}
    missing |= {f"the {k}": np.any([*map(gaps, own)], axis=0) for k, own in beside.items() if own}
    rows = _usable_rows(missing, wanted)

    def spelled(name: str) -> str:
        stand_in, bracket, level = name.partition("[")
        return labels.get(stand_in, stand_in) + bracket + level

    def name_of(term: Any) -> str:
        return spelled(":".join(f.expr for f in term.factors))

    n_dropped, absorbed = int(wanted.sum()) - len(rows), None
    if after:
        absorbed, rows = absorb(after, [*map(name_of, after)], found, rows)
    response, names = formulas.factors(left)[0].expr, [f.expr for f in formulas.factors(right)]
    y = _response(found[response], rows, spelled(response))
    factors = {name: encoding.settled(found[name], rows, spelled(name)) for name in names}
    encoding.check_size(right, factors, len(rows), labels)
    X, spec = encoding.encode(right, factors, len(rows))
    index, groups = frame.index[rows], [codes_of(column, rows) for column in beside["groups"]]
    if weights is not None:
        check_weights(weights := weights[rows], rows=index)
    units = [c for f in formulas.factors(after) for c in found[f.expr].columns.values()]
    units += beside["groups"]
    crossing = [
        crossing_warning(factor.expr, _unit_name(after, sampling))
        for factor in formulas.factors(left, right)
        if units and crosses_units(factor, frame, context, learned[factor.expr][1], units)
    ]
    model = Model(
        X=X,
        y=y,
        response=spelled(response),
        names=[spelled(name) for name in spec.column_names],
        terms={name_of(term): own for term, own in encoding.term_columns(spec).items()},
        index=index,
        n_dropped=n_dropped,
        spec=spec,
        frame=frame,
        rows=rows,
        context=context,
        labels=labels,
        weights=weights,
        n_weightless=int(np.sum(~wanted)),
        groups=np.array(groups).T if groups else None,
        time=codes_of(pd.Series(as_times(beside["time"][0])), rows) if beside["time"] else None,
        absorbed=absorbed,
        memories={name: memory for name, (_, memory) in learned.items()},
        borrowed=tuple(borrowed),
        crossing=tuple(crossing),
    )
    with np.errstate(all="ignore"):
        if not np.isfinite(X.sum() + y.sum()):
            _check_finite(model)
    above = next(iter(beside["censored_above"]), sampling.censored_above)
    below = next(iter(beside["censored_below"]), sampling.censored_below)
    return replace(model, censoring=censoring_of(model, above, below))
