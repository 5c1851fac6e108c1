"""Choosing the predictors when only the response is named."""

import re

import numpy as np

from grr_jax._reading.cells import matches
from grr_jax._reading.dates import TIME
from grr_jax._reading.errors import ReadError, flag
from grr_jax._reading.table import Table
from grr_jax._reading.variable import Variable

# Both are matched against a header's words, in lower case and joined by single spaces.
_IDENTIFIER = re.compile(
    r"(.* )?(id|uid|uuid|guid|identifier)( (no|nr|num|number))?|id .*|unnamed \d+|index level \d+"
    r"|(row|obs|record|case|subject|patient|user|customer|order|sample|serial|account|invoice)"
    r" ?(id|no|nr|num|number)"
)
# These can also be measurements, so they count only where the values run 1, 2, 3...
_COUNTER = re.compile(
    r"|index|idx|key|no|nr|s no|sl no|sr no|row|rows|row ?names?|obs|observation|record|instant"
    r"|case|subject|patient|participant|respondent|serial"
)


def choose_predictors(table: Table, response: str) -> tuple[list[str], dict[str, str]]:
    """Returns the columns to regress `response` on, and the reason each other one is left out."""
    response = table.resolve(response)
    reasons = {name: _reason(table.variable(name)) for name in table.names if name != response}
    left_out = {name: reason for name, reason in reasons.items() if reason}
    for name in left_out:  # How its cells were read no longer matters.
        table.variable(name).remarks.clear()
    return [name for name in reasons if name not in left_out], left_out


def _reason(variable: Variable) -> str | None:
    if variable.kind == "date":
        return "dates"
    words = " ".join(
        re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", variable.column.header))
    )
    words = words.lower()
    named_id = bool(_IDENTIFIER.fullmatch(words))
    try:
        values = variable.values
    except ReadError:
        if named_id:  # Codes such as 1041 and 1041b.
            return "an identifier"
        raise
    present = values.dropna() if values.hasnans else values
    if present.empty:
        return "empty"
    if not variable.column.header and 2 * len(present) < len(values):
        return "no header, and mostly empty"
    if (present == present.iloc[0]).all():
        return "constant"
    if variable.kind == "label":
        distinct = present.nunique()
        if distinct == len(present) or distinct > max(20, 0.8 * len(present)):
            return "an identifier (nearly every row has its own text)"
        if (
            distinct > 24
            and not variable.categorical
            and matches(variable.text, f"^{TIME}$").mean() > 0.5
        ):
            return "times of day"
    elif variable.kind == "number" and (named_id or _COUNTER.fullmatch(words)):
        numbers = present.to_numpy()
        if (numbers != np.round(numbers)).any():
            return None
        if named_id and np.abs(numbers).max() > 2**53:  # Doubles merge such long codes.
            return "an identifier"
        # A header of symbols alone, such as "%", has no words either.
        counter = bool(words) or variable.column.header in ("", "#", "№")
        if counter and present.is_unique:
            if (np.diff(np.sort(numbers)) == 1).all() and (numbers.min() in (0, 1) or named_id):
                return "an identifier (row numbers)"
            if named_id or not variable.column.header:
                return "an identifier (a different whole number in every row)"
        if named_id:
            remark = (
                "values repeat, so despite its name it was used as a number; "
                f"{flag('categorical', variable.name)} makes it categories"
            )
            variable.remarks += [remark] if remark not in variable.remarks else []
    return None
