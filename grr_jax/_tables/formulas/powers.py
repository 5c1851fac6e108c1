"""Whether a formula has a power that does nothing."""

from typing import Any

import formulaic

from grr_jax._support.text import printable, quoted
from grr_jax._tables.formulas.formula import escaped


def _single_term(node: Any) -> str | None:
    """The source of a part of a formula's tree, if it is one term."""
    if not hasattr(node, "args"):
        return str(node) if str(node).isidentifier() or node.kind.value != "name" else f"`{node}`"
    parts = list(map(_single_term, node.args))
    return " * ".join(map(str, parts)) if node.operator.symbol == ":" and all(parts) else None


def idle_operators(formula: str) -> list[str]:
    """Warnings of powers such as `x**2`, which in a formula cross a term with itself."""
    if not set("*^:").intersection(formula):
        return []

    notes, nodes = [], [formulaic.parser.DefaultFormulaParser().get_ast(escaped(formula))]
    while nodes:
        if not hasattr(node := nodes.pop(), "args"):
            continue
        nodes += node.args
        symbol, parts = node.operator.symbol, list(map(_single_term, node.args))
        if symbol in ("**", "^") and parts[0]:
            term, power = parts
        elif symbol in ("*", ":") and parts[0] and parts[0] == parts[-1]:
            term, power = parts[0], "2"
        else:
            continue
        base = f"({term})" if " * " in str(term) else term
        notes.append(
            f"In a formula, {quoted(symbol)} crosses terms, so it leaves {quoted(term)} as it is. "
            f"For a power, write {printable(f'I({base}**{power})')}."
        )
    return list(dict.fromkeys(notes))
