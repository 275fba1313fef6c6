"""What each operator's layout implies but does not say. All else is read from the file."""

import dataclasses
import re

from hppjax.readers.tables.table import Table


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
    Layout(
        "Elexon",
        "settlementdate",
        ("settlementperiod",),
        zone="Europe/London",
        date_order="day-first",
        period_minutes=30,
        currency="GBP",
    ),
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
