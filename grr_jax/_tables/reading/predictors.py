"""Choosing the predictors when only the response is named."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from grr_jax._tables.reading.cells import matches
from grr_jax._tables.reading.dates import TIME
from grr_jax._tables.reading.options import ReadError, flag
from grr_jax._tables.reading.table import Table
from grr_jax._tables.reading.variable import Variable

# These are matched against a header's words, in lower case and joined by single spaces.
_IDENTIFIER = re.compile(
    r"(.* )?(id|uid|uuid|guid|identifier)( (no|nr|num|number))?|id .*|unnamed \d+|index level \d+"
    r"|(row|obs|record|case|subject|patient|user|customer|order|sample|serial|account|invoice)"
    r" ?(id|no|nr|num|number)"
)
# These can also be measurements, so they count only where the values run 1, 2, 3...
_COUNTER = re.compile(
    r"|#|№|index|idx|key|no|nr|s no|sl no|sr no|row|rows|row ?names?|obs|observation|record|instant"
    r"|case|subject|patient|participant|respondent|serial"
)
_DATE = re.compile(r"(.* )?(date|datum|fecha)( .*)?")


def choose_predictors(
    table: Table, response: str, others: Collection[str] = ()
) -> tuple[list[str], dict[str, str]]:
    """Returns the columns to regress `response` on, and the reason each other one is left out.

    `others` are the columns of weights and groups.
    """
    response = table.resolve(response)
    reasons = {
        name: "it gives the weights or groups" if name in others else _reason(table.variable(name))
        for name in table.names
        if name != response
    }
    left_out = {name: reason for name, reason in reasons.items() if reason}
    for name in left_out:  # How its cells were read no longer matters.
        table.variable(name).remarks.clear()
    return [name for name in reasons if name not in left_out], left_out


def _reason(variable: Variable) -> str | None:
    if variable.kind == "date":
        return "dates"
    header = variable.column.header
    # A header of symbols alone, such as "%", stands for itself.
    words = " ".join(re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", header))) or header
    words = words.lower()
    try:
        values = variable.values
    except ReadError:
        if _IDENTIFIER.fullmatch(words):  # Codes such as 1041 and 1041b.
            return "an identifier"
        raise
    present = values.dropna() if values.hasnans else values
    if present.empty:
        return "empty"
    if not header and 2 * len(present) < len(values):
        return "no header, and mostly empty"
    if (present == present.iloc[0]).all():
        return "constant"
    if variable.kind == "label":
        return _label_reason(variable, present)
    if variable.kind == "number" and any(
        p.fullmatch(words) for p in (_IDENTIFIER, _COUNTER, _DATE)
    ):
        return _number_reason(variable, words, np.sort(present.to_numpy()))
    return None


def _label_reason(variable: Variable, present: pd.Series) -> str | None:
    distinct = present.nunique()
    if distinct == len(present) or distinct > max(20, 0.8 * len(present)):
        return "an identifier (nearly every row has its own text)"
    if distinct > 24 and not variable.categorical and matches(variable.text, f"^{TIME}$").any():
        return "times of day"
    return None


def _number_reason(variable: Variable, words: str, ordered: np.ndarray) -> str | None:
    """Numbers are left out only where both the header and the values say so."""
    if (ordered != np.round(ordered)).any():
        return None
    low, high, steps = ordered[0], ordered[-1], np.diff(ordered)
    if _DATE.fullmatch(words):
        serial, digits = 20_000 < low < high < 60_000, 1800_00_00 < low < high < 2200_00_00
        return "dates (as day numbers or YYYYMMDD)" if serial or digits else None
    named_id = _IDENTIFIER.fullmatch(words)
    if low in (0, 1) and (steps == 1).all():
        return "an identifier (row numbers)"
    # Past 2**53, doubles merge codes that differ.
    if (named_id or not words) and (steps.all() or high > 2**53):
        return "an identifier (a different whole number in every row)"
    remark = (
        "values repeat, so despite its name it was used as a number; "
        f"{flag('categorical', variable.name)} makes it categories"
    )
    if named_id and remark not in variable.remarks:
        variable.remarks.append(remark)
    return None
