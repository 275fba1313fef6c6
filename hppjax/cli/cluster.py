"""Several processes as one run: joining, agreeing, and ending when one is lost."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator
from typing import NoReturn

import jax

from hppjax.cli.options import Machine
from hppjax.cli.task_gpus import gpus_of_task
from hppjax.core.errors import InputError
from hppjax.runtime.cores import core_count
from hppjax.runtime.devices import from_each_process

_JOINING_SECONDS = 300
_SILENT_SECONDS = 60  # after which a process counts as lost
_LOOPBACK = ("localhost:", "127.", "[::1]:")
# Looking only for these keeps JAX from asking cloud services whether it runs on one.
_SCHEDULERS = {"OMPI_MCA_orte_hnp_uri": "ompi", "SLURM_STEP_NODELIST": "slurm"}


@contextlib.contextmanager
def joined(machine: Machine) -> Iterator[None]:
    """Must come before JAX's first computation."""
    if machine.device == "cpu":
        jax.config.update("jax_platforms", "cpu")  # or JAX would claim a GPU's memory
    if not machine.joins_others:
        yield
        return
    _join(machine)
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        _leave(
            "Another process was lost, or a device failed. Start all again; with --out, the run "
            f"goes on from its finished chunks. JAX says: {' '.join(str(error).split())[:300]}"
        )
    except KeyboardInterrupt:
        _leave("Interrupted.")


def _join(machine: Machine) -> None:
    scheduler = next((name for key, name in _SCHEDULERS.items() if key in os.environ), None)
    address = machine.coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if scheduler is None and None in (address, machine.processes, machine.process_id):
        raise InputError(
            "No tasks of Slurm or Open MPI were found. Start it with srun or mpirun, or give each "
            "process --coordinator HOST:PORT, --processes N and its own --process-id."
        )
    if jax.config.values["jax_num_cpu_devices"] < 0:
        jax.config.update("jax_num_cpu_devices", core_count())  # a device uses one core
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    try:
        jax.distributed.initialize(
            address,
            machine.processes,
            machine.process_id,
            gpus_of_task(scheduler, os.environ),
            cluster_detection_method=scheduler or "deactivate",
            initialization_timeout=_JOINING_SECONDS,
            heartbeat_timeout_seconds=_SILENT_SECONDS,
            coordinator_bind_address=address if str(address).startswith(_LOOPBACK) else None,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot join the other processes: {error}") from None


def _leave(message: str) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr, flush=True)
    os._exit(1)  # an orderly exit would wait for the others


def is_leader() -> bool:
    return jax.process_index() == 0


@contextlib.contextmanager
def failing_together() -> Iterator[None]:
    """Bad input in one process stops all, or the others would wait for it."""
    problem = ""
    try:
        yield
    except InputError as error:
        problem = str(error)
    problems = _gathered(problem.encode(errors="replace"))
    if problem:
        raise InputError(problem)
    for process, theirs in enumerate(problems):
        if theirs:
            raise InputError(f"Process {process}: {theirs.decode()}")


def check_alike(identity: dict[str, str]) -> None:
    first, *others = map(json.loads, _gathered(json.dumps(identity).encode()))
    for process, theirs in enumerate(others, start=1):
        for name in (name for name in first if theirs.get(name) != first[name]):
            raise InputError(
                f"The {name} differs between process 0 and process {process}. Give all the same."
            )


def from_leader(content: bytes) -> bytes:
    return _gathered(content)[0]


def _gathered(content: bytes) -> list[bytes]:
    return from_each_process(content) if jax.process_count() > 1 else [content]
