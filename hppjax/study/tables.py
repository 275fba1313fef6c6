"""Checks that the tables of a study share."""

import dataclasses
from collections.abc import Collection
from typing import Any

from hppjax.core.errors import InputError, unknown

Table = dict[str, Any]
NOT_IN_STUDIES = ("history", "training", "settlement_rule", "zone", "project")
_LIST_KEYS = ("column", "file", "power_curve", "probabilities")


def check_keys(
    table: object,
    known: Collection[str],
    required: Collection[str] = (),
    what: str = "key",
    lists: Collection[str] = _LIST_KEYS,
) -> Table:
    if not isinstance(table, dict):
        raise InputError("This must be one table of keys, under a header in single brackets.")
    for key, value in table.items():
        if key not in known:
            raise unknown(what, key, known)
        if what == "key" and key not in lists and isinstance(value, list):
            raise InputError(f"{key} is a list, but a study takes one value for it.")
    for key in required:
        if key not in table:
            raise InputError(f"The {what} {key!r} is missing. Add it.")
    return dict(table)


def arguments_of(cls: type, table: object, *, also: Collection[str] = ()) -> Table:
    """The table, checked against the fields of `cls`. Histories come from [data]."""
    fields = [field for field in dataclasses.fields(cls) if field.name not in NOT_IN_STUDIES]
    required = [f.name for f in fields if f.default is f.default_factory is dataclasses.MISSING]
    return check_keys(table, [*also, *(field.name for field in fields)], required)
