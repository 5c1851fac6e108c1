"""From a formula and a data frame to a `Model`. Rows are dropped only once all is evaluated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from grr_jax._analysis.sampling import Sampling
from grr_jax._formulas import encoding, values
from grr_jax._formulas import formula as formulas
from grr_jax._formulas.context import gather
from grr_jax._formulas.frame import column_names, prepared
from grr_jax._formulas.model import Model
from grr_jax._inference.groups import group_codes
from grr_jax._support.text import quoted
from grr_jax._support.weights import check_weights


def _check_sides(left: Any, right: Any, labels: Mapping[str, str]) -> None:
    if left is None:
        raise ValueError("The formula has no response. Write it as 'y ~ a + b'.")
    if (count := len(responses := formulas.factors(left))) != 1:
        raise ValueError(f"The formula must have one response, but has {count}.")
    if responses[0] in formulas.factors(right):
        raise ValueError(
            f"The response {quoted(responses[0].expr)} is on both sides of the formula."
        )
    if "Intercept" in [labels.get(f.expr, f.expr) for f in formulas.factors(right)]:
        raise ValueError("A column is named 'Intercept', as the model's own is. Rename it.")


def _usable_rows(
    found: Mapping[str, values.Value], wanted: np.ndarray, labels: Mapping[str, str]
) -> np.ndarray:
    if not wanted.any():
        raise ValueError("The weights are all zero, so no row is left.")
    complete = ~np.any([value.missing for value in found.values()], axis=0)
    if not complete.all() and (count := np.sum(complete & wanted)) <= len(found):
        emptiest = max(found, key=lambda name: found[name].missing.sum())
        name = quoted(labels.get(emptiest, emptiest))
        if found[emptiest].missing.all():
            raise ValueError(f"Too few rows: {name} is missing or NaN in every row.")
        raise ValueError(
            f"Too few rows: {count} of {len(wanted):,} have no missing value. The most are missing "
            f"from {name}."
        )
    return np.flatnonzero(complete & wanted)


def _response(value: values.Value, rows: np.ndarray, name: str) -> np.ndarray:
    if len(value.columns) != 1:
        raise ValueError(f"The formula must have one response, but has {len(value.columns)}.")
    column = prepared(next(iter(value.columns.values())).iloc[rows])
    if column.dtype.kind not in "fb" or name.startswith("C("):
        raise ValueError(f"The response {quoted(name)} must be numeric.")
    return np.array(column, np.float64)


def _check_finite(model: Model) -> None:
    for name, column in zip([model.response, *model.names[1:]], [model.y, *model.X.T], strict=True):
        for i in np.flatnonzero(np.isinf(column)):
            where = f"{model.index.name or 'row'} {model.index[i]}"
            raise ValueError(f"{quoted(name)} is infinite in {where}.")


def build(
    formula: str, data: Any, scope: Mapping[str, Any], labels: Mapping[str, str], sampling: Sampling
) -> Model:
    """Evaluates a formula, dropping the rows in which any of its values is missing."""
    columns = [name for name in column_names(data) if name not in sampling.columns]
    left, right = formulas.parse(formula, columns)
    _check_sides(left, right, labels)
    frame, context, borrowed = gather((left, right), data, scope)
    if len(frame) == 0:
        raise ValueError("The data has no rows.")
    learned = {f.expr: values.learn(f, frame, context) for f in formulas.factors(left, right)}
    found = {name: value for name, (value, _) in learned.items()}
    wanted = np.ones(len(frame), bool) if sampling.weights is None else sampling.weights != 0
    rows = _usable_rows(found, wanted, labels)

    def spelled(name: str) -> str:
        stand_in, bracket, level = name.partition("[")
        return labels.get(stand_in, stand_in) + bracket + level

    response = formulas.factors(left)[0].expr
    y = _response(found.pop(response), rows, spelled(response))
    factors = {name: encoding.settled(v, rows, spelled(name)) for name, v in found.items()}
    encoding.check_size(right, factors, len(rows), labels)
    X, spec = encoding.encode(right, factors, len(rows))
    index, weights, groups = frame.index[rows], None, None
    if sampling.weights is not None:
        check_weights(weights := sampling.weights[rows], rows=index)
    if sampling.groups is not None:
        groups = group_codes(sampling.groups[rows], len(rows), None, index)
    model = Model(
        X=X,
        y=y,
        response=spelled(response),
        names=[spelled(name) for name in spec.column_names],
        terms={
            spelled(":".join(f.expr for f in term.factors)): own
            for term, own in encoding.term_columns(spec).items()
        },
        index=index,
        n_dropped=int(wanted.sum()) - len(rows),
        spec=spec,
        frame=frame,
        rows=rows,
        context=context,
        labels=labels,
        weights=weights,
        n_weightless=int(np.sum(~wanted)),
        groups=groups,
        learned={name: memory for name, (_, memory) in learned.items()},
        borrowed=tuple(borrowed),
        notes=tuple(formulas.idle_operators(formula)),
    )
    with np.errstate(all="ignore"):
        if not np.isfinite(X.sum() + y.sum()):
            _check_finite(model)
    return model
