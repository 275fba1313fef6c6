"""Small runs leave an accelerator for the CPU, and `hppjax benchmark` shows where they should."""

import getpass
import socket
import tomllib
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import hppjax as hpp
from hppjax.cli import benchmark
from hppjax.cli.options import Machine
from hppjax.cli.small_runs import suited_to
from hppjax.engine.running import Running
from tests.commands import hppjax
from tests.histories import NORDIC, random_history, zhu_plant
from tests.test_devices import STUDY

CPU = jax.devices("cpu")[0]
COSTS = hpp.finance.Costs(battery_per_mw=1e4, battery_per_mwh=1e4)


class ChosenError(Exception):
    """Stops a run once its devices are known."""


@pytest.fixture
def beside_a_gpu(monkeypatch):
    """JAX's default is a GPU, and nobody has chosen. A run stops with its devices and precision."""

    def stop(running, *_, **__):
        raise ChosenError(running.devices, jax.config.jax_default_device, jax.config.jax_enable_x64)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(Running, "devices_for", stop)
    earlier = jax.config.jax_platforms
    jax.config.update("jax_platforms", None)
    yield
    jax.config.update("jax_platforms", earlier)


def choice(function, *arguments, **options):
    with pytest.raises(ChosenError) as stopped:
        function(*arguments, **options)
    return stopped.value.args


def study(count, plant=None):
    scenarios = hpp.scenarios.Bootstrap(random_history(), count, block_days=1)
    return plant or zhu_plant(), NORDIC, hpp.strategies.BalanceOnly(), scenarios


@pytest.mark.parametrize(
    ("function", "more", "most"),
    [
        (hpp.backtest, (), 127),
        (hpp.sweep, ({"power_mw": [10, 20]},), 63),
        (hpp.size, (COSTS, {"power_mw": (1, 50)}), 127),
        (hpp.lifetime, (COSTS,), 127),
    ],
)
def test_only_a_small_run_takes_the_cpu(beside_a_gpu, function, more, most):
    assert choice(function, *study(most), *more) == ((CPU,), CPU, True)
    assert choice(function, *study(most + 1), *more) == (None, None, True)


def test_designs_count_and_the_precision_stays(beside_a_gpu):
    assert choice(hpp.backtest, *study(64, zhu_plant(np.array([10, 20]))))[0] is None
    with jax.enable_x64(False):
        assert choice(hpp.backtest, *study(1)) == ((CPU,), CPU, False)


def test_a_trace_or_a_committed_array_or_a_setting_keeps_its_device(beside_a_gpu, monkeypatch):
    def run(power_mw):
        return hpp.backtest(*study(1, zhu_plant(power_mw))).profit.sum()

    assert choice(run, jax.numpy.array(20.0))[0] == (CPU,)
    assert choice(run, jax.device_put(20.0, CPU))[0] is None
    assert choice(jax.grad(run), 20.0)[0] is None
    assert choice(jax.jit(lambda: run(20.0)))[0] is None
    monkeypatch.setattr("hppjax.runtime.cores._platform", lambda: "gpu")
    with jax.default_device(CPU):  # which stands for a GPU here
        assert choice(run, 20.0)[0] is None
    jax.config.update("jax_platforms", "cpu")
    assert choice(run, 20.0)[0] is None


def test_a_run_that_was_moved_gives_the_same_results(monkeypatch):
    expected = hpp.backtest(*study(3)).profit
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_allclose(hpp.backtest(*study(3)).profit, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("command", "text", "device"),
    [
        ("backtest", "[data]", "cpu"),
        ("backtest", "scenarios.count = 127", "cpu"),
        ("backtest", "scenarios.count = 128", None),
        ("backtest", "[scenarios]\n[size]\nscenario_count = 8", None),
        ("size", "[scenarios]\n[size]\nscenario_count = 8\npower_mw = [1, 2]", "cpu"),
        ("lifetime", "[scenarios]\n[lifetime]\nscenario_count = 200", None),
        ("sweep", "[sweep]\npower_mw = [1, 2]\nbattery.energy_mwh = {count = 63}", "cpu"),
        ("sweep", "[sweep]\npower_mw = [1, 2]\nbattery.energy_mwh = {count = 64}", None),
        ("sweep", "sweep = 3\nscenarios.count = 'many'", None),
    ],
)
def test_a_command_judges_its_study(beside_a_gpu, command, text, device):
    free, tables = Machine(None, None, None, False, None, None, None), tomllib.loads(text)
    assert suited_to(free, command, tables).device == device
    for chosen in (Machine(None, "gpu", None, False, *[None] * 3), Machine(*[None] * 6, 1)):
        assert suited_to(chosen, command, tables) == chosen


def test_a_small_command_never_claims_the_gpu(beside_a_gpu, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    assert choice(hppjax, "backtest", tmp_path / "study.toml")[1:] == (CPU, True)
    assert jax.config.jax_platforms == "cpu"


@pytest.mark.thorough
def test_the_benchmark_is_short_plain_text_that_names_nobody(monkeypatch):
    monkeypatch.setattr(benchmark, "_CASES", benchmark._CASES[1:])
    done = hppjax("benchmark", "--days", 2, "--seconds", 0)
    lines = done.stdout.splitlines()
    assert (done.exit_code, done.stderr) == (0, "")
    assert done.stdout.isascii()
    assert max(map(len, lines)) <= 80
    assert f"jax {jax.__version__}" in lines[0]
    assert not {socket.gethostname(), getpass.getuser()} & set(done.stdout.split())
    row, skipped = (line.split() for line in lines if line.startswith("day-ahead"))
    count, first, warm, _, _, _, *errors = map(float, row[1:])
    assert (count, first > warm > 0) == (128, True)
    assert all(0 < abs(error) < 5e-3 for error in errors)
    assert skipped[2] == "skipped:"


def test_the_benchmark_sets_an_accelerator_in_float32_against_the_cpu_in_float64(monkeypatch):
    client = SimpleNamespace(platform_version="PJRT C API\ncuda 12090")
    gpu = SimpleNamespace(platform="gpu", device_kind="Some GPU", client=client)

    def measure(case, days, device, is_double):
        assert device is (CPU if is_double else gpu)
        warm_seconds, added = (3, [100, 10]) if is_double else (0.5, [101, 9])
        return benchmark._Measured(7, warm_seconds, np.array(added))

    monkeypatch.setattr(jax, "devices", lambda kind=None: [CPU if kind == "cpu" else gpu])
    monkeypatch.setattr(benchmark, "_measure", measure)
    output = " ".join(hppjax("benchmark").stdout.split())
    assert "Accelerator: Some GPU (1 of 1), PJRT C API cuda 12090" in output
    assert "gpu float32 cpu float64" in output
    assert "trader 512 7.000 0.500 7.000 3.000 6.00 1.0e-02 -1.0e-01" in output


def test_the_benchmark_reports_a_device_that_fails_and_goes_on(monkeypatch):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: in /home/somebody")

    monkeypatch.setattr(benchmark, "backtest", fail)
    output = hppjax("benchmark").stdout
    assert output.count("failed: RESOURCE_EXHAUSTED\n") == len(benchmark._CASES)


@pytest.mark.parametrize("flags", [("--days", 0), ("--seconds", -1)])
def test_the_benchmark_refuses_bad_flags(flags):
    done = hppjax("benchmark", *flags)
    assert (done.exit_code, done.stdout) == (2, "")
    assert f"{flags[0]} must be a whole number" in done.stderr
