"""From a file's table and the command's arguments to a model."""

import argparse
from collections.abc import Collection, Iterable
from typing import Any

from grr_jax._support.text import quoted
from grr_jax._tables.formulas import formula as formulas
from grr_jax._tables.formulas.building import build
from grr_jax._tables.formulas.context import check_known
from grr_jax._tables.formulas.model import Model
from grr_jax._tables.formulas.sampling import Sampling
from grr_jax._tables.reading.table import Table


def _frame(table: Table, names: Iterable[str], labels: Collection[str] = ()) -> Any:
    """What the reader has kept as text is categories, even where it looks like numbers.

    Whole numbers among the `labels` are integers, as the file has them.
    """
    frame = table.frame(names)
    for name, dtype in frame.dtypes.items():
        if dtype.kind == "O":
            frame[name] = frame[name].astype("category")
        elif name in labels:
            frame[name] = table.variable(name).exact.array
    return frame


def _limit(table: Table, text: str | None) -> float | None:
    """The number that the text spells, unless a column has that name."""
    try:
        return None if text is None or text in table.names else float(text)
    except ValueError:
        return None


def _not_seen(event: Any) -> Any:
    """The flags of censoring, with any gaps kept."""
    for value in event[event.notna() & (event != 0) & (event != 1)][:1]:
        raise ValueError(
            f"--event must be 1 where the time was seen and 0 where it was censored, but "
            f"{quoted(event.name)} holds {quoted(value)}."
        )
    return 1 - event.astype(float)


def sampling_of(table: Table, arguments: argparse.Namespace) -> tuple[Sampling, list[str]]:
    """The rows' weights, groups, times and censoring, and the columns that those came from."""
    given = {"weights": [arguments.weights], "groups": arguments.groups, "time": [arguments.time]}
    limits, given["event"] = {}, [arguments.event]
    if arguments.event is not None and arguments.censored_above is not None:
        raise ValueError("--event is the reverse of --censored-above. Pass one of them.")
    for option in ("censored_above", "censored_below"):
        if (limit := _limit(table, text := getattr(arguments, option))) is None:
            given[option] = [text]
        else:
            limits[option] = limit
    names = {
        option: [*dict.fromkeys(table.resolve(name) for name in own if name is not None)]
        for option, own in given.items()
    }
    used = list(dict.fromkeys(name for own in names.values() for name in own))
    frame = _frame(table, used, [*names["groups"], *names["time"]])
    columns = {option: frame[own] for option, own in names.items() if own}
    if "event" in columns:
        columns["censored_above"] = _not_seen(columns.pop("event").iloc[:, 0])
    return Sampling(**columns, **limits), used


def from_formula(table: Table, formula: str, sampling: Sampling, used: list[str]) -> Model:
    formulas.check_removed(formula, table.names)
    others = [name for name in table.names if name not in used]
    names = formulas.columns_read(sides := formulas.parse(formula, others), table.names)
    check_known([name for name in names if name.partition(".")[0] in table.names], table.names, {})
    computed = [f.expr for f in formulas.factors(*sides) if not formulas.is_lookup(f)]
    whole = {*formulas.columns_read(sides[2:], table.names)}.union(
        *map(formulas.names_in, computed)
    )
    frame = _frame(table, names, [table.resolve(name) for name in names if name in whole])
    frame = frame[[table.resolve(name) for name in names]].set_axis(names, axis=1)
    return build(formula, frame, {}, {}, sampling, others)


def with_absorbed(formula: str, absorbed: list[str], columns: list[str]) -> str:
    if not absorbed:
        return formula
    if any("`" in name for name in absorbed):
        raise ValueError("With --formula, an absorbed column's name cannot hold a backtick.")
    joint = "+" if formulas.parse(formula, columns)[2] else "|"
    return f"{formula} {joint} " + " + ".join(n if n.isidentifier() else f"`{n}`" for n in absorbed)


def from_response(table: Table, names: list[str], absorbed: list[str], sampling: Sampling) -> Model:
    """The headers never enter the formula, which is code: it is written in stand-ins."""
    labels = {f"v{j}": name for j, name in enumerate([*names, *absorbed])}
    frame = _frame(table, labels.values(), absorbed).set_axis(list(labels), axis=1)
    formula = with_absorbed("v0 ~ .", list(labels)[len(names) :], list(labels))
    return build(formula, frame, {}, labels, sampling)
