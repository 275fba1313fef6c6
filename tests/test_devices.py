"""One device, four, and two processes on loopback all give the same results."""

import functools
import signal

import jax
import numpy as np
import polars as pl
import pytest

import hppjax as hpp
from hppjax.runtime.cores import core_count
from tests import sharded_run
from tests.commands import finished, free_port, hppjax, started, wait_for
from tests.histories import NORDIC, random_history, zhu_plant

STUDY = """
[plant]
wind_mw = 120
export_mw = 100
[plant.battery]
power_mw = 20
energy_mwh = 60
[market]
preset = "nordic-two-price"
[scenarios]
count = 11
end = 2025-01-05
[[strategy]]
kind = "day-ahead"
"""
LONG_STUDY = STUDY.replace("count = 11\nend = 2025-01-05", f"count = {600 * core_count()}")


@functools.cache
def on_one_device():
    return sharded_run.results(jax.devices()[:1])


def assert_as_on_one_device(path, devices):
    with np.load(path) as found:
        assert found["devices"] == devices
        assert found["branching_days"].any()
        for name, expected in on_one_device().items():
            np.testing.assert_allclose(found[name], expected, rtol=1e-10, atol=1e-9, err_msg=name)


@pytest.mark.thorough
def test_four_devices(tmp_path):
    (done,) = finished(started("-m", "tests.sharded_run", tmp_path / "0", JAX_NUM_CPU_DEVICES="4"))
    assert done.returncode == 0, done.stderr
    assert_as_on_one_device(tmp_path / "0.npz", 4)


@pytest.mark.thorough
def test_two_processes(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    both = [started("-m", "tests.sharded_run", tmp_path / i, address, i) for i in "01"]
    for process, done in enumerate(finished(*both)):
        assert done.returncode == 0, done.stderr
        assert_as_on_one_device(tmp_path / f"{process}.npz", 2)


def by_flags(process, port):
    return ["--coordinator", f"127.0.0.1:{port}", "--processes", 2, "--process-id", process], {}


def by_slurm(process, port):
    return ["--distributed"], {
        "SLURM_JOB_ID": "1",
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_NTASKS": "2",
        "SLURM_PROCID": str(process),
        "SLURM_LOCALID": str(process),
        "JAX_COORDINATOR_PORT": str(port),
        "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}",
    }


def two_commands(folder, studies, way=by_flags):
    port, processes = free_port(), []
    for process, text in enumerate(studies):
        (path := folder / f"{process}.toml").write_text(text)
        flags, environment = way(process, port)
        command = "-m", "hppjax", "backtest", path, "--out", folder / f"out{process}"
        processes.append(started(*command, *flags, **environment))
    return processes


def assert_as_from_one_process(folder):
    assert hppjax("backtest", folder / "0.toml", "--out", folder / "alone").exit_code == 0
    found, expected = (pl.read_parquet(folder / k / "scenarios.parquet") for k in ("out0", "alone"))
    np.testing.assert_allclose(found["profit"], expected["profit"], rtol=1e-10)


@pytest.mark.thorough
@pytest.mark.parametrize("way", [by_flags, by_slurm])
def test_two_commands_share_a_study_and_one_writes(tmp_path, way):
    leader, other = finished(*two_commands(tmp_path, [STUDY] * 2, way))
    assert (leader.returncode, other.returncode) == (0, 0), leader.stderr + other.stderr
    assert "day-ahead" in leader.stdout
    assert "day-ahead" not in other.stdout
    assert not (tmp_path / "out1").exists()
    assert_as_from_one_process(tmp_path)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("new", "message"), [("power_mw = 21", "study differs"), ("power_mw = -1", "power_mw is -1")]
)
def test_processes_that_disagree_all_stop(tmp_path, new, message):
    for done in finished(*two_commands(tmp_path, [STUDY, STUDY.replace("power_mw = 20", new)])):
        assert done.returncode == 2
        assert message in done.stderr


@pytest.mark.thorough
@pytest.mark.parametrize("lost", [0, 1])
def test_a_lost_process_ends_the_run_with_an_error_and_it_can_go_on(tmp_path, lost):
    both = two_commands(tmp_path, [LONG_STUDY] * 2)
    try:
        wait_for(lambda: list(tmp_path.glob("out0/.unfinished-backtest/*.part")), both[0])
        both[lost].send_signal(signal.SIGKILL)
    finally:
        survivor = finished(*both, seconds=150)[1 - lost]
    assert survivor.returncode != 0
    assert "process" in survivor.stderr
    assert not (tmp_path / "out0" / "scenarios.parquet").exists()
    if lost:
        leader, _ = finished(*two_commands(tmp_path, [LONG_STUDY] * 2))
        assert "Going on" in leader.stderr
        assert_as_from_one_process(tmp_path)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--device", "gpu"], "no such device. For an NVIDIA GPU, install the extra: pip install"),
        (["--device", "gup"], "Did you mean 'gpu'"),
        (["--precision", "half"], "Choose from: float64, float32"),
        (["--memory-gb", "nan"], "--memory-gb is nan"),
        (["--coordinator", "127.0.0.1"], "must be HOST:PORT"),
        (["--processes", "2", "--process-id", "2"], "--process-id must be a whole number from 0"),
        (["--processes", "2"], "give each process --coordinator"),
    ],
)
def test_bad_flags_exit_with_2(monkeypatch, flags, message):
    if "gpu" in flags and jax.default_backend() == "gpu":
        pytest.skip("there is a GPU")
    for name in ("SLURM_STEP_NODELIST", "OMPI_MCA_orte_hnp_uri"):
        monkeypatch.delenv(name, raising=False)
    done = hppjax("backtest", *flags)
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr


@pytest.mark.parametrize("devices", [[], "gpu", 2, jax.devices()[0], jax.devices()[:1] * 2])
def test_devices_must_be_a_list_of_distinct_ones(devices):
    with pytest.raises(hpp.InputError, match="distinct JAX devices"):
        hpp.backtest(
            zhu_plant(), NORDIC, hpp.strategies.NoBattery(), random_history(), devices=devices
        )
