"""Anyone's own spreadsheet: what is read, and what is refused with the option that settles it."""

import datetime as dt
import logging

import pytest
from typer.testing import CliRunner

import hppjax as hpp
from hppjax.cli.app import app
from tests.series_files import rows_read, steps, workbook, write

UTC = {"timezone": "UTC"}
OSLO = {"timezone": "Europe/Oslo"}


def two(first, second, header="time;price"):
    return f"{header}\n{first};1\n{second};2"


def prices(*cells):
    rows = (f"2030-01-13T{hour:02}:00Z;{cell}" for hour, cell in enumerate(cells))
    return "\n".join(["time;price", *rows])


# Each holds 1 and 2 in the first two hours of 13 January 2030, UTC.
TIMES = [
    (two("13/1/30 0:00", "13/1/30 1:00"), UTC | {"date_order": "day-first"}),
    (two("01/13/2030 00.00", "1/13/2030 1:00"), UTC),
    (two("13-Jan-2030", "13-JAN-2030 01:00:00"), UTC),
    (two("13. Januar 2030 1 Uhr", "13. Januar 2030 2 Uhr"), {"timezone": "+01:00"}),
    (two("Sun, 13 Jan 2030 00:00:00 GMT", "Sun, 13 Jan 2030 01:00:00 GMT"), {}),
    (two("2030-01-12 7:00 p.m. EST", "2030-01-12 8:00 p.m. EST"), {}),
    (two("2030-01-12T20:00-04:00", "2030-01-12T21:00-04:00"), {}),
    (two("2030-01-13 00:00-01:00", "2030-01-13 01:00-02:00"), UTC),
    (two("2030-01-13T00:00Z/2030-01-13T01:00Z", "2030-01-13T01:00Z/2030-01-13T02:00Z"), {}),
    (two("2030-01-12 23:59:59.999", "2030-01-13 01:00:00.001"), UTC),
    (two("2030-01-13 05:30", "2030-01-13 06:30", "time (UTC+5:30);price"), {}),
    (two("2030-01-13 01:00", "2030-01-13 02:00", "Time zone: Europe/Oslo\ntime;price"), {}),
    (two("2030-01-13 01:00", "2030-01-13 02:00", "Period ending;price"), UTC),
    (two("2030-01-13 01:00", "2030-01-13 02:00"), UTC | {"stamps": "end"}),
    (two("2030-01-12 23:00", "2030-01-12 24:00"), {"timezone": "UTC-2"}),
    (two("2030-01-13;0", "2030-01-13;1", "date;hour;price"), UTC),
    (two("2030-01-12;23", "2030-01-12;24", "date;hour;price"), {"timezone": "-02:00"}),
    (two("2030-01-13;01:00;00:00", "2030-01-13;02:00;01:00", "day;to;from;price"), UTC),
    (two("2030;1;13;0", "2030;1;13;1", "Year;Month;Day;Hour;price"), UTC),
    (
        two("2030-01-13;1.0", "2030-01-13;2.0", "date;Óra;price"),
        UTC | {"time_column": "Óra", "stamps": "end"},
    ),
    (two("2030-01-13;0100", "2030-01-13;200", "date;Interval Ending;price"), UTC),
    (two("2030-01-13;12:00;AM", "2030-01-13;1:00;AM", "date;time;AM/PM;price"), UTC),
    (two("2030-01-12;23:00", "2030-01-12;00:00", "date;time;price"), {"timezone": "-02:00"}),
    (two("2030-01-13 1:00;Europe/Oslo", "2030-01-13 2:00;Europe/Oslo", "t;Timezone;price"), {}),
    (two("2030-01-13 02:00", "2030-01-13 03:00", "Time (UTC + 2);price"), {}),
    (
        two("2030-01-13 08:00", "2030-01-13 09:00", "Time (CST);price"),
        {"timezone": "Asia/Shanghai"},
    ),
    (two(*(f"2030-01-13 {h}:00;2030-01-13 {h}:00" for h in (1, 2)), "Hour-Ending;Date;x"), UTC),
    (two("203001130000", "203001130100"), UTC),
    (two("20300113T000000Z", "20300113T010000Z"), {}),
    (two("1894492800", "1894496400", "Exported;2031-01-01\ntime;price"), {}),
    (two("1894492800000", "1894496400000", "t;price"), {"time_column": "t"}),
    (two("47496", "47496,04167"), UTC),
    (
        two("2030-01-01 09:12;2030-01-13", "2030-01-01 09:13;2030-01-13 1:00", "Created;t;price"),
        UTC,
    ),
    (two("2030-01-13 00:00", "2030-01-13 01:00") + "\nTotal;3\nMade on 2030-02-01", UTC),
    (two("2030-01-13 00:00", "time;price\n2030-01-13 01:00"), UTC),
]


@pytest.mark.parametrize(("text", "options"), TIMES, ids=[t.split("\n")[1] for t, _ in TIMES])
def test_spellings_of_time(tmp_path, text, options):
    assert rows_read(tmp_path / "a", text, **options) == steps("2030-01-13", 60, [1, 2])


NUMBERS = [
    (["1.022,27", "-3,5", "1.000"], {}, [1022.27, -3.5, 1000]),
    (["1,022.27", "1,000,000", ".5"], {}, [1022.27, 1e6, 0.5]),
    (["1 022,27", "1\u202f000", "1'000", "1,5E3"], {}, [1022.27, 1000, 1000, 1500]),
    (["\u22121.5", "(2.5)", "3.5-", "€ 4", "-$5", "\uff16"], {}, [-1.5, -2.5, -3.5, 4, -5, 6]),
    (["-", "n/e", "N/A", "", "NaN", "#N/A", "1"], {}, [*[None] * 6, 1]),
    (["1.234", "0.234"], {}, [1.234, 0.234]),
    (["1.234", "987"], {"decimal": ","}, [1234, 987]),
    (["1.234", "987"], {"decimal": "."}, [1.234, 987]),
]


@pytest.mark.parametrize(("cells", "options", "values"), NUMBERS, ids=[n[0][0] for n in NUMBERS])
def test_spellings_of_numbers(tmp_path, cells, options, values):
    assert rows_read(tmp_path / "a", prices(*cells), **options) == steps("2030-01-13", 60, values)


def test_another_column_tells_the_decimal_mark(tmp_path):
    text = prices("1.234;0,5", "987;1").replace("price", "price;share")
    assert rows_read(tmp_path / "a", text, "price") == steps("2030-01-13", 60, [1234, 987])


def test_hours_numbered_through_a_clock_change(tmp_path):
    for day, first_utc, count in (("03-31", "03-30 23:00", 23), ("10-27", "10-26 22:00", 25)):
        rows = [f"2030-{day},{hour},{hour}" for hour in range(1, count + 1)]
        text = "\n".join(["date,hour ending,price", *rows])
        expected = steps(f"2030-{first_utc}", 60, range(1, count + 1))
        assert rows_read(tmp_path / "a", text, **OSLO) == expected


def test_days_that_a_spreadsheet_swapped_are_put_back(tmp_path, caplog):
    days = [dt.date(2030, 3, 1) + dt.timedelta(days=i) for i in range(45)]
    cells = [dt.date(d.year, d.day, d.month) if d.day <= 12 else f"{d:%d/%m/%Y}" for d in days]
    rows = [[cell, dt.time(1), i] for i, cell in enumerate(cells)]
    with caplog.at_level(logging.INFO, "hppjax"):
        found = rows_read(tmp_path / "a", workbook({"A": [["date", "time", "x"], *rows]}), **UTC)
    assert found == steps("2030-03-01 01:00", 24 * 60, range(45))
    assert "Swapped day and month back" in caplog.text


def test_iso_dates_are_never_swapped(tmp_path):
    days = [f"2030-{month:02}-01" for month in range(1, 13)] + ["2030-12-31"]
    found = rows_read(tmp_path / "a", "time,x\n" + "".join(f"{day},1\n" for day in days), **UTC)
    assert [str(time.date()) for time, _ in found] == days


ZONES = "time;area;kind;price\n" + "".join(
    f"2030-01-13T0{hour}:00Z;{area};{kind};{hour}.5\n"
    for hour in (0, 1)
    for area in ("DK1", "DK2")
    for kind in ("up", "down")
)
REFUSALS = [
    (two("01/02/2030 0:00", "02/02/2030 0:00"), UTC, "1 February 2030 or 2 January.* date_order"),
    (two("30-01-13 0:00", "30-01-14 0:00"), UTC, "date_order to 'day-first' or 'year-first'"),
    (two("13/01/2030 0:00", "01/14/2030 0:00"), UTC, "may be|line 3: .* no day of the calendar"),
    (two("2030-01-13 0:00", "2030-02-30 0:00"), UTC, "line 3: .* no day of the calendar"),
    (two("2030-01-13 0:00", "2030-01-13 25:00"), UTC, "line 3: .* not a time"),
    (two("2030-01-13 0:00", "2030-01-1x"), UTC, "line 3: .* not a time"),
    (two("2030-01-13 0:00", "oops;5\n2030-01-13 2:00"), UTC, "line 3: time is 'oops'"),
    (two("oops", "2030-01-13 1:00"), UTC, "line 2: time is 'oops'"),
    (two("2030-01-13 0:00", ";5\n2030-01-13 2:00"), UTC, "line 3: time is ''"),
    (two("2030-01-13 0:00", "2030-01-13 1:00"), {}, "tells its time zone. Set timezone"),
    (two("2030-07-13 0:00 CET", "2030-07-13 1:00 CET"), {}, r"'Europe/Brussels' or '\+01:00'"),
    (two("2030-03-31 1:00", "2030-03-31 2:00"), OSLO, "line 3: .* does not exist in Europe/Oslo"),
    (two("2030-10-27 2:00", "2030-10-27 2:00"), UTC, "same time.* set timezone to the local one"),
    (two("2030-01-13;1", "2030-01-13;2", "date;hour;price"), UTC, "Set stamps to 'start' or"),
    (two("2030-01-13;1", "2030-01-13;2", "date;period;price"), UTC, "how long a period is"),
    (two("2030-01-13;48", "2030-01-13;49", "Settlement Date;Settlement Period;x"), {}, "day's end"),
    (two("2030-01-13 0:00;2030-01-12 9:00", "2030-01-13 1:00;", "a;b;x"), UTC, "Set time_column"),
    ("Dato;Tid;x\n13-01-2030;00.00;987\n13-01-2030;01.00;1.234", UTC, "line 3: .* Set decimal"),
    (two("2030-07-13 0:00", "2030-07-13 1:00", "t (UTC+1/+2);x"), {}, "no UTC offset"),
    (two("2030-07-13", "2030-07-14", "Time zone: (UTC+01:00) Berlin\nt;x"), {}, "Set timezone"),
    (two("2030-01-13 0:00 EST", "2030-01-13 1:00 EST"), OSLO, "times say EST.* Correct one"),
    (two("2030-01-13 0:00", "2030-07-13 0:00", "t (CET);x"), {}, "local time or one offset"),
    (two("2030-01-13;A", "2030-01-14;A", "Settlement Date;Region;x"), {}, "its time zone"),
    (two("2030-01-13;23:00;0:00", "2030-01-13;0:00;1:00", "d;UTC;local;x"), {}, "'UTC', 'local'"),
    ("HourUTC;PriceArea;;t;x\n2030-01-13;A;;2031-01-13;1", {}, "'HourUTC', 't'. Set time_column"),
    (
        "d;n;x\n" + "".join(f"2030-01-{13 + n // 24};{n % 24};1\n" for n in range(48)),
        UTC | {"column": "x"},
        "If 'n' numbers",
    ),
    (prices("1", "2") + "\ntime;price;note" + "\n2030-01-14T00:00Z;1;a" * 5, {}, "line 4: more"),
    (prices("1.234", "987"), {}, "may be 1.234 or 1234.* Set decimal"),
    (prices("1.5", "2.5", "3,5"), {}, "line 4: price is '3,5'"),
    (prices("1.5", "12.34.5"), {}, "line 3: price is '12.34.5'"),
    (prices("1.5", "#DIV/0!"), {}, "line 3: price is '#DIV/0!'"),
    (prices("1.5", "2 5"), {}, "line 3: price is '2 5'"),
    (prices("1.5"), {"decimal": ","}, "line 2: price is '1.5', which is not a number like -1234,5"),
    (prices("n/e", "-"), {"column": "price"}, "'price' holds no value"),
    (prices("1"), {"column": "prize"}, "no column 'prize'. Did you mean 'price'"),
    (prices("1;2").replace("price", "a;b"), {}, "Set column .* 'a', 'b'"),
    (prices("1;2").replace("price", "a;A"), {"column": "a"}, "2 columns .* 'a #1', 'A #2'"),
    (prices("1").replace("price", "a (DKK)"), {"column": "a (EUR)"}, "no column .* 'a .DKK.'"),
    (prices("1;2").replace("price", "a €;b £"), {"column": ["a €", "b £"]}, "EUR/MWh and GBP/MWh"),
    (prices("1;PLN", "2;EUR").replace("price", "a;Currency"), {}, "several currencies.* where"),
    (prices('1;"a', '2;b"', "3;c").replace("price", "a;note"), {}, "line 2: not valid CSV"),
    (ZONES, {}, "'area' is one of 'DK1', 'DK2'; 'kind' is one of 'up', 'down'"),
    (ZONES, {"where": {"area": "DK3"}}, "area is never 'DK3'. Did you mean 'DK1' or 'DK2'"),
    (ZONES, {"where": {"aera": "DK1"}}, "where: there is no column 'aera'. Did you mean 'area'"),
    (ZONES, {"where": "area=DK1"}, "where must be columns with the value to keep"),
    (ZONES, {"column": 3}, "column is 3, but must be a name"),
    (ZONES, {"timezone": "Copenhagen"}, "Did you mean 'Europe/Copenhagen'"),
    (ZONES, {"date_order": "dayfirst"}, "Did you mean 'day-first'"),
    ("2030-01-13T00:00Z,1,3\n2030-01-13T01:00Z,2,4", {}, "of: 'column 2', 'column 3'"),
    ("name,price\na,1\nb,2", {}, "No column holds dates"),
]


@pytest.mark.parametrize(("text", "options", "message"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_refusal(tmp_path, text, options, message):
    with pytest.raises(hpp.InputError, match=message):
        rows_read(tmp_path / "a", text, **options)


def convert(*arguments):
    return CliRunner().invoke(app, ["convert", *map(str, arguments)], catch_exceptions=False)


def test_convert_prints_clean_csv_and_says_what_it_read(tmp_path):
    path = write(tmp_path / "a.csv", ZONES.replace("Z;", ";"))
    where = ["--where", "area=DK1", "--where", "kind=up"]
    done = convert(path, "--column", "price", *where, "--timezone", "+01:00")
    assert done.stdout == "time,value\n2030-01-12T23:00:00Z,0.5\n2030-01-13T00:00:00Z,1.5\n"
    assert done.stderr == (
        "Note: Read 'price' of a.csv where area is DK1 and kind is up: 2 values, every 60 min from "
        "2030-01-12 23:00 to 2030-01-13 01:00 UTC. Times: 'time' in UTC+01:00.\n"
    )


def test_convert_names_its_own_flags(tmp_path):
    path = write(tmp_path / "a.csv", two("01/02/2030 0:00", "01/02/2030 1:00"))
    for flags, message in (([], "Set --date-order"), (["--where", "a"], "COLUMN=VALUE")):
        done = convert(path, *flags)
        assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1)
        assert message in done.stderr
