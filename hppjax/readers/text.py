"""A user's text, however it was saved."""

import codecs
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from hppjax.core.errors import InputError, check_type, located

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN_PAGES = ("cp1252", "mac_roman")
_OTHER_PAGES = ("cp1250", "cp1257", "cp1251", "cp1253", "cp1254", "cp850", "cp932", "gbk")
# A table has too few words for a statistical detector. These are what its names and numbers hold.
_USUAL_CHARACTERS = "\N{NO-BREAK SPACE}\N{EN DASH}£€°æøåäöüßéèÆØÅÄÖÜ"
_SAMPLE_BYTES = 1 << 20


class NotTextError(InputError):
    """The bytes are of some binary format."""


def as_path(path: str | os.PathLike[str]) -> Path:
    check_type("path", path, str | os.PathLike, "the path of a file")
    return Path(os.path.expanduser(path))  # noqa: PTH111 - pathlib's raises for an unknown user


def as_paths(file: Any) -> tuple[Path, ...]:
    """Of one path, or a list of them."""
    if not isinstance(file, list | tuple):
        return (as_path(file),)
    if not file:
        raise InputError("The list of paths is empty. Name at least one file.")
    return tuple(map(as_path, file))


def cannot_read(path: Path, error: Exception) -> InputError:
    cause = getattr(error, "strerror", None) or error
    return InputError(f"Cannot read {path}: {cause}. Check the path.")


def read_unicode(path: Path) -> str:
    """The file's text. No code page is guessed, since that could garble names."""
    try:
        raw = path.read_bytes()
    except (OSError, ValueError) as error:
        raise cannot_read(path, error) from None
    with located(str(path)):
        return as_utf8(raw, expected_words=None).decode()


def as_utf8(raw: bytes, expected_words: Iterable[str] | None) -> bytes:
    """`raw` in UTF-8, with Unix line ends and no byte-order mark.

    Text that is not Unicode is refused if `expected_words` is None. Otherwise its code page is the
    one that spells such a word, or else the likeliest western one.
    """
    if encoding := _wide_encoding(raw):
        raw = raw.decode(encoding, errors="replace").encode()
    raw = raw.removeprefix(codecs.BOM_UTF8)
    if b"\0" in raw:
        raise NotTextError("This is not a text file, or it is damaged. Save it as UTF-8 text.")
    try:
        if not raw.isascii():
            raw.decode()
    except UnicodeDecodeError as error:
        if expected_words is None:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"line {line}: not UTF-8 text. Save it as UTF-8.") from None
        raw = raw.decode(_code_page(raw[:_SAMPLE_BYTES], expected_words), "replace").encode()
    return raw.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in raw else raw


def _wide_encoding(raw: bytes) -> str | None:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = (raw[half:400:2].count(0) for half in (0, 1))
    if max(even, odd) > 20 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return None


def _code_page(sample: bytes, expected_words: Iterable[str]) -> str:
    words = [word.casefold() for word in expected_words if not word.isascii()]

    def fit(page: str) -> tuple[int, int]:
        text = sample.decode(page, "replace")
        usual = sum(map(text.count, _USUAL_CHARACTERS)) if page in _WESTERN_PAGES else 0
        return sum(word in text.casefold() for word in words), usual

    return max((*_WESTERN_PAGES, *_OTHER_PAGES) if words else _WESTERN_PAGES, key=fit)
