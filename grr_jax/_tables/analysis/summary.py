"""A fit as a table, for a terminal and for a notebook."""

import contextlib
import html
import textwrap
import unicodedata
from collections.abc import Iterator
from typing import Any

import numpy as np

from grr_jax._models.censored.censoring import Censoring
from grr_jax._support.text import listed, printable, quoted
from grr_jax._tables.analysis.comparing.win_probability import win_probabilities
from grr_jax._tables.analysis.diagnostics import rsquared
from grr_jax._tables.analysis.fitted import FittedModel
from grr_jax._tables.analysis.hypotheses import FTest
from grr_jax._tables.analysis.inference import Inference
from grr_jax._tables.analysis.ties.shifted import has_intercept_test
from grr_jax._tables.score_names import score_name
from grr_jax.scores._classic import Quantile

_WIDTH = 96
_OF_TIES = (
    "they hold the estimates in place, so t and the p-value are a rank test's, each interval holds "
    "the values that it does not reject, and the std error is read from the 95% interval's width"
)


class Summary(str):
    """Text that a notebook shows as an HTML table."""

    _html = ""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def _p_value(p: float) -> str:
    return "<1e-16" if p < 1e-16 else f"{p:.2g}" if p < 1e-3 else f"{p:.4f}"


def _censored(censoring: Censoring) -> str:
    counts = [(np.sum(flags), side) for side, flags in censoring._asdict().items()]
    sides = [f"{n:,} {side} ({n / len(censoring.above):.0%})" for n, side in counts if n]
    return ", ".join(sides) or "no row"


def _test_of_all_slopes(inference: Inference) -> str | None:
    slopes = np.eye(len(inference.params))[1:]
    if not len(slopes) or inference.too_many(len(slopes)) or inference.fit.tau == 0:
        return None
    if inference.stuck.any():
        name, test = "score test", inference.score_test(slopes)
    else:
        name, test = "Wald", inference.wald_test(slopes)
    return None if np.isnan(test.statistic) else f"{name} {_described(test)}"


def _meaning_of_a_slope(fitted: FittedModel) -> str:
    score, response = fitted.fit.score, fitted.model.response
    if isinstance(score, Quantile):
        what = f"the {'median' if score.tau == 0.5 else f'{score.tau:g} quantile'} of {response}"
    else:
        what = f"a typical {response}" + (", uncensored," if fitted.model.is_censored else "")
    return f"how far {what} moves for one unit of a term, with the others held fixed"


def _facts(formula: str, inference: Inference) -> list[tuple[str, str]]:
    fit, model, fitted = inference.fit, inference.model, inference.fitted
    ended = "converged" if fit.converged else "did NOT converge"
    rows = f"{int(fit.nobs):,} used, {model.n_dropped:,} dropped for missing values"
    if model.absorbed and model.absorbed.n_singletons:
        rows += f", {model.absorbed.n_singletons:,} as the only row of their level"
    if model.weights is not None:
        rows += f"; weighted, with {model.n_weightless:,} left out at weight 0"
    facts = [
        ("Model", formula),
        ("Score", f"{score_name(fit)}; {ended} in {fit.n_iter} steps"),
        ("Rows", rows),
    ]
    if model.censoring:
        facts.append(("Censored", _censored(model.censoring)))
    if fitted.aside is not None:
        facts.append(("Set aside", fitted.aside.described()))
    if model.absorbed is not None:
        factors = zip(model.absorbed.names, model.absorbed.levels, strict=True)
        facts.append(
            ("Absorbed", ", ".join(f"{name} ({len(own):,} levels)" for name, own in factors))
        )
    facts.append(("Std errors", inference.errors.described(inference.draws, model.is_censored)))
    if inference.stuck.any():
        is_untested = inference.stuck[0] and not has_intercept_test(model)
        of_intercept = "; no such test suits this intercept" if is_untested else ""
        of_draws = "" if inference.draws is None else ", and not from the draws"
        facts.append(("Ties", _OF_TIES + of_draws + of_intercept))
    if not model.is_censored:
        within = " within the effects" if model.absorbed else ""
        facts.append(("Fit", f"robust R-squared {rsquared(fitted):.3f}{within}"))
        in_units = f"tau {float(fit.tau):.5g}, in the units of {model.response}"
        facts.append(("Noise", f"{in_units}; it stands where least squares has the residual sd"))
    if len(fit.coef):
        facts.append(("Slopes", _meaning_of_a_slope(fitted)))
    if fit.errors.past_median is not None:
        facts.append(("Intercept", "the Hodges-Lehmann estimate, for symmetric noise"))
    if test := _test_of_all_slopes(inference):
        facts.append(("All slopes", test))
    return [(name, printable(fact)) for name, fact in facts]


def _shiftless_notes(found: Inference, alpha: float) -> Iterator[str]:
    """For the slopes whose interval closes on 0, though the test rejects that value."""
    closes = (found.intervals(alpha) == 0).any(axis=1) & (found.pvalues < alpha) & found.stuck
    if not len(slopes := np.flatnonzero(closes[1:]).tolist()):
        return
    names = [found.model.names[j + 1] for j in slopes]
    yield (
        f"The test rejects 0 for {listed(map(quoted, names))}, yet the interval closes on 0: no "
        "shift may describe the effect, as when a treatment changes the share of zeros."
    )
    for term in dict.fromkeys(map(found.model.term_of, slopes)):
        with contextlib.suppress(ValueError):  # Not every term has a win probability.
            table = win_probabilities(found, term, alpha)
            for win in table[table.index.isin(names)].itertuples():
                yield (
                    f"The win probability of {quoted(win.Index)}, P(Y1 > Y0) + P(Y1 = Y0) / 2, is "
                    f"{win.estimate:.3f} ({win.lower:.3f} to {win.upper:.3f})."
                )


def _table(found: Inference, alpha: float) -> list[list[str]]:
    level = f"{100 * (1 - alpha):g}%"
    numbers = found.params, found.std_errors, *found.intervals(alpha).T
    titles = "estimate", "std error", f"{level} lower", f"{level} upper"
    columns = {"term": [*map(printable, found.model.names)]}
    columns |= {
        title: [f"{x:.6g}" for x in own] for title, own in zip(titles, numbers, strict=True)
    }
    columns["t"] = [f"{t:.2f}" if abs(t) < 1e6 else f"{t:.2g}" for t in found.t]
    if found.errors.df is not None:
        columns["df"] = [f"{df:.0f}" if df >= 100 else f"{df:.1f}" for df in found.df]
    columns["p-value"] = [*map(_p_value, found.pvalues)]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _cells(text: str) -> int:
    """The width of text in a terminal."""
    wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    return len(text) + wide - sum(unicodedata.combining(character) > 0 for character in text)


def _ruled(table: list[list[str]]) -> list[str]:
    """Its lines, with the columns aligned, and rules around the heading and at the foot."""
    widths = [max(map(_cells, column)) for column in zip(*table, strict=True)]
    head, *body = [
        name
        + " " * (widths[0] - _cells(name))
        + "".join(cell.rjust(width + 2) for cell, width in zip(cells, widths[1:], strict=True))
        for name, *cells in table
    ]
    rule = "-" * len(head)
    return [rule, head, rule, *body, rule]


def _described(test: FTest) -> str:
    F, p, *df = test
    return f"F({df[0]}, {round(df[1], 1):.10g}) = {F:.4g}, p-value {_p_value(p)}"


def by_quantile(table: Any, test: FTest | None, level: float) -> str:
    """A table from `Results.quantiles`, as text that goes on from a summary."""
    ends = [f"{100 * level:g}% {end}" for end in ("lower", "upper")]
    rows = [["term", "quantile", "estimate", "std error", *ends, "p-value"]]
    for term, own in table.groupby(level="term", sort=False):
        for (tau, _), *numbers, p in own.itertuples():
            rows.append([printable(term), *(f"{x:.6g}" for x in (tau, *numbers)), _p_value(p)])
    equal = [] if test is None else [f"Equal slopes at all these quantiles: {_described(test)}"]
    return "\n".join(["", "By quantile", *_ruled(rows), *equal])


def wrapped(line: str, indent: int = 2) -> str:
    return textwrap.fill(line, _WIDTH, subsequent_indent=" " * indent)


def _as_text(facts: list[tuple[str, str]], table: list[list[str]], notes: list[str]) -> str:
    head = [wrapped(f"{name + ':':12}{fact}", indent=12) for name, fact in facts]
    return "\n".join(["Generalized rank regression", *head, *_ruled(table), *map(wrapped, notes)])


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


def summarise(
    formula: str, inference: Inference, warnings: list[str], remarks: list[str], alpha: float
) -> Summary:
    notes = [f"Warning: {printable(warning)}" for warning in warnings]
    remarks = [*(_shiftless_notes(inference, alpha) if inference.stuck.any() else ()), *remarks]
    notes += [f"Note: {printable(remark)}" for remark in remarks]
    parts = (_facts(formula, inference), _table(inference, alpha), notes)
    summary = Summary(_as_text(*parts))
    summary._html = _as_html(*parts)
    return summary
