"""A fit as a table, for a terminal and for a notebook."""

import html
import textwrap
import unicodedata
from typing import Any, NamedTuple

from grr_jax._analysis.score_names import score_name
from grr_jax._fits.shared.result import Fit
from grr_jax._inference.hypotheses import FTest
from grr_jax._support.text import printable

_WIDTH = 96


class Summary(str):
    """Text that a notebook shows as an HTML table."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Report(NamedTuple):
    """What a summary shows. `table` has a row a coefficient, in the order that is printed."""

    formula: str
    fit: Fit
    n_dropped: int
    n_weightless: int | None  # None without weights.
    set_aside: str | None  # None unless the fit is resistant.
    errors: str
    rsquared: float
    all_slopes: FTest | None
    alpha: float
    table: Any
    warnings: list[str]


def _p_value(p: float) -> str:
    return "<1e-16" if p < 1e-16 else f"{p:.2g}" if p < 1e-3 else f"{p:.4f}"


def _facts(report: Report) -> list[tuple[str, str]]:
    fit = report.fit
    ended = "converged" if fit.converged else "did NOT converge"
    rows = f"{int(fit.nobs):,} used, {report.n_dropped:,} dropped for missing values"
    if report.n_weightless is not None:
        rows += f"; weighted, with {report.n_weightless:,} left out at weight 0"
    facts = [
        ("Model", printable(report.formula)),
        ("Score", f"{score_name(fit)}; {ended} in {fit.n_iter} steps"),
        ("Rows", rows),
        ("Std errors", printable(report.errors)),
        ("Fit", f"robust R-squared {report.rsquared:.3f}, tau {float(fit.tau):.5g}"),
    ]
    if report.set_aside is not None:
        facts.insert(3, ("Set aside", printable(report.set_aside)))
    if fit._errors.past_median is not None:
        facts.append(("Intercept", "the Hodges-Lehmann estimate, for symmetric noise"))
    if report.all_slopes is not None:
        F, p, *df = report.all_slopes
        facts.append(("All slopes", f"Wald F({df[0]}, {df[1]}) = {F:.4g}, p-value {_p_value(p)}"))
    return facts


def _table(report: Report) -> list[list[str]]:
    level = f"{100 * (1 - report.alpha):g}%"
    rows = [["term", "estimate", "std error", f"{level} lower", f"{level} upper", "t", "p-value"]]
    for name, *numbers, t, p in report.table:
        sizes = (f"{number:.6g}" for number in numbers)
        rows.append(
            [printable(name), *sizes, f"{t:.2f}" if abs(t) < 1e6 else f"{t:.2g}", _p_value(p)]
        )
    return rows


def _cells(text: str) -> int:
    """The width of text in a terminal."""
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.combining(character) > 0 for character in text)


def _as_text(facts: list[tuple[str, str]], table: list[list[str]], notes: list[str]) -> str:
    widths = [max(map(_cells, column)) for column in zip(*table, strict=True)]
    body = [
        name
        + " " * (widths[0] - _cells(name))
        + "".join(cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True))
        for name, *cells in table
    ]
    rule = "-" * len(body[0])
    head = [textwrap.fill(f"{k + ':':12}{v}", _WIDTH, subsequent_indent=" " * 12) for k, v in facts]
    foot = [textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in notes]
    return "\n".join(
        ["Generalized rank regression", *head, rule, body[0], rule, *body[1:], rule, *foot]
    )


def _as_html(facts: list[tuple[str, str]], table: list[list[str]], notes: list[str]) -> str:
    def tag(name: str, text: str, side: str = "left") -> str:
        return f'<{name} style="text-align:{side}">{html.escape(text)}</{name}>'

    head = "".join(f"<tr>{tag('th', key)}{tag('td', value)}</tr>" for key, value in facts)
    body = "".join(
        f"<tr>{tag('th', name)}{''.join(tag('td' if i else 'th', c, 'right') for c in cells)}</tr>"
        for i, (name, *cells) in enumerate(table)
    )
    foot = "".join(tag("p", note) for note in notes)
    # The classes stop a notebook from reading the text between two dollar signs as LaTeX.
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><table><caption>Generalized rank regression'
        f"</caption>{head}</table><table>{body}</table>{foot}</div>"
    ).replace("$", "<span>$</span>")


def summarise(report: Report) -> Summary:
    notes = [f"Warning: {printable(warning)}" for warning in report.warnings]
    notes += [f"Note: {remark}" for remark in report.fit._remarks]
    parts = (_facts(report), _table(report), notes)
    summary = Summary(_as_text(*parts))
    summary._html = _as_html(*parts)
    return summary
