"""Showing text that came from a user's file."""

import difflib
import re
from collections.abc import Iterable

# Controls (which start ANSI sequences), line separators, bidirectional marks and overrides,
# invisible characters, and lone surrogates, which no terminal encoding can write. The zero-width
# joiners stay: Persian and emoji need them.
_UNSAFE = re.compile(
    "[\x00-\x1f\x7f-\x9f\u061c\u200b\u200e\u200f\u2028-\u202e\u2060-\u2069\ufeff\ud800-\udfff]"
)


def printable(text: object) -> str:
    """Returns `text` with the characters that a terminal would act on spelled as escapes."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def quoted(text: object, limit: int = 60) -> str:
    """Returns `text` printable and in quotes, cut short after `limit` characters."""
    text = str(text)
    return f"'{printable(text[:limit])}{'...' if len(text) > limit else ''}'"


def nearest(name: str, choices: Iterable[str]) -> str:
    """Returns " Did you mean ...?" naming the choice closest to `name`, or "" if none is close."""
    folded = {choice.casefold(): choice for choice in choices}
    name = name.casefold().strip()
    # A header often ends in a unit that people leave off, and that counts against similarity.
    close = (
        difflib.get_close_matches(name, folded, n=1, cutoff=0.8)
        or sorted((choice for choice in folded if name and choice.startswith(name)), key=len)
        or difflib.get_close_matches(name, folded, n=1)
        or sorted((choice for choice in folded if len(name) > 2 and name in choice), key=len)
    )
    return f" Did you mean {quoted(folded[close[0]], limit=200)}?" if close else ""


def listed(names: Iterable[str], most: int = 4) -> str:
    """Each name once, and only the first few."""
    names = list(dict.fromkeys(names))
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)
