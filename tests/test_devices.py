"""One device, four, and two processes on loopback all give the same results."""

import functools
import os
import signal
from unittest import mock

import jax
import numpy as np
import polars as pl
import pytest
from jax._src.distributed import State

import hppjax as hpp
from hppjax.cli import cluster
from hppjax.cli.options import Machine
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


def with_unequal_devices(process, port):
    return by_flags(process, port)[0], {"JAX_NUM_CPU_DEVICES": str(1 + process)}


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
@pytest.mark.parametrize("way", [with_unequal_devices, by_slurm])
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


@pytest.mark.thorough
def test_sigterm_ends_a_distributed_run_and_keeps_its_chunks(tmp_path):
    both = two_commands(tmp_path, [LONG_STUDY.replace("count = ", "count = 10")] * 2)
    try:
        wait_for(lambda: list(tmp_path.glob("out0/.unfinished-backtest/*.part")), both[0])
        for process in both:
            process.terminate()
    finally:
        ended = finished(*both, seconds=20)  # well before a silent process counts as lost
    assert 143 in [done.returncode for done in ended]
    assert all(done.returncode for done in ended)  # one may notice the other's end first
    assert [path.name for path in (tmp_path / "out0").iterdir()] == [".unfinished-backtest"]


SLURM = {"SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_LOCALID": "1"}
OMPI = {"OMPI_MCA_orte_hnp_uri": "0.0;tcp://127.0.0.1:1", "OMPI_COMM_WORLD_LOCAL_RANK": "1"}
TASKS, EACH, SEES = "SLURM_STEP_TASKS_PER_NODE", "SLURM_GPUS_PER_TASK", "CUDA_VISIBLE_DEVICES"


@pytest.mark.parametrize(
    ("environment", "taken"),
    [
        (SLURM | {TASKS: "4(x2)", EACH: "1", SEES: "0"}, "all"),
        (SLURM | {TASKS: "2", SEES: "3"}, "all"),
        (SLURM | {SEES: "GPU-8f6e"}, "all"),
        (SLURM | {TASKS: "2", "ROCR_VISIBLE_DEVICES": "1"}, "all"),
        (SLURM | {TASKS: "2", EACH: "a100:2", SEES: "0,1"}, "all"),
        (SLURM | {TASKS: "2", EACH: "2", SEES: "0,1,2,3"}, "2,3"),
        (SLURM | {TASKS: "2(x16),1", SEES: "4,5,6,7"}, "2,3"),
        (SLURM | {TASKS: "2", SEES: "2,3"}, "1"),
        (SLURM | {SEES: "0,1,2,3"}, "1"),
        (SLURM | {TASKS: "8", "SLURM_LOCALID": "6", SEES: "0,1,2,3"}, "2"),
        (SLURM | {TASKS: "1(x2)", "SLURM_LOCALID": "0", SEES: "0,1,2,3"}, "all"),
        (SLURM | {TASKS: "2"}, "1"),
        (SLURM | {TASKS: "2", SEES: "0,1,2,3", "JAX_LOCAL_DEVICE_IDS": "0,3"}, "0,3"),
        (OMPI | {"OMPI_COMM_WORLD_LOCAL_SIZE": "2", SEES: "1"}, "all"),
        (OMPI | {"OMPI_COMM_WORLD_LOCAL_SIZE": "2", SEES: "0,1"}, "1"),
        (OMPI | {"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, "1"),
        (OMPI | {"OMPI_COMM_WORLD_LOCAL_SIZE": "1", "OMPI_COMM_WORLD_LOCAL_RANK": "0"}, "all"),
        ({SEES: "0,1"}, "all"),
    ],
)
def test_a_task_takes_its_share_of_the_gpus_that_it_sees(monkeypatch, environment, taken):
    """Through JAX's own detection, with a mock for its connection and its settings."""
    settings = {"jax_cuda_visible_devices": "all"}
    job = {"SLURM_JOB_ID": "1", "SLURM_NTASKS": "2", "SLURM_PROCID": "1"}
    monkeypatch.setattr(os, "environ", job | environment)
    monkeypatch.setattr(jax.config, "update", settings.__setitem__)
    monkeypatch.setattr("jax._src.config.update", settings.__setitem__)
    monkeypatch.setattr("jax._src.distributed._jax", mock.Mock())
    monkeypatch.setattr(jax.distributed, "initialize", partly_joined)
    with cluster.joined(Machine(None, None, None, True, "127.0.0.1:1", 2, 1)):
        assert settings["jax_cuda_visible_devices"] == taken
        assert settings["jax_enable_preemption_service"] is False


def partly_joined(*arguments, **options):
    State().initialize(*arguments, **options)  # JAX's own state stays as it is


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
