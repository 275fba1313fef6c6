"""What each operator's layout implies but does not say. All else is read from the file."""

import dataclasses
import re
from typing import Any

from hppjax.readers.tables.spellings import is_number
from hppjax.readers.tables.table import Table, with_labels


@dataclasses.dataclass(frozen=True)
class Layout:
    """Patterns match a column's key: its name in lower case, without spaces or punctuation."""

    operator: str = ""
    time: str = ""  # its column of dates; the facts about time hold for that column alone
    signs: tuple[str, ...] = ()  # other columns that it must have
    title: str = ""  # what it must have above the header
    zone: str | None = None
    date_order: str | None = None
    ends_below_minutes: float = 0  # steps shorter than this are stamped at their end
    period_minutes: int | None = None  # of numbered periods in a day, or intervals in an hour
    repeat_flag: str = ""  # the column that marks the second pass of the autumn hour
    decimal: str | None = None
    currency: str = ""  # what its dollar sign, or a price without a sign, stands for
    power_unit: str = ""
    power_column: str = ".*"  # those that have that unit
    stamps_a_scan: bool = False  # hourly rows have the minute of a satellite's scan
    names: tuple[str, ...] = ()  # of its columns, if it has no header
    has_heights: bool = False  # the header's last row is of numbers: each column's height


_NORDIC_AREA = r"sys|(dk|se|no)\d?(up|down)?|fi|ee|lv|lt|oslo|krsand|bergen|molde|trheim"
_NORD_POOL = Layout("Nord Pool", zone="Europe/Oslo", date_order="day-first")
_NYISO = Layout(
    "NYISO", "(rtdend)?timestamp|easterndatehour", zone="America/New_York", date_order="month-first"
)
_ERCOT = Layout(
    "ERCOT",
    zone="America/Chicago",
    date_order="month-first",
    period_minutes=15,
    repeat_flag="repeatedhourflag|dstflag",
    currency="USD",
)
_SMARD = Layout("SMARD", zone="Europe/Berlin", date_order="day-first", currency="EUR")
_NINJA = Layout("renewables.ninja", "time|utc", zone="UTC")
_ELEXON = Layout(
    "Elexon",
    "settlementdate",
    ("settlementperiod",),
    zone="Europe/London",
    date_order="day-first",
    period_minutes=30,
    currency="GBP",
)
_METERED: dict[str, Any] = {"power_unit": "MWh", "power_column": "quantity"}
_OMIE = Layout("OMIE", zone="Europe/Madrid", date_order="day-first", currency="EUR")
_like = dataclasses.replace

# The first that fits counts.
LAYOUTS = (
    Layout("ENTSO-E", "mtu|imbalancesettlementperiod.*|isp|timecetcest", date_order="day-first"),
    Layout("ENTSO-E", "datetime", ("resolutioncode", "(area)?mapcode|areatypecode"), zone="UTC"),
    Layout("Energinet", r"(hour|minutes\d+|time)utc", (r"pricearea|(hour|minutes\d+|time)dk",)),
    Layout("Energinet", r"(hour|minutes\d+|time)dk", zone="Europe/Copenhagen"),
    _like(_NORD_POOL, time=r"column\d|unnamed0", signs=("hours", _NORDIC_AREA)),
    _like(_NORD_POOL, time=r"column\d", signs=("hours",), title="data was last updated"),
    _like(_NORD_POOL, time="deliverystartcet"),
    Layout("Elexon", "starttime", ("settlementdate", "settlementperiod"), zone="UTC"),
    _like(_ELEXON, signs=("settlementperiod", "halfhourendtime"), **_METERED),
    Layout("Elexon", "halfhourendtime", zone="UTC", **_METERED),
    _ELEXON,
    _like(_NYISO, signs=(r"(dam|rtd)?(zonal|gen)?lbmp.*",), ends_below_minutes=60, currency="USD"),
    _like(_NYISO, signs=("fuelcategory",), ends_below_minutes=60),
    _like(_NYISO, signs=(".*ptid",)),
    _like(_NYISO, signs=("timezone", "zonename")),
    _like(
        _ERCOT,
        time="deliverydate|operday",
        signs=("hourending|deliveryhour", "settlementpoint.*|repeatedhourflag|dstflag"),
    ),
    _like(_ERCOT, time="(time)?hourending", signs=("ercot.*",)),
    _like(_ERCOT, time="scedtimestamp"),
    Layout(
        "AEMO",
        "settlementdate|intervaldatetime",
        ("regionid|duid|rrp|totaldemand",),
        zone="+10:00",
        date_order="day-first",
        ends_below_minutes=float("inf"),
        currency="AUD",
    ),
    _like(_SMARD, time="datum(von)?", signs=(".*aufl.{0,2}sungen",), decimal=","),
    _like(_SMARD, time="(start)?date", signs=(".*(original|calculated)resolutions",), decimal="."),
    _like(
        _SMARD,
        time="datum",
        signs=("anfang|uhrzeit", "(deutschlandluxemburg€|windoffshore)mwh"),
        decimal=",",
    ),
    _like(
        _SMARD,
        time="date",
        signs=("timeofday", "(germanyluxembourg€|windoffshore)mwh"),
        decimal=".",
    ),
    Layout("Elia", "datetime", ("resolutioncode",), currency="EUR"),
    Layout(
        "Elia", "datetime", ("monitoredcapacity",), zone="Europe/Brussels", date_order="day-first"
    ),
    Layout("Open Power System Data", "utctimestamp", ("cetcesttimestamp",)),
    _like(_NINJA, signs=("localtime", "electricity"), power_unit="kW"),
    _like(_NINJA, title=r"renewables\.ninja"),
    Layout("regelleistung.net", "datefrom", ("dateto", "product(name)?"), zone="Europe/Berlin"),
    _like(_OMIE, time="date", title="^omie"),
    _like(
        _OMIE,
        time="day|column3",
        title="^marginalpd?i?bc",
        names=("Year", "Month", "Day", "Period", "Portugal (EUR/MWh)", "Spain (EUR/MWh)"),
    ),
    Layout(
        "PVGIS",
        "time(utc)?",
        ("t2m", "ws10m"),
        zone="UTC",
        power_unit="W",
        power_column="p",
        stamps_a_scan=True,
    ),
    Layout("SAM", "speed", ("direction", "pressure", "temperature", "ms"), has_heights=True),
)


def layout_of(table: Table) -> Layout:
    """The layout that the table's names fit, or one that implies nothing."""
    keys = {key for column in table.columns for key in column.keys}
    for layout in LAYOUTS:
        patterns = map(re.compile, (layout.time, *layout.signs))
        if all(any(map(pattern.fullmatch, keys)) for pattern in patterns) and re.search(
            layout.title, table.title, re.IGNORECASE
        ):
            return layout
    return Layout()


def with_its_header(table: Table) -> Table:
    """With the names that a layout has in place of a header, or in its first row."""
    layout, labels = layout_of(table), [column.labels for column in table.columns]
    if len(layout.names) == len(labels) and not any(labels):
        return with_labels(table, [(name,) for name in layout.names])
    if not (layout.has_heights and len(table)):
        return table
    heights = [table.text(column)[0] for column in table.columns]
    given = list(filter(None, heights))
    if not all(map(is_number, given)) or 2 * len(set(given)) > len(given) + 1:
        return table  # several columns share each height, and no two would share a measurement
    labels = [(*own, f"{h} m") if h else own for own, h in zip(labels, heights, strict=True)]
    table = with_labels(table, labels)
    return dataclasses.replace(table, cells=table.cells[1:])
