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


SCRIPT = """
import jax, hppjax as hpp
from hppjax.runtime.programs import program
from tests.histories import NORDIC, random_history, zhu_plant

def count(event, seconds, fun_name="", **_):
    if "compile" in event and "run_call" in fun_name:
        print("traced")

jax.monitoring.register_event_duration_secs_listener(count)
study = zhu_plant(import_mw=20), NORDIC, hpp.strategies.DayAhead(), random_history(days=2)
print(hpp.backtest(*study).profit.tolist())

@program()
def with_lapack(matrix):
    return jax.numpy.linalg.cholesky(matrix)

print(with_lapack(jax.numpy.array([[4.0]])))
"""


@pytest.mark.thorough
def test_a_second_script_loads_its_programs_with_their_native_calls(tmp_path):
    environment = {"XDG_CACHE_HOME": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    first, second = (finished(started("-c", SCRIPT, **environment))[0] for _ in range(2))
    assert (first.returncode, first.stderr, second.returncode, second.stderr) == (0, "", 0, "")
    assert "traced" in first.stdout
    assert second.stdout == first.stdout.replace("traced\n", "")


@pytest.mark.thorough
def test_a_command_heals_a_cache_whose_every_entry_is_truncated(tmp_path):
    """This sweep has small programs in JAX's own cache too."""
    text = STUDY.replace("day-ahead", "balance-only") + "[sweep]\ngate_closure_hour = [9, 12]"
    (study := tmp_path / "study.toml").write_text(text)
    folder = tmp_path / "cache"
    environment = {"JAX_COMPILATION_CACHE_DIR": str(folder), "JAX_ENABLE_COMPILATION_CACHE": "true"}

    def run():
        (done,) = finished(started("-m", "hppjax", "sweep", study, **environment))
        assert (done.returncode, done.stderr) == (0, "")
        return done.stdout.partition("Took")[0]

    expected, entries = run(), [path for path in folder.rglob("*") if path.is_file()]
    assert len({path.parent for path in entries}) == 2
    for path in entries:
        path.write_bytes(path.read_bytes()[:100])
    assert run() == expected
    assert min(path.stat().st_size for path in entries) > 100
