"""Random series, written by plain Python in random layouts and clocks, come back exactly."""

import csv
import datetime as dt
import io
import json
import random
import zoneinfo

import pytest

from tests.series_files import rows_read, workbook, zipped

ZONES = ["Europe/Oslo", "Europe/London", "America/Chicago", "Australia/Adelaide", "Asia/Kolkata"]
DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%b-%Y", "%B %d, %Y"]
CLOCKS = ["%H:%M", "%H:%M:%S", "%H.%M", "%I:%M %p"]
DAY = dt.timedelta(days=1)


def midnights(zone, rng, change):
    """Local days around a clock change, one of them after the 12th to tell the dates' order."""
    days = [dt.datetime(rng.randint(2010, 2035), 1, 1, tzinfo=zone)]
    days += [days[0] + i * DAY for i in range(1, 364)]
    changes = [day for day in days if day.utcoffset() != (day + DAY).utcoffset()] or days[20:22]
    first, last = changes[change] - DAY, changes[change] + DAY
    while max(first.day, last.day) <= 12:
        last += DAY
    return first.astimezone(dt.UTC), (last + DAY).astimezone(dt.UTC)


def time_layout(rng, zone, step):
    """The time columns' names, their cells for an interval that starts at `t`, and the options."""
    date, clock = rng.choice(DATES), rng.choice(CLOCKS)
    full, local = f"{date} {clock}", {"timezone": zone.key}

    def at(t, spelling):
        return t.astimezone(zone).strftime(spelling)

    def period(t):
        midnight = dt.datetime.combine(t.astimezone(zone).date(), dt.time(), zone)
        return str((t - midnight.astimezone(dt.UTC)) // step + 1)

    def hour_ending(t):
        wall = t.astimezone(zone).replace(tzinfo=None)
        minutes = (wall - wall.replace(hour=0, minute=0) + step) // dt.timedelta(minutes=1)
        return f"{minutes // 60:02}:{minutes % 60:02}"

    return rng.choice(
        [
            (["Time"], lambda t: [at(t, full)], local),
            (["Time"], lambda t: [at(t, f"{date} %H:%M%z")], {}),
            (["Time"], lambda t: [at(t + step, full)], local | {"stamps": "end"}),
            (["Interval End"], lambda t: [at(t + step, full)], local),
            ([f"Time ({zone.key})"], lambda t: [at(t, full)], {}),
            (["Local", "TimeUTC"], lambda t: [at(t, full), t.strftime(full)], {}),
            (["MTU"], lambda t: [f"{at(t, full)} - {at(t + step, full)}"], local),
            (["From", "To"], lambda t: [at(t, full), at(t + step, full)], local),
            (["Date", "Time"], lambda t: [at(t, date), at(t, clock)], local),
            (["Date", "Hour Ending"], lambda t: [at(t, date), hour_ending(t)], local),
            (["Date", "Period"], lambda t: [at(t, date), period(t)], local),
            (["Timestamp"], lambda t: [str(int(t.timestamp()))], {}),
        ]
    )


def as_file(rng, header, rows):
    title = rng.choice([[], [["Synthetic prices"], []], [["Exported", "2036-01-01"]]])
    kind = rng.choice(["csv", "csv", "csv", "zip", "json", "html", "xlsx"])
    separator, quoting = rng.choice(",;\t|"), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252", "mac_roman"])

    def text(rows):
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=separator, quoting=quoting).writerows([*title, header, *rows])
        return buffer.getvalue().encode(encoding)

    if kind == "json":
        return json.dumps([dict(zip(header, row, strict=True)) for row in rows]).encode()
    if kind == "xlsx":
        return workbook({"A": [*title, header, *rows]})
    if kind == "html":
        cells = ("".join(f"<td>{cell}</td>" for cell in row) for row in [*title, header, *rows])
        return f"<table><tr>{'</tr><tr>'.join(cells)}</tr></table>".encode(encoding)
    return text(rows) if kind == "csv" else zipped({"a": text(rows[:12]), "b": text(rows[12:])})


@pytest.mark.parametrize("change", [0, 1], ids=["first change", "second change"])
@pytest.mark.parametrize("seed", range(60))
def test_a_random_series_in_a_random_layout(tmp_path, seed, change):
    rng = random.Random(2 * seed + change)
    zone, step = (
        zoneinfo.ZoneInfo(rng.choice(ZONES)),
        dt.timedelta(minutes=rng.choice([15, 30, 60])),
    )
    start, stop = midnights(zone, rng, change)
    series = [
        (start + i * step, None if rng.random() < 0.05 else rng.randint(-50_000, 400_000) / 100)
        for i in range((stop - start) // step)
    ]
    names, time_cells, options = time_layout(rng, zone, step)
    marks = str.maketrans(
        dict(zip(",.", rng.choice([",.", ".,", " ,", ("", "."), ("", ",")]), strict=True))
    )
    missing, areas = rng.choice(["", "-", "n/e", "N/A"]), rng.choice([["Ø"], ["Ø", "West"]])
    rows = [
        [
            *time_cells(time),
            area,
            missing if value is None else f"{value + i:,.2f}".translate(marks),
        ]
        for time, value in series[:: rng.choice([1, -1])]
        for i, area in enumerate(areas)
    ]
    header = [rng.choice([str, str.upper])(name) if "/" not in name else name for name in names]
    header += ["Area", "Pris (£/MWh)"]
    order = rng.sample(range(len(header)), len(header))
    header, *rows = ([row[i] for i in order] for row in (header, *rows))
    content = as_file(rng, header, rows)
    assert rows_read(tmp_path / "a", content, "Pris (£/MWh)", {"Area": "Ø"}, **options) == series
