"""Several paths as one source of a history."""

import numpy as np
import polars as pl
import pytest

import hppjax as hpp
from hppjax.results.provenance import provenance_of
from tests.commands import read_study
from tests.histories import random_history

HISTORY = random_history(days=2)
STUDY = """
plant = { wind_mw = 10, export_mw = 10 }
market = { preset = "dk1" }
strategy = [{ kind = "no-battery" }]
[data]
timezone = "UTC"
"""


@pytest.fixture
def paths(tmp_path):
    frame = pl.DataFrame({k: getattr(HISTORY, k) for k in ("time", "spot_price", "wind")})
    frame[:24].write_csv(tmp_path / "a.csv")
    frame[24:].write_csv(tmp_path / "b.csv")
    return [tmp_path / "b.csv", str(tmp_path / "a.csv")]


def study_with(folder, lines):
    (folder / "study.toml").write_text(STUDY + lines)
    return read_study(folder / "study.toml")


def test_in_python(paths):
    whole = hpp.read_history(paths, timezone="UTC")
    apart = hpp.read_history(spot_price=hpp.Source(tuple(paths)), timezone="UTC")
    np.testing.assert_array_equal(whole.wind, HISTORY.wind)
    np.testing.assert_array_equal(apart.spot_price, HISTORY.spot_price)


@pytest.mark.parametrize("table", ["", "[data.spot_price]", "file = ['?.csv']\n[data.wind]"])
def test_in_a_study_each_file_has_a_checksum(paths, tmp_path, table):
    study = study_with(tmp_path, f"{table}\nfile = ['a.csv', 'b*.csv']")
    np.testing.assert_array_equal(study.scenarios.spot_price, HISTORY.spot_price)
    about = provenance_of(study)
    assert list(about["data"]) == ["a.csv", "b.csv"]
    assert len(set(about["data"].values())) == 2


@pytest.mark.parametrize(
    ("file", "message"),
    [("[]", "a list of them"), ("['a.csv', 1]", "in quotes"), ("['a.csv', 'c.csv']", "c.csv")],
)
def test_a_wrong_list_is_refused(paths, tmp_path, file, message):
    with pytest.raises(hpp.InputError, match=message):
        study_with(tmp_path, f"file = {file}")
