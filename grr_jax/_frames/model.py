"""A formula applied to a data frame: the design, and what is needed to apply it again."""

import dataclasses
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from grr_jax._frames import formula as formulas
from grr_jax._frames.formula import TRANSFORMS, formulaic, plain_errors
from grr_jax._frames.frame import column_names, conformed, normalised, select
from grr_jax._frames.sampling import Sampling
from grr_jax._inference.groups import group_codes
from grr_jax._support.text import nearest, quoted
from grr_jax._support.weights import check_weights


def _matrix(spec: Any, frame: Any, context: Mapping[str, Any]) -> Any:
    """A pandas frame whose rows are NaN where a transform gave NaN."""
    with plain_errors(), warnings.catch_warnings():
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        try:
            return spec.get_model_matrix(frame, context=context, na_action="ignore")
        except formulaic.errors.DataMismatchWarning as warning:
            levels = re.sub(
                r"np\.\w+", "", str(warning).partition(":")[2].partition(". They")[0].strip()
            )
            raise ValueError(f"The data has categories that the fit never saw: {levels}.") from None


def _values(matrix: Any, rows: np.ndarray, first: int) -> np.ndarray:
    """Columns from `first` on, as one row-major array, filled in blocks to hold no second copy."""
    columns = [np.asarray(column) for _, column in matrix.items()][first:]
    values = np.empty((len(rows), len(columns)))
    for start in range(0, len(rows), 1 << 14):
        block = rows[start : start + (1 << 14)]
        for j, column in enumerate(columns):
            values[start : start + len(block), j] = column[block]
    return values


def _complete(matrix: Any) -> np.ndarray:
    return ~matrix.isna().to_numpy().any(axis=1)


@dataclasses.dataclass(frozen=True)
class Model:
    """The arrays to fit, and their names.

    Attributes:
        names: Those of the intercept and then of X's columns.
        terms: For each term, its columns of X.
        index: The data's labels for the rows kept.
        frame: The variables in the rows with no missing value, and `rows` those of them kept.
        labels: Where the formula uses stand-ins for column names, the real ones.
        weights: None, or each row's. `n_weightless` rows of weight 0 were left out.
        groups: None, or each row's group as a number from 0.
    """

    X: np.ndarray
    y: np.ndarray
    response: str
    names: list[str]
    terms: dict[str, list[int]]
    index: Any
    n_dropped: int
    spec: Any
    frame: Any
    rows: np.ndarray
    context: dict[str, Any]
    labels: Mapping[str, str]
    weights: np.ndarray | None = None
    n_weightless: int = 0
    groups: np.ndarray | None = None

    @property
    def unit_weights(self) -> np.ndarray:
        """Weights of mean 1."""
        if self.weights is None:
            return np.ones(len(self.y))
        return (relative := self.weights / self.weights.max()) / relative.mean()

    def term_of(self, column: int) -> str:
        return next(term for term, columns in self.terms.items() if column in columns)

    def design_for(self, data: Any) -> tuple[np.ndarray, Any]:
        """X for new rows, NaN where a value is missing, and their labels."""
        right = self.spec.formula
        needed = [n for n in formulas.columns_read([right], list(self.frame)) if n in self.frame]
        _check_known(needed, column_names(data), {})
        frame = select(data, needed) if needed else select(data, column_names(data)[:1])
        kept = np.flatnonzero(_complete(frame[needed]))
        X = np.full((len(frame), self.X.shape[1]), np.nan)
        if len(kept):
            clean = conformed(frame[needed].iloc[kept], self.frame)
            X[kept] = _values(_matrix(self.spec, clean, self.context), np.arange(len(kept)), 1)
        return X, frame.index

    def design_of(self, right: Any) -> tuple[np.ndarray, list[list[int]]]:
        """X for another right-hand side on the same rows, and each term's columns."""
        for name in formulas.columns_read([right], list(self.frame)):
            if name not in self.frame and name not in self.context:
                raise ValueError(f"{quoted(name)} is not in the full model, so this is not nested.")
        formulas.check_size(right, self.frame, self.context, self.labels)
        matrix = _matrix(right, self.frame, self.context)
        return _values(matrix, self.rows, 1), list(_term_columns(matrix.model_spec).values())


def _term_columns(spec: Any) -> dict[Any, list[int]]:
    return {t: [j - 1 for j in columns] for t, columns in spec.term_indices.items() if t.degree}


def _check_known(names: list[str], columns: list[str], context: Mapping[str, Any]) -> None:
    for name in names:
        if name not in columns and name not in context:
            raise ValueError(f"There is no column {quoted(name)}.{nearest(name, columns)}")


def _check_finite(model: Model) -> None:
    for name, values in zip([model.response, *model.names[1:]], [model.y, *model.X.T], strict=True):
        for i in np.flatnonzero(np.isinf(values)):
            where = f"{model.index.name or 'row'} {model.index[i]}"
            raise ValueError(f"{quoted(name)} is infinite in {where}.")


def _gather(
    formula: str, sides: Any, data: Any, scope: Mapping[str, Any]
) -> tuple[Any, dict[str, Any]]:
    """The columns that a formula reads, and the caller's variables and functions that it names."""
    columns, words = column_names(data), re.findall(r"\w+", formula)
    names = formulas.columns_read(sides, columns)
    _check_known(names, columns, scope)
    context = {
        w: scope[w] for w in words if w in scope and w not in columns and w not in TRANSFORMS
    }
    frame = select(data, [name for name in names if name in columns])
    for name in names:
        if np.shape(context.get(name, 0)) == (len(frame),):  # It must lose the rows that they lose.
            frame = frame.assign(**{name: context.pop(name)})
    return frame, context


def _usable_rows(frame: Any, labels: Mapping[str, str], wanted: np.ndarray) -> np.ndarray:
    complete = _complete(frame)
    if len(frame) == 0:
        raise ValueError("The data has no rows.")
    if not wanted.any():
        raise ValueError("The weights are all zero, so no row is left.")
    if not complete.all() and complete.sum() <= frame.shape[1]:
        emptiest = frame.notna().sum().idxmin()
        raise ValueError(
            f"Too few rows: {complete.sum()} of {len(frame):,} have no missing value. The most are "
            f"missing from {quoted(labels.get(emptiest, emptiest))}."
        )
    return np.flatnonzero(complete & wanted)


def _check_response(left: Any, right: Any, frame: Any, labels: Mapping[str, str]) -> None:
    for name in (factor.expr for factor in formulas.factors(left)):
        if name.startswith("C(") or (name in frame and frame[name].dtype.kind not in "fib"):
            raise ValueError(f"The response {quoted(labels.get(name, name))} must be numeric.")
        if name in [factor.expr for factor in formulas.factors(right)]:
            raise ValueError(f"The response {quoted(name)} is on both sides of the formula.")


def build(
    formula: str, data: Any, scope: Mapping[str, Any], labels: Mapping[str, str], sampling: Sampling
) -> Model:
    """Evaluates a formula, dropping the rows in which any of its values is missing."""
    left, right = formulas.parse(
        formula, [c for c in column_names(data) if c not in sampling.columns]
    )
    if left is None:
        raise ValueError("The formula has no response. Write it as 'y ~ a + b'.")
    frame, context = _gather(formula, (left, right), data, scope)
    wanted = np.ones(len(frame), bool) if sampling.weights is None else sampling.weights != 0
    places = _usable_rows(frame, labels, wanted)
    frame = frame if len(places) == len(frame) else frame.iloc[places]
    index, frame = frame.index, normalised(frame, formulas.label_variables(left, right))
    _check_response(left, right, frame, labels)
    formulas.check_size(right, frame, context, labels)
    response, design = _matrix(left, frame, context), _matrix(right, frame, context)
    if response.shape[1] != 1:
        raise ValueError(f"The formula must have one response, but has {response.shape[1]}.")

    def spelled(name: str) -> str:
        stand_in, bracket, level = name.partition("[")
        return labels.get(stand_in, stand_in) + bracket + level

    rows, spec = np.flatnonzero(_complete(response) & _complete(design)), design.model_spec
    if len(rows) == 0:
        worst = min([*response.items(), *design.items()], key=lambda item: item[1].count())[0]
        raise ValueError(f"{quoted(worst)} is NaN in every row. Is a transform given a NaN?")
    if "Intercept" in [labels.get(f.expr, f.expr) for f in formulas.factors(right)]:
        raise ValueError("A column is named 'Intercept', as the model's own is. Rename it.")
    index, places, weights, groups = index[rows], places[rows], None, None
    if sampling.weights is not None:
        check_weights(weights := sampling.weights[places], rows=index)
    if sampling.groups is not None:
        groups = group_codes(sampling.groups[places], len(places), None, index)
    model = Model(
        X=_values(design, rows, 1),
        y=_values(response, rows, 0)[:, 0],
        response=spelled(response.columns[0]),
        names=[spelled(name) for name in spec.column_names],
        terms={
            spelled(":".join(f.expr for f in t.factors)): c for t, c in _term_columns(spec).items()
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
    )
    if not np.isfinite(model.X.sum() + model.y.sum()):
        _check_finite(model)
    return model
