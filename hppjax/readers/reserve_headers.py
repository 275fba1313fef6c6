"""Which columns of a table are named like a reserve's series."""

import re
from collections.abc import Collection, Sequence

from hppjax.data.reserve_series import product_of
from hppjax.readers.tables.spellings import key_of, tidy
from hppjax.readers.tables.table import Column

# As in "(EUR/MW)/h", "EUR/MW", "per block", or the "#2" of a repeated name.
_UNIT = re.compile(r"\s*[(\[#].*|\s+\S*/.*|[\s_]per[\s_].*", re.IGNORECASE)


def reserve_columns(
    columns: Sequence[Column], wanted: Collection[str] | None = None
) -> dict[str, list[Column]]:
    """By series: the `wanted` ones, or any. A name that is spelt exactly has no rivals."""
    by_key = {key_of(name): name for name in wanted or ()}
    found: dict[str, list[Column]] = {}
    for column in columns:
        # A second row of the header may hold any unit.
        headers = [_UNIT.sub("", tidy(text)) for text in (column.name, *column.labels[:1])]
        names = (
            _in_snake_case(h) if wanted is None else by_key.get(key_of(h), "") for h in headers
        )
        if name := next(filter(product_of, names), None):
            found.setdefault(name, []).append(column)
    return {name: [c for c in own if c.name == name] or own for name, own in found.items()}


def _in_snake_case(header: str) -> str:
    if header.isalnum():
        header = re.sub(r"(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", header)
    return re.sub(r"[\s_.-]+", "_", header).lower()
