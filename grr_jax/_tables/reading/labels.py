"""Text that names categories."""

import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

from grr_jax._support.text import quoted
from grr_jax._tables.reading.cells import MISSING, among, blank_out, mask
from grr_jax._tables.reading.errors import flag
from grr_jax._tables.reading.options import name_key

# What programs write for a missing label. "None", "-" and "Na" can be answers, so they stay.
_MISSING_LABELS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", ".")
_REGIONS = ("EU", "EMEA", "APAC", "LATAM")  # Beside these, NA is North America.
_MOST_COMPARED = 10_000


def read_labels(text: pa.ChunkedArray, name: str, literal: bool) -> tuple[pa.Array, list[str]]:
    """Returns trimmed `text` as labels, and remarks. If `literal`, no word means "missing"."""
    distinct = text.unique().drop_null()
    suspects = distinct.filter(among(pc.ascii_lower(distinct), MISSING)).to_pylist()
    gone = tuple(word for word in suspects if word in _MISSING_LABELS and not literal)
    if among(distinct, _REGIONS).any():
        gone = tuple(word for word in gone if word != "NA")
    remarks = [
        f"{quoted(word)} was read as missing; {flag('categorical', name)} keeps it as a category"
        if word in gone
        else f"{quoted(word)} was read as a category; {flag('na', word)} makes it missing"
        for word in suspects
    ]
    text = blank_out(text, among(text, gone))
    if not mask(pc.string_is_ascii(distinct)).all():
        # Labels that no reader can tell apart are one label.
        same = [unicodedata.normalize("NFC", s).replace("\xa0", " ") for s in distinct.to_pylist()]
        text = pa.array(same, pa.string()).take(pc.index_in(text, distinct))
    if len(distinct) <= _MOST_COMPARED:
        seen: dict[str, str] = {}
        for label in text.unique().drop_null().to_pylist():
            twin = seen.setdefault(name_key(label).casefold().rstrip("."), label)
            if twin != label:
                remarks.append(f"{quoted(twin)} and {quoted(label)} are separate categories")
                break
    return text, remarks
