"""Finding the encoding of a text file."""

import codecs
import contextlib
import io
import re
from typing import IO

from grr_jax._tables.reading.options import ReadError, flag

_MARKS = {  # UTF-32's little-endian mark begins with UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# A code page, a stricter relative that the text must also fit, and what its words look like.
_SCRIPTS = (
    ("cp1251", "cp1251", "[А-ЯЁЄІЇ]+|[А-ЯЁЄІЇ]?[а-яёєії]+[А-Я]?[а-я]?"),
    ("cp949", "euc_kr", "[가-힣]+"),
    ("gbk", "gb2312", "[一-鿿]+"),
    ("cp932", "cp932", "[々ぁ-ヿ一-鿿]+"),
)
_BLOCK = 1 << 22


def peek(file: IO[bytes], size: int = 16) -> bytes:
    """Returns the first bytes of `file`, and rewinds it."""
    file.seek(0)
    start = file.read(size)
    file.seek(0)
    return start


def find_encoding(file: IO[bytes], given: str | None, notes: list[str]) -> str:
    """Returns the codec for `file`. Whatever had to be assumed goes in `notes`."""
    start = peek(file, 1 << 16)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if given is not None:
        try:
            io.TextIOWrapper(io.BytesIO(), given)
        except (LookupError, ValueError):
            raise ReadError(
                f"{flag('encoding', given)} is not known. Usual ones are utf-8, utf-16 and cp1252."
            ) from None
        if codecs.lookup(given).name != "utf-16":  # Python's needs a mark to find the byte order.
            return given
    encoding = marked or _unmarked_utf16(start) or ("utf-16-le" if given else None)
    text = start.decode(encoding or "latin-1", "replace")
    controls = len(re.findall(r"[\x00\x02-\x08\x0e-\x19]", text))
    if controls > max(2, len(text) // 50):
        raise ReadError("The file holds binary data, not a CSV, TSV, Excel or Parquet table.")
    return encoding or _utf8_or_code_page(file, notes)


def undecodable(file: IO[bytes], encoding: str) -> ReadError:
    """Returns the error that names the first line of `file` that is not in `encoding`."""
    file.seek(0)
    lines = io.TextIOWrapper(file, encoding, errors="replace")
    place = "The file"
    with contextlib.suppress(UnicodeError):
        place = next((f"Line {n}" for n, line in enumerate(lines, 1) if "\ufffd" in line), place)
    lines.detach()
    return ReadError(
        f"{place} is not valid {encoding} text. Name the file's encoding with --encoding (such as "
        "cp1250, cp1252 or cp1253), or, if it mixes encodings, retype that line."
    )


def _unmarked_utf16(start: bytes) -> str | None:
    # Digits and delimiters have a zero high byte, which falls on one side only.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _utf8_or_code_page(file: IO[bytes], notes: list[str]) -> str:
    seen_utf8 = False
    while block := file.read(_BLOCK) + file.readline(_BLOCK):
        if block.isascii():
            continue
        text = block.decode("utf-8", "surrogateescape")
        invalid = len(re.findall("[\udc80-\udcff]", text))
        if not invalid:
            seen_utf8 = True
            continue
        if seen_utf8 or len(re.findall("[^\x00-\x7f]", text)) >= 2 * invalid:
            raise undecodable(file, "utf-8")
        if (encoding := _code_page(block)) is None:
            raise undecodable(file, "utf-8")
        notes.append(
            f"The file is not UTF-8, so it was read as {encoding}. If letters look wrong, name "
            "its encoding with --encoding."
        )
        return encoding
    return "utf-8"


def _code_page(block: bytes) -> str | None:
    # In Latin scripts accents are scattered among ASCII letters; other scripts come in runs.
    runs = re.findall(rb"[\x80-\xff]+", block)
    scattered = sum(len(run) for run in runs if len(run) < 3) > 0.8 * sum(map(len, runs))
    if scattered and not re.search(rb"[\x81\x8f\x90]", block):
        return "cp1250" if re.search(rb"[\x8d\x9d]|[a-z][\xb3\xb9][a-z]", block) else "cp1252"
    for encoding, strict, pattern in _SCRIPTS:
        with contextlib.suppress(UnicodeDecodeError):
            words = re.findall(r"[^\W\x00-\x7f]+", block.decode(strict))
            if sum(bool(re.fullmatch(pattern, word)) for word in words) > 0.9 * len(words):
                return encoding
    return "cp1252" if scattered or max(map(len, runs)) < 4 else None
