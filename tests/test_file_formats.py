"""Encodings, archives, globs, damaged files and the limits on size."""

import datetime as dt
import gzip
import io
import json
import struct

import numpy as np
import polars as pl
import pytest

import hppjax as hpp
from hppjax.readers.tables import limits
from tests.series_files import rows_read, steps, workbook, write, zipped

ROWS = steps("2030-01-13", 60, [1.125, None, 3])
RECORDS = [{"time": time.isoformat(), "pris €": value} for time, value in ROWS]
TEXT = "time;pris €\n" + "".join(f"{time};{value or ''}\n" for time, value in ROWS)
TEXT = TEXT.replace(";3", ";3.0")


def parquet():
    buffer = io.BytesIO()
    pl.DataFrame(ROWS, ["time", "pris €"], orient="row").write_parquet(buffer)
    return buffer.getvalue()


FORMATS = {
    **{name: TEXT.encode(name) for name in ("utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "old Mac line ends": TEXT.replace("\n", "\r").encode(),
    "separator line": ("sep=;\n" + TEXT).encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "zip in a zip": zipped({"a.zip": zipped({"b": TEXT}), "__MACOSX/._a": b"\0", "x.pdf": b"\0"}),
    "parquet": parquet(),
    "json": json.dumps({"reply": {"data": RECORDS}}).encode(),
    "json lines": "\n".join(map(json.dumps, RECORDS)).encode("utf-8-sig"),
    "xlsx": workbook(
        {"A": [[], ["", "time UTC", "pris €"], *(["", t.replace(tzinfo=None), v] for t, v in ROWS)]}
    ),
}


@pytest.mark.parametrize("name", FORMATS)
def test_a_format_is_told_by_its_content(tmp_path, name):
    assert rows_read(tmp_path / "file.csv", FORMATS[name], "pris €") == ROWS


@pytest.mark.parametrize(("name", "page"), [("Цена", "cp1251"), ("ilość", "cp1250")])
def test_the_column_asked_for_tells_the_code_page(tmp_path, name, page):
    assert rows_read(tmp_path / "a", TEXT.replace("pris €", name).encode(page), name) == ROWS


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_never_ends_in_a_traceback(tmp_path, name):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(8):
        raw = bytearray(FORMATS[name])
        raw[rng.integers(len(raw))] = rng.integers(256)
        for content in (raw, raw[: rng.integers(len(raw))]):
            try:
                rows_read(tmp_path / "a", bytes(content), "pris €")
            except hpp.InputError:
                refused += 1
    assert refused


def daily_files(days, currency="EUR"):
    return {
        f"{day}.csv": f"time (UTC),price ({currency})\n"
        + "".join(f"{day}/01/2030 {hour}:00,{24 * day + hour}\n" for hour in range(24))
        for day in days
    }


def test_daily_files_as_a_zip_a_folder_and_a_glob(tmp_path):
    """No single one of the first twelve tells that the day comes first."""
    files, folder = daily_files(range(1, 15)), tmp_path / "[2030]"
    folder.mkdir()
    for name, text in files.items():
        write(folder / name, text)
    expected = steps("2030-01-01", 60, range(24, 24 * 15))
    for path in (write(tmp_path / "a.zip", zipped(files)), folder, folder / "*.csv"):
        assert hpp.read_series(path, "price").rows() == expected


def test_files_may_overlap_and_order_their_columns_as_they_like(tmp_path):
    turned = "price (EUR),time\n335,2030-01-13T23:00Z\n336,2030-01-14T00:00Z"
    files = daily_files([13]) | {"copy.csv": daily_files([13])["13.csv"], "turned.csv": turned}
    assert rows_read(tmp_path / "a", zipped(files)) == steps("2030-01-13", 60, range(312, 337))


def test_each_file_has_its_own_title(tmp_path):
    files = {f"{h}": f"Time zone: UTC+{h}\nt,x\n2030-01-13 0{2 * h}:00,{h}" for h in (1, 2)}
    assert rows_read(tmp_path / "a", zipped(files)) == steps("2030-01-13 01:00", 60, [1, 2])


def test_sheets_that_differ_are_told_apart_by_where(tmp_path):
    time = dt.datetime(2030, 1, 13)
    book = workbook({name: [["utc", "x"], [time, x]] for x, name in enumerate(["DK1", "DK2"])})
    with pytest.raises(hpp.InputError, match="sheet DK1, row 2 and sheet DK2.* 'sheet=DK1'"):
        rows_read(tmp_path / "a", book)
    assert rows_read(tmp_path / "a", book, where={"sheet": "DK2"}) == steps("2030-01-13", 60, [1])


REFUSALS = [
    (zipped(daily_files([13]) | daily_files([14], "DKK")), "EUR/MWh and DKK/MWh"),
    (zipped(daily_files([13]) | {"b": "price,time\n0,2030-01-13T05:00Z"}), "cover the same time"),
    (zipped(daily_files([13]) | {"b": daily_files([14])["14.csv"] + "x,1\n" * 11}), "b, line 26"),
    (zipped({"a": TEXT})[:-30], "archive cannot be unpacked"),
    (zipped({"a": zipped({"a": zipped({"a": zipped({"a": zipped({"a": TEXT})})})})}), "nested"),
    (parquet()[:-10], "Not valid Parquet"),
    (b'[{"time": ', "Not valid JSON"),
    (b"[" * 100_000, "Not valid JSON"),
    (b'{"error": "no data"}', "must hold a list of records"),
    (b"\xd0\xcf\x11\xe0" + bytes(600), "no workbook that can be opened"),
    (b"<html><body>Please log in</body></html>", "0 rows of data.* Please log in|Please log in"),
]


@pytest.mark.parametrize(("content", "message"), REFUSALS, ids=[r[1] for r in REFUSALS])
def test_refusal(tmp_path, content, message):
    with pytest.raises(hpp.InputError, match=message):
        rows_read(tmp_path / "a", content, "price")


def test_a_glob_without_a_match(tmp_path):
    with pytest.raises(hpp.InputError, match="no file matches"):
        hpp.read_series(tmp_path / "*.csv")


def test_a_file_beyond_the_size_limit_is_not_opened(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    path = write(tmp_path / "a", bytes(1001))
    monkeypatch.setattr(type(path), "open", None)
    with pytest.raises(hpp.InputError, match="1,001 bytes.* the limit is 1,000"):
        hpp.read_series(path)


@pytest.mark.parametrize("pack", [gzip.compress, lambda raw: zipped({"a": raw})], ids=["gz", "zip"])
def test_an_archive_that_unpacks_beyond_the_limit(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(limits, "MOST_BYTES", 10_000)
    with pytest.raises(hpp.InputError, match="Too large: .* bytes, unpacked"):
        rows_read(tmp_path / "a", pack(b"0" * 20_000))


def test_a_zip_that_understates_its_size(tmp_path):
    size = struct.pack("<I", 1_000_000)
    lying = zipped({"a": b"0" * 1_000_000}).replace(size, struct.pack("<I", 10))
    with pytest.raises(hpp.InputError, match="archive cannot be unpacked"):
        rows_read(tmp_path / "a", lying)


@pytest.mark.parametrize("name", ["cp1252", "parquet", "json", "xlsx"])
def test_too_many_rows(tmp_path, monkeypatch, name):
    monkeypatch.setattr(limits, "MOST_ROWS", 2)
    with pytest.raises(hpp.InputError, match="Too large: .* rows, and the limit is 2"):
        rows_read(tmp_path / "a", FORMATS[name])


def test_a_cell_in_the_far_corner_of_a_sheet(tmp_path):
    rows = [["time", "x"], *[[]] * 50_000, [*[None] * 16_000, 1]]
    with pytest.raises(hpp.InputError, match="Too large: .* cells"):
        rows_read(tmp_path / "a", workbook({"A": rows}))
