"""ENTSO-E's documents (IEC 62325), whose points have a position in a period in place of a time."""

import datetime as dt
import json
import re
from typing import Any

from hppjax.core.errors import InputError
from hppjax.readers.tables.limits import check_points
from hppjax.readers.tables.table import NoTableError

_RESOLUTION = re.compile(r"PT([1-9]\d{0,3})([SMH])")
_SECONDS = {"S": 1, "M": 60, "H": 3600}
_UNITS = {"MAW": "MW", "MWH": "MWh", "KWT": "kW", "KWH": "kWh"}
_HOLDS_ITS_VALUE = "A03"  # a curve whose points are left out until the value changes


def with_timed_points(document: dict[str, Any]) -> dict[str, Any]:
    """Each period of each series becomes a record of its own. Other documents stay as they are."""
    roots = [
        root for name in document if name.endswith("Document") for root in _all(document, name)
    ]
    series = [own for root in roots for own in _all(root, "TimeSeries")]
    periods: dict[str, tuple[dict, dict]] = {}
    for own in series:
        # Its number differs from one reply to the next, and the same period may be sent twice.
        about = {k: v for k, v in own.items() if k != "mRID" and not k.endswith("Period")}
        for period in (p for name in own if name.endswith("Period") for p in _all(own, name)):
            periods[json.dumps([about, period])] = about, period
    if not any(_all(period, "Point") for _, period in periods.values()):
        for reason in (reason for root in roots for reason in _all(root, "Reason")):
            raise NoTableError(
                f"This reply holds no data, and says: {str(reason.get('text'))[:300]}"
            )
        return document
    spans = [_span(period) for _, period in periods.values()]
    check_points(sum(count for *_, count in spans))
    records = [
        about | {"resolution": period["resolution"], "Point": _points(about, period, *span)}
        for (about, period), span in zip(periods.values(), spans, strict=True)
    ]
    return {"TimeSeries": records}


def _all(parent: dict[str, Any], tag: str) -> list[dict[str, Any]]:
    found = parent.get(tag)
    return [own for own in (found if isinstance(found, list) else [found]) if isinstance(own, dict)]


def _span(period: dict[str, Any]) -> tuple[dt.datetime, dt.timedelta, int]:
    """Its start, its step, and how many it has."""
    resolution = _RESOLUTION.fullmatch(given := str(period.get("resolution")))
    if resolution is None:
        raise InputError(
            f"A period's resolution is {given[:20]!r}, but must be of minutes or hours, like "
            "PT15M. Download a finer series."
        )
    step = dt.timedelta(seconds=int(resolution[1]) * _SECONDS[resolution[2]])
    try:
        (interval,) = _all(period, "timeInterval")
        start, end = (dt.datetime.fromisoformat(interval[name]) for name in ("start", "end"))
        count = (end - start) // step
    except (KeyError, TypeError, ValueError):
        count = 0
    if count < 1:
        raise InputError(
            "A period has no timeInterval with a start and a later end, like 2025-01-01T23:00Z. "
            "Download it again."
        )
    return start, step, count


def _points(
    about: dict[str, Any],
    period: dict[str, Any],
    start: dt.datetime,
    step: dt.timedelta,
    count: int,
) -> list[dict[str, Any]]:
    by_position: dict[int, list[dict[str, Any]]] = {}
    for point in _all(period, "Point"):
        text = str(point.get("position"))
        if not (re.fullmatch("[0-9]{1,9}", text) and 1 <= int(text) <= count):
            raise InputError(
                f"The period from {start:%Y-%m-%d %H:%M} has {count:,} steps, but a point at "
                f"position {text[:20]!r}. Download it again."
            )
        values = {_with_unit(k, about): v for k, v in point.items() if k != "position"}
        by_position.setdefault(int(text), []).append(values)
    points, held = [], dict[str, dict[str, Any]]()
    for position in range(1, count + 1):
        given = by_position.get(position, [])
        if about.get("curveType") == _HOLDS_ITS_VALUE:
            new = {_category(values): values for values in given}
            given, held = given + [v for k, v in held.items() if k not in new], held | new
        times = (start + step * (position + shift) for shift in (-1, 0))
        when = dict(zip(("start", "end"), (time.isoformat() for time in times), strict=True))
        points += [when | values for values in given]
        check_points(len(points))
    return points


def _category(values: dict[str, Any]) -> str:
    """One period may hold the prices of both a surplus and a shortage."""
    return str([value for name, value in values.items() if name.endswith(".category")])


def _with_unit(name: str, about: dict[str, Any]) -> str:
    def unit(kind: str) -> str:
        code = next((str(v) for k, v in about.items() if re.match(f"{kind}.*_Unit", k)), "")
        return _UNITS.get(code, code)

    if name.endswith(".amount") and unit("currency"):
        return f"{name} ({'/'.join(filter(None, (unit('currency'), unit('price'))))})"
    return f"{name} ({unit('quantity')})" if name == "quantity" and unit("quantity") else name
