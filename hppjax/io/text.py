"""Reading a user's text file, however it was saved."""

import codecs
import os
from pathlib import Path

from hppjax.errors import InputError, check_type

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def as_path(path: str | os.PathLike[str]) -> Path:
    check_type("path", path, str | os.PathLike, "the path of a file")
    return Path(path).expanduser()


def read_text(path: Path, *, may_guess: bool = True) -> str:
    """The file's text, with Unix line ends and no byte-order mark.

    Text that is not Unicode is read as Windows-1252 if `may_guess`. That is safe for a table of
    numbers, but would garble names.
    """
    try:
        raw = path.read_bytes()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"Cannot read {path}: {cause}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if not may_guess:
            line = raw.count(b"\n", 0, error.start) + 1
            raise InputError(f"{path}, line {line}: not UTF-8 text. Save it as UTF-8.") from None
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n")
