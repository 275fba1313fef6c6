import datetime as dt
import sys

import numpy as np
import polars as pl
import pytest

import hppjax as hpp
from benchmarks.peers import peak_megabytes, seconds_of

SPELLINGS = {"utc": ("%Y-%m-%dT%H:%M:%SZ", None), "no_offset": ("%Y-%m-%d %H:%M:%S", "UTC")}
READERS = {
    "read_series": lambda path, zone: hpp.read_series(path, "spot_price", timezone=zone),
    "read_history": lambda path, zone: hpp.read_history(path, timezone=zone),
}


def write_minutes(path, rows, time_format):
    rng, start = np.random.default_rng(0), dt.datetime(2020, 1, 1)
    time = pl.datetime_range(start, start + dt.timedelta(minutes=rows - 1), "1m", eager=True)
    columns = {"spot_price": rng.normal(50, 20, rows).round(2), "wind": rng.random(rows).round(4)}
    pl.DataFrame({"time": time} | columns).write_csv(path, datetime_format=time_format)
    return path


def median_of(run, rounds=5):
    return np.median([seconds_of(run) for _ in range(rounds)])


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("reader", READERS)
def test_a_million_rows(tmp_path, median_seconds, report, reader, spelling):
    time_format, zone = SPELLINGS[spelling]
    path = write_minutes(tmp_path / "a.csv", 1_000_000, time_format)
    assert pl.read_csv(path, try_parse_dates=True)["time"].dtype == pl.Datetime
    bare = median_of(lambda: pl.read_csv(path, try_parse_dates=True))
    seconds = median_seconds(lambda: READERS[reader](path, zone), rounds=5)
    report(f"{seconds:.2f} s; polars.read_csv {bare:.2f} s; {seconds / bare:.1f} times its time")


@pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")
def test_time_and_memory_grow_linearly(tmp_path, median_seconds, report):
    one, ten = (
        write_minutes(tmp_path / f"{years}.csv", years * 525_600, SPELLINGS["utc"][0])
        for years in (1, 10)
    )
    short = median_of(lambda: hpp.read_history(one))
    long = median_seconds(lambda: hpp.read_history(ten), rounds=3)
    code = "import hppjax; hppjax.read_history({!r})"
    idle = peak_megabytes("-c", "from hppjax import read_history")
    small, large = (peak_megabytes("-c", code.format(str(path))) - idle for path in (one, ten))
    report(
        f"ten years of minutes: {long:.1f} s and {large:,.0f} MB, which is {long / short:.1f} and "
        f"{large / small:.1f} times one year's"
    )
