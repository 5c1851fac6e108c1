"""The arrays that a formula gave, and applying it again to other rows or with other terms."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from grr_jax._calls.labels import numbered
from grr_jax._models.censored.censoring import Censoring
from grr_jax._support.text import quoted
from grr_jax._tables.formulas import encoding, values
from grr_jax._tables.formulas import formula as formulas
from grr_jax._tables.formulas.absorbing import Absorbed, Determined
from grr_jax._tables.formulas.context import check_known
from grr_jax._tables.formulas.expressions import Memory
from grr_jax._tables.formulas.frame import column_names, conformed, select, with_index_levels

_LEANING = (
    "{} works each row out from the others, so its predictions depend on which rows are passed "
    "together. Use center(), scale(), poly() or bs(), which keep the fit's values; or fixed "
    "numbers, or a column made beforehand."
)


class NewRows(NamedTuple):
    """Rows to predict at.

    Attributes:
        X: NaN where a value is missing.
        labels: Their index.
        warnings: Of the factors that work each row out from the others.
        codes: None, or their levels of the absorbed factors.
        categories: Their codes of each categorical factor.
    """

    X: np.ndarray
    labels: Any
    warnings: list[str]
    codes: Any
    categories: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Model:
    """The arrays to fit, and their names.

    Attributes:
        names: Those of the intercept and then of X's columns.
        terms: For each term, its columns of X.
        index: The data's labels for the rows kept.
        frame: The columns that the formula reads, whole; and `rows` the places of those kept.
        labels: Where the formula uses stand-ins for column names, the real ones.
        weights: None, or each row's. `n_weightless` rows of weight 0 were left out.
        groups: None, or each row's groups as numbers from 0, a column a kind; and so `time`.
        memories: What each factor learned. Earlier formats lack it, and format 2 has `learned`.
        borrowed: The columns of `frame` that were the caller's variables.
        censoring: None, unless censoring was named. Even then it may be that no row is censored.
        margins: The formula's columns that X leaves out, as absorbed: each one's place, and term.
        crossing: Warnings of the terms that pass from one unit's rows into another's.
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
    memories: dict[str, Memory] | None = None
    learned: dict[str, Memory] | None = None
    borrowed: tuple[str, ...] = ()
    time: np.ndarray | None = None
    absorbed: Absorbed | None = None
    censoring: Censoring | None = None
    margins: dict[int, str] | None = None
    crossing: tuple[str, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        """Without what is worked out on demand, which would become part of the format."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @property
    def unit_weights(self) -> np.ndarray:
        """Weights of mean 1."""
        if self.weights is None:
            return np.ones(len(self.y))
        return (relative := self.weights / self.weights.max()) / relative.mean()

    def rows_beyond(self, tau: float) -> float:
        """The effective number of rows on the thinner side of a quantile."""
        return min(tau, 1 - tau) * len(self.y) / np.mean(self.unit_weights**2)

    @property
    def rows_needed_beyond(self) -> int:
        """For a quantile's intervals to hold: five, and one for each slope."""
        return 5 + self.X.shape[1]

    def has_enough_beyond(self, tau: float) -> bool:
        return self.rows_beyond(tau) >= self.rows_needed_beyond

    @property
    def exact(self) -> np.ndarray:
        """The rows that are not censored."""
        if self.censoring is None:
            return np.ones(len(self.y), bool)
        return np.asarray(self.censoring.exact)

    @property
    def is_censored(self) -> bool:
        """Whether any row is."""
        return self.censoring is not None and not self.exact.all()

    def term_of(self, column: int) -> str:
        return next(term for term, columns in self.terms.items() if column in columns)

    def at_rows(self, rows: np.ndarray, X: np.ndarray | None = None) -> Self:
        """The model of the rows at these places, whose X may be given. It must absorb nothing."""
        parts = {name: getattr(self, name) for name in ("y", "index", "rows", "weights")}
        changes = {name: part[rows] for name, part in parts.items() if part is not None}
        if self.groups is not None:
            kinds = self.groups.reshape(len(self.y), -1).T
            changes["groups"] = np.column_stack([numbered(kind[rows]) for kind in kinds])
        if self.time is not None:
            changes["time"] = numbered(self.time[rows])
        return replace(self, X=self.X[rows] if X is None else X, **changes)

    def row_names(self, rows: Sequence[int] | np.ndarray, most: int = 8) -> str:
        """How a message lists the rows at these places."""
        labels = ", ".join(map(str, self.index[rows[:most]]))
        return f"{self.index.name or 'row'} {labels}" + ", ..." * (len(rows) > most)

    def n_categories(self, factor: str) -> int:
        """It is 0 for a factor of numbers."""
        return len(encoding.levels_of(self.spec, factor) or ())

    @property
    def factors_by_term(self) -> dict[tuple[str, ...], list[int]]:
        """The columns of X, by the sources of each term's factors."""
        places = np.arange(len(self.spec.column_names) - 1)
        new = {j: k for k, j in enumerate(self.fitted_columns(places[None])[0].tolist())}
        return {
            tuple(f.expr for f in term.factors): [new[j] for j in own if j in new]
            for term, own in encoding.term_columns(self.spec).items()
        }

    @property
    def categorical_terms(self) -> dict[tuple[str, ...], list[int]]:
        """Those of `factors_by_term` that hold nothing but categories."""
        return {k: own for k, own in self.factors_by_term.items() if all(map(self.n_categories, k))}

    def without_margins(self, dropped: np.ndarray) -> Self:
        """The model less the flagged columns. They are left out for new rows too."""
        kept, new_places = np.flatnonzero(~dropped), np.cumsum(~dropped) - 1
        terms = {
            term: [int(new_places[j]) for j in own if not dropped[j]]
            for term, own in self.terms.items()
        }
        return replace(
            self,
            X=self.X.take(kept, axis=1),
            names=[self.names[0], *(self.names[j + 1] for j in kept)],
            terms={term: own for term, own in terms.items() if own},
            margins={j: self.term_of(j) for j in np.flatnonzero(dropped).tolist()},
        )

    def fitted_columns(self, encoded: np.ndarray) -> np.ndarray:
        """Of all the formula's columns, those that X has."""
        return np.delete(encoded, list(self.margins), axis=1) if self.margins else encoded

    @property
    def _factors(self) -> list[Any]:
        return formulas.factors(*self._sides)

    @property
    def _sides(self) -> list[Any]:
        return [self.spec.formula, self.absorbed.terms if self.absorbed else ()]

    @property
    def variables(self) -> list[str]:
        """The columns of `frame` that the right-hand side reads."""
        read = formulas.columns_read(self._sides, list(self.frame))
        return [name for name in read if name in self.frame]

    def columns_of(self, source: str) -> set[str]:
        """The columns of `frame` that a factor reads."""
        lookup = any(f.expr == source and formulas.is_lookup(f) for f in self._factors)
        return set([source] if lookup else formulas.names_in(source)).intersection(self.frame)

    @property
    def label_variables(self) -> set[str]:
        """The columns that appear inside C(), or are absorbed."""
        computed = [f.expr for f in self._factors if not formulas.is_lookup(f)]
        labels = [f for f in computed if formulas.name_called(formulas.python_of(f)[0]) == "C"]
        absorbed = formulas.columns_read(self._sides[1:], list(self.frame))
        return {name for source in labels for name in formulas.names_in(source)}.union(absorbed)

    @functools.cached_property
    def _remembered(self) -> dict[str, Memory]:
        """An earlier format's summaries are found again, from the frame."""
        known, first = self.learned or {}, Memory(self.spec.transform_state)
        return self.memories or {
            f.expr: values.learn(f, self.frame, self.context, known.get(f.expr, first))[1]
            for f in self._factors
        }

    def _leaning(self, frame: Any, context: Mapping[str, Any]) -> list[str]:
        leans, known = values.leans_on_other_rows, self._remembered
        return [f.expr for f in self._factors if leans(f, frame, context, known[f.expr])]

    @functools.cached_property
    def leaning(self) -> list[str]:
        """The factors that work a fitted row out from the others."""
        return self._leaning(self.frame, self.context)

    @functools.cached_property
    def _determined(self) -> Determined:
        assert self.absorbed is not None
        return self.absorbed.determined()

    def _new_rows(self, data: Any) -> tuple[Any, dict[str, Any]]:
        """The frame and context for other data, which brings its own of whatever goes by row."""
        data = with_index_levels(data, self.variables)
        columns, n = column_names(data), len(self.frame)
        read = formulas.columns_read(self._sides, list(self.frame))
        arrays = [name for name in read if values.is_by_position(self.context.get(name), n)]
        given = {name: data[name] for name in arrays if name in columns}
        check_known([v for v in self.variables if v not in self.borrowed], columns, {})
        frame = select(data, [name for name in self.variables if name in columns])
        for name in (name for name in [*arrays, *self.variables] if name not in columns):
            if not frame.index.equals(self.frame.index):
                raise ValueError(
                    f"There is no column {quoted(name)}. The fit took it from a variable, which "
                    "has no values for these rows: put them in the data, under that name."
                )
            frame = frame.assign(**{name: self.frame[name]}) if name in self.frame else frame
        return conformed(frame, self.frame), {**self.context, **given}

    def _categories(
        self, found: Mapping[str, values.Value], rows: np.ndarray
    ) -> dict[str, np.ndarray]:
        return {
            name: encoding.category_codes(value, rows, name, levels)
            for name, value in found.items()
            if (levels := encoding.levels_of(self.spec, name))
        }

    @functools.cached_property
    def _own_categories(self) -> dict[str, np.ndarray]:
        found = {
            f.expr: values.recall(f, self.frame, self.context, self._remembered[f.expr])
            for f in formulas.factors(self.spec.formula)
            if any(f.expr in term for term in self.categorical_terms)
        }
        return self._categories(found, self.rows)

    def own_rows(self) -> NewRows:
        codes = self.absorbed and self.absorbed.codes
        return NewRows(self.X, self.index, [], codes, self._own_categories)

    def design_for(self, data: Any) -> NewRows:
        """The rows of other data; or with None, the model's own."""
        if data is None:
            return self.own_rows()
        frame, context = self._new_rows(data)
        X = np.full((len(frame), self.X.shape[1]), np.nan)
        codes: Any = self.absorbed and np.zeros((len(X), len(self.absorbed.terms)), int)
        categories = {name: np.zeros(len(X), int) for name in self.spec.encoder_state}
        try:
            found = {
                factor.expr: values.recall(factor, frame, context, self._remembered[factor.expr])
                for factor in self._factors
            }
        except ValueError:
            if frame.notna().any().all() and len(frame):
                raise
            # A column with no value has no type to work on.
            return NewRows(X, frame.index, [], codes, categories)
        missing = np.any([np.zeros(len(X), bool), *(v.missing for v in found.values())], axis=0)
        if len(rows := np.flatnonzero(~missing)):
            X[rows] = self.fitted_columns(self.encoded(found, rows))
            for name, own in self._categories(found, rows).items():
                categories[name][rows] = own
            if self.absorbed:
                codes[rows] = self.absorbed.codes_for(found, rows, self._determined)
        leaning, fitted = self.leaning or self._leaning(frame, context), self.frame[list(frame)]
        as_fitted = leaning and frame.equals(conformed(fitted, fitted))
        warnings = [] if as_fitted else [_LEANING.format(quoted(source)) for source in leaning]
        return NewRows(X, frame.index, warnings, codes, categories)

    def encoded(self, found: Mapping[str, values.Value], rows: np.ndarray) -> np.ndarray:
        """The formula's columns for those rows of the factors' values, coded as the fit's were."""
        factors = {
            name: encoding.as_fitted(found[name], rows, name, encoding.levels_of(self.spec, name))
            for name in (factor.expr for factor in formulas.factors(self.spec.formula))
        }
        return encoding.encode(self.spec, factors, len(rows))[0]

    def values_of(self, right: Any) -> dict[str, values.Value]:
        """The factors of any right-hand side, on the fitted data."""
        for name in formulas.columns_read([right], list(self.frame)):
            if name not in self.frame and name not in self.context:
                raise ValueError(f"{quoted(name)} is not in the full model, so this is not nested.")
        data, memories = (self.frame, self.context), self._remembered
        return {
            f.expr: values.recall(f, *data, memories[f.expr])
            if f.expr in memories
            else values.learn(f, *data)[0]
            for f in formulas.factors(right)
        }

    def design_of(self, right: Any, summed: bool = False) -> tuple[np.ndarray, list[list[int]]]:
        """X for another right-hand side on the same rows, and each term's columns.

        If `summed`, categories and flags have sum-to-zero contrasts.
        """
        factors, n = {}, len(self.rows)
        for name, value in self.values_of(right).items():
            if value.missing[self.rows].any():
                raise ValueError(f"{quoted(name)} is missing in fitted rows, so it is not nested.")
            levels = encoding.levels_of(self.spec, name)
            if levels is None:
                factors[name] = encoding.settled(value, self.rows, name)
            else:
                factors[name] = encoding.as_fitted(value, self.rows, name, levels)
        encoding.check_size(right, factors, n, self.labels)
        if summed:
            factors = {name: encoding.sum_coded(factor) for name, factor in factors.items()}
        X, spec = encoding.encode(right, factors, n)
        return X, list(encoding.term_columns(spec).values())
