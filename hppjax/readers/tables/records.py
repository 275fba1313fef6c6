"""JSON: one document, or one record to a line."""

import json
import re
from typing import Any

from hppjax.core.errors import InputError
from hppjax.readers.tables.limits import check_shape

_SIGN = re.compile(rb'\s*(?:\{\s*["}]|\[\s*[\[{\]])')


def is_json(text: bytes) -> bool:
    return _SIGN.match(text) is not None


def read_json(text: bytes) -> Any:
    check_shape(text.count(b"{") + text.count(b"["), 1, text.count(b","))
    try:
        return _parse(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"Not valid JSON: {error}. Check that the download is whole.") from None


def _parse(text: bytes) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
    return json.loads(b"[%b]" % b",\n".join(line for line in text.splitlines() if line.strip()))
