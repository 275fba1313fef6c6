"""A short start: late imports, and compiled programs kept on disk."""

import sys

import pytest

from hppjax.study.outline import known_keys
from tests.commands import finished, started
from tests.study_keys import keys_by_table
from tests.test_devices import STUDY

HEAVY = ("jax", "numba", "numpy", "polars", "scipy", "matplotlib")


@pytest.mark.parametrize(
    ("arguments", "text", "status"),
    [
        (["--help"], "", 0),
        (["size", "--help"], "", 0),
        (["backtest", "--memory-gb", "0"], "", 2),
        (["backtest", "absent.toml"], "", 2),
        (["backtest"], "[plant", 2),
        (["sweep"], STUDY.replace("power_mw", "power_kw"), 2),
        (["size"], STUDY.replace("day-ahead", "dayahead"), 2),
    ],
)
def test_help_and_the_commonest_errors_import_nothing_heavy(tmp_path, arguments, text, status):
    (study := tmp_path / "study.toml").write_text(text)
    (done,) = finished(
        started("-X", "importtime", "-m", "hppjax", *arguments, *[study] * bool(text))
    )
    assert done.returncode == status
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & set(HEAVY)


def test_the_listed_keys_are_those_of_the_constructors():
    assert known_keys() == keys_by_table(), "Renew them with: python -m tests.study_keys"


@pytest.mark.thorough
@pytest.mark.skipif(sys.platform == "win32", reason="checks a mode")
def test_a_second_run_compiles_nothing_even_with_other_sizes(tmp_path):
    environment, kept = (
        {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"},
        [],
    )
    for text in (STUDY, STUDY.replace("power_mw = 20", "power_mw = 33")):
        (study := tmp_path / "study.toml").write_text(text)
        (done,) = finished(started("-m", "hppjax", "backtest", study, **environment))
        assert (done.returncode, done.stderr) == (0, "")
        kept.append({path.name: path.stat().st_ino for path in tmp_path.glob("hppjax/**/*")})
    assert sum("run_call" in name for name in kept[0]) == 3  # the strategy, base case and hindsight
    assert kept[1] == kept[0]
    assert (tmp_path / "hppjax").stat().st_mode & 0o077 == 0
