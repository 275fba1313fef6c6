import datetime as dt
import gzip
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hppjax as hpp
from tests.histories import COPENHAGEN, real_file

START = dt.datetime(2024, 10, 25, 22, tzinfo=dt.UTC)
TIMES = [START + dt.timedelta(hours=hour) for hour in range(73)]


def text_of(time_format="%Y-%m-%dT%H:%M:%SZ", zone=dt.UTC):
    """Three Danish days, the second of 25 hours. The price counts the hours."""
    rows = [f"{time.astimezone(zone):{time_format}},{i},0.25" for i, time in enumerate(TIMES)]
    return "\n".join(["time,spot_price,wind", *rows, ""])


CLEAN = text_of()
LOCAL = text_of("%Y-%m-%d %H:%M", COPENHAGEN)
ROW = "2024-10-27T04:00:00Z,30,0.25\n"  # line 32


def newest_first(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "history.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hpp.read_history(path, **options)

    return read


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "capitals": CLEAN.upper(),
    "empty rows": "\n\n" + CLEAN.replace(ROW, ROW + "\n,,\n"),
    "quotes": CLEAN.replace("0.25", '"0.25"').replace("wind", '"wind"'),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "offsets": text_of("%Y-%m-%d %H:%M:%S.000%z", COPENHAGEN),
    "newest first": newest_first(CLEAN),
    "decimal commas": CLEAN.replace(",", ";").replace("0.25", "0,25"),
    "title": "Exported,2024-11-01\n\nMy plant\n" + CLEAN,
    "names as words": CLEAN.replace("time,spot_price", "Time,Spot Price (EUR/MWh)"),
    "units row": CLEAN.replace("wind", "wind\n,EUR/MWh,-"),
    "zone in the header": text_of("%d.%m.%Y %H:%M", COPENHAGEN).replace("time", "Time (CET/CEST)"),
    "month names": text_of('"%b %d, %Y %I:%M %p UTC"'),
    "a note on two lines": CLEAN.replace("wind", "wind,").replace(
        ROW, ROW[:-1] + ',"a\nb,c,d,e"\n'
    ),
    "gzip": gzip.compress(CLEAN.encode()),
}


def assert_is_the_clean_history(history):
    assert (history.start, history.step_minutes, history.notices) == (START, 60, ())
    np.testing.assert_array_equal(history.spot_price, np.arange(73))
    np.testing.assert_array_equal(history.wind, 0.25)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_the_same(read, spelling):
    assert_is_the_clean_history(read(SPELLINGS[spelling]))


@pytest.mark.parametrize(
    "text", [LOCAL, newest_first(LOCAL), CLEAN], ids=["local", "reversed", "utc"]
)
def test_local_times_with_the_repeated_autumn_hour(read, text):
    assert_is_the_clean_history(read(text, timezone="Europe/Copenhagen"))


COLUMNS = {"time": TIMES, "spot_price": np.arange(73), "wind": np.full(73, 0.25)}
FRAMES = {
    "arrays": lambda: COLUMNS,
    "polars": lambda: pl.DataFrame(COLUMNS),
    "lazy": lambda: pl.LazyFrame(COLUMNS).with_columns(
        pl.col("time").dt.convert_time_zone("Asia/Tokyo")
    ),
    "pandas": lambda: pd.DataFrame(COLUMNS).convert_dtypes(),
    "pandas index": lambda: (
        pd.DataFrame(COLUMNS).set_index("time").rename_axis(None).tz_convert("Europe/Copenhagen")
    ),
    "pandas text": lambda: pd.DataFrame(COLUMNS).astype(str),
}


@pytest.mark.parametrize("kind", FRAMES)
def test_a_history_from_a_frame(kind):
    assert_is_the_clean_history(hpp.read_history(FRAMES[kind]()))


def test_a_frame_is_checked_like_a_file():
    naive = COLUMNS | {"time": np.array([time.replace(tzinfo=None) for time in TIMES], "M8[ns]")}
    assert_is_the_clean_history(hpp.read_history(naive, timezone="UTC"))
    with pytest.raises(hpp.InputError, match="The frame: row 0: .* Set timezone"):
        hpp.read_history(naive)
    with pytest.raises(hpp.InputError, match="time has 73 values but wind has 24"):
        hpp.read_history(COLUMNS | {"wind": np.zeros(24)})
    holed = pd.DataFrame(COLUMNS).convert_dtypes()
    holed.loc[30, "wind"] = pd.NA
    with pytest.raises(hpp.InputError, match=r"wind in 1 step \(2024-10-27 04:00"):
        hpp.read_history(holed)


def test_start_and_end_are_local_days_and_gaps_outside_them_do_not_matter(read):
    text = CLEAN.replace(",3,", ",,").replace("26T03", "26T02")
    history = read(text, start="2024-10-27", end="2024-10-27", day_timezone="Europe/Copenhagen")
    np.testing.assert_array_equal(history.spot_price, np.arange(24, 49))


@pytest.mark.parametrize(("method", "value"), [("previous-value", 29), ("previous-day", 6)])
@pytest.mark.parametrize("gap", ["", ROW.replace(",30,", ",n/a,")], ids=["row", "cell"])
def test_gaps_are_filled_from_the_past_with_a_notice(read, method, value, gap):
    history = read(CLEAN.replace(ROW, gap), fill_gaps=method)
    np.testing.assert_array_equal(history.spot_price[29:32], [29, value, 31])
    assert "1 step (2024-10-27 04:00 UTC)" in history.notices[0]


def test_unused_and_empty_columns_are_reported(read):
    history = read(CLEAN.replace("wind", "wind,comment,solar"))
    assert history.solar is None
    assert history.notices == (
        "Ignored these columns of history.csv: comment.",
        "Ignored solar, which holds no value.",
    )


def test_beside_bare_names_a_name_with_brackets_is_another_column(read):
    history = read(CLEAN.replace("wind", "wind,Solar (W/m2)").replace("0.25", "0.25,800"))
    assert history.solar is None


def test_a_point_is_decimal_unless_another_column_shows_otherwise(read):
    text = re.sub(r",\d+,0.25", ";1.234;1", CLEAN).replace(",", ";")
    assert read(text).spot_price[0] == 1.234
    assert read(text.replace(";1\n", ";0,5\n")).spot_price[0] == 1234


def test_up_and_down_prices_that_look_swapped_are_reported(read):
    text = CLEAN.replace("wind", "wind,up_price,down_price").replace("0.25", "0.25,1,2")
    assert "swapped" in read(text).notices[0]


REFUSALS = [
    ("", {}, "0 rows.* It is empty"),
    (b"\x89PNG\0\0", {}, "not a text file"),
    ("time,spot_price,wind\n", {}, "0 rows"),
    (CLEAN.replace("spot_price", "eur"), {}, "no column 'spot_price'.*'time', 'eur', 'wind'"),
    (CLEAN.replace("wind", "wind,wind_forcast"), {}, "Did you mean 'wind_forecast'"),
    (CLEAN.replace("wind", "wind,Wind"), {}, "2 columns named 'wind'"),
    (CLEAN.replace(",30,", ",3O,"), {}, "line 32: spot_price is '3O'"),
    ("\n" + CLEAN.replace(ROW, "\n" + ROW.replace("30", "x")), {}, "line 34: spot_price is 'x'"),
    (CLEAN.replace(",30,", ",30,5,"), {}, "line 32: more cells"),
    (CLEAN.replace(",30,", ',"30,'), {}, "quotes|line 32"),
    (CLEAN.replace(",30,", ",inf,"), {}, "line 32: spot_price is 'inf'"),
    (
        CLEAN.replace(",30,", ",NaN,"),
        {},
        r"spot_price in 1 step \(2024-10-27 04:00 UTC\).*fill_gaps",
    ),
    (CLEAN.replace(ROW, ""), {}, r"spot_price, wind in 1 step \(2024-10-27 04:00 UTC\)"),
    (CLEAN.replace(",0,", ",,"), {"fill_gaps": "previous-day"}, "No earlier value"),
    (CLEAN, {"fill_gaps": "interpolate"}, "Choose from: previous-value, previous-day"),
    (CLEAN.replace(ROW, ROW + ROW), {}, "line 32 and line 33 have the same time"),
    (CLEAN.replace("27T04:00", "27T04:10"), {}, "line 31 .* and line 32 .* 70 minutes apart"),
    (CLEAN.replace("2024-10-27T04", "2042-10-27T04"), {}, "Most steps are missing.* 32 .2042"),
    (CLEAN.replace("2024-10-27T04", "2024-13-27T04"), {}, "line 32: time is '2024-13-27"),
    (CLEAN.replace("0.25", "31.5"), {}, "wind is 31.5 .* share of installed capacity"),
    ("\n".join(CLEAN.splitlines()[::2]), {}, "step between rows is 120"),
    (CLEAN.replace("wind", "wind (MW)"), {}, "is not a share.* capacity_mw"),
    (CLEAN.replace("spot_price", "spot_price [EUR/kWh]"), {}, "is per kWh.* scale"),
    (CLEAN, {"timezon": "UTC"}, "Did you mean 'timezone'"),
    (LOCAL, {}, "line 2: .* no UTC offset.* timezone"),
    (
        LOCAL.replace("2024-10-27", "2025-03-30"),
        {"timezone": "Europe/Copenhagen"},
        "does not exist",
    ),
    (CLEAN, {"start": "2021-01-01"}, "start is 2021-01-01, but the file runs from 2024-10-25"),
    (CLEAN, {"end": "March"}, "end is March, but must be a date"),
]


@pytest.mark.parametrize(("text", "options", "message"), REFUSALS, ids=[r[2] for r in REFUSALS])
def test_refusal(read, text, options, message):
    with pytest.raises(hpp.InputError, match=message):
        read(text, **options)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(hpp.InputError, match="Cannot read .*absent.csv"):
        hpp.read_history(tmp_path / "absent.csv")


def test_the_gaps_of_a_real_file_are_listed():
    with pytest.raises(hpp.InputError, match="wind_forecast in 72 steps"):
        hpp.read_history(real_file("dk2_2023_2024.csv"))
