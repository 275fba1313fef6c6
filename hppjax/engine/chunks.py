"""Run designs by scenarios through the day loop, a chunk of lanes at a time."""

import functools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hppjax.core.parameters import in_a_trace
from hppjax.engine.calls import run_call
from hppjax.engine.day_loop import Job, horizon_days_of
from hppjax.engine.design import Structure
from hppjax.engine.running import Record, Running
from hppjax.runtime.cores import core_count, map_compiled, on_cpu
from hppjax.runtime.devices import mesh_of, on_every_device, to_host
from hppjax.runtime.programs import program

_FEWEST_LANES = 32


class _Cells(NamedTuple):
    """Lanes times steps. A CPU wants them in cache; an accelerator wants many."""

    of_a_day: int
    of_a_plan: int  # which for some strategies is the whole period
    of_a_call: int  # a short period's chunk takes less time than calling it


_ON_CPU = _Cells(3200, 2**18, 2**19)
_ON_ACCELERATOR = _Cells(2**21, 2**21, 2**25)


class _Layout(NamedTuple):
    chunks: int  # in one call, on all devices
    lanes: int  # of a chunk


def run_chunks(
    job: Job,
    structure: Structure,
    batch: tuple[int, ...],
    scenarios: np.ndarray | Array,
    running: Running,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Totals `(*batch, scenarios)` and, if kept, steps `(*batch, scenarios, days, slots)`.

    The leaves of the job's design broadcast to `batch`, and `scenarios` to the totals.
    """
    shape = (*batch, scenarios.shape[-1])
    lanes, is_traced = math.prod(shape), in_a_trace(job)
    devices = running.devices_for(lanes, is_traced=is_traced)
    mesh, most_lanes = mesh_of(devices), running.chunk_size or default_lanes(job)
    static: dict[str, Any] = {"structure": structure, "batch": batch, "mesh": mesh}

    def indices(start: int, layout: _Layout) -> tuple[np.ndarray, Any]:
        """The last lane is repeated to fill up, so that one compiled program serves all."""
        lane = np.minimum(start + np.arange(math.prod(layout)), lanes - 1).reshape(layout)
        scenario = scenarios.ravel()[lane % scenarios.size]
        return (lane // shape[-1]).astype(np.int32), scenario.astype(np.int32)

    if is_traced:
        layout = _in_one_call(lanes, most_lanes, max(len(devices), 1))
        outputs = run_call(job, indices(0, layout), **static)
        return _unchunk(outputs if mesh is None else on_every_device(outputs, mesh), shape)
    is_small = lanes == 1 and most_lanes > 1  # so that only the time of the calls matters
    if is_small and running._replace(held_bytes=0) == Running():
        outputs = run_call(job, indices(0, _Layout(1, 1)), **static)
        return _unchunk_on_device(outputs, shape) if batch else outputs

    if mesh is not None or running.devices:
        job = jax.device_get(job)  # which frees it from any one device
    threads = core_count() if on_cpu() and mesh is None else 1
    in_calls = functools.partial(_in_calls, job, lanes, len(devices), threads)
    most_lanes, threads = running.fitted(
        min(most_lanes, lanes),
        min(threads, lanes),
        devices,
        lambda most: run_call.needed_bytes(job, indices(0, in_calls(most)), **static),
    )
    layout, gathered = in_calls(most_lanes), _Gathered(lanes, running)
    while gathered.done < lanes and (record := running.journal.replay()) is not None:
        gathered.add(record)

    def run(start: int) -> Record:
        totals, steps = to_host(run_call(job, indices(start, layout), **static), mesh)
        return {name: values[: lanes - start] for name, values in (totals | steps).items()}

    for record in map_compiled(run, range(gathered.done, lanes, math.prod(layout)), threads):
        running.journal.record(record)
        gathered.add(record)
    return jax.device_put(_unchunk(gathered.totals_and_steps(), shape))


def default_lanes(job: Job) -> int:
    days, slots = job.dates.is_real.shape
    cells, planned_steps = _cells(), horizon_days_of(job.design.strategy, days) * slots
    by_day = max(cells.of_a_day // slots, _FEWEST_LANES)
    return min(by_day, max(cells.of_a_plan // planned_steps, 1))


def _cells() -> _Cells:
    return _ON_CPU if on_cpu() else _ON_ACCELERATOR


def _in_one_call(lanes: int, most_lanes: int, devices: int) -> _Layout:
    chunks = devices * -(-lanes // (most_lanes * devices))
    return _Layout(chunks, -(-lanes // chunks))


def _in_calls(job: Job, lanes: int, devices: int, threads: int, most_lanes: int) -> _Layout:
    """Equal shares for all devices or threads, unless a share would be too small to gain from."""
    threads = min(threads, max(lanes // min(most_lanes, _FEWEST_LANES), 1))
    chunks, size = _in_one_call(lanes, most_lanes, devices * threads)
    in_turn = chunks // (devices * threads)
    most_together = max(_cells().of_a_call // (size * job.dates.is_real.size), 1)
    rounds = -(-in_turn // most_together)
    return _Layout(devices * -(-in_turn // rounds), size)


class _Gathered:
    """The lanes that are finished, on the host."""

    def __init__(self, lanes: int, running: Running) -> None:
        self.lanes, self.progress, self.done = lanes, running.progress, 0
        self.arrays: Record = {}

    def add(self, record: Record) -> None:
        for name, part in record.items():
            if name not in self.arrays:
                self.arrays[name] = np.empty((self.lanes, *part.shape[1:]), part.dtype)
            self.arrays[name][self.done : self.done + len(part)] = part
        self.done += len(part)
        self.progress(self.done / self.lanes)

    def totals_and_steps(self) -> tuple[Record, Record]:
        totals = {name: values for name, values in self.arrays.items() if values.ndim == 1}
        return totals, {name: v for name, v in self.arrays.items() if name not in totals}


def _unchunk(outputs: Any, shape: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda v: v[: math.prod(shape)].reshape(shape + v.shape[1:]), outputs)


_unchunk_on_device = program("shape")(_unchunk)
