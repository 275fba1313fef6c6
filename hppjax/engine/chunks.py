"""Run designs by scenarios through the day loop, a chunk of lanes at a time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.cores import core_count, map_compiled, on_cpu
from hppjax.engine.day_loop import run_days
from hppjax.engine.design import Design, Structure
from hppjax.lanes import to_lanes
from hppjax.parameters import is_traced
from hppjax.scenarios.source import Date, Source
from hppjax.ties import differentiate_off_ties

# Lanes times steps of a day in one chunk. A CPU wants them in cache; an accelerator wants many.
_CPU_CHUNK_CELLS = 6400
_ACCELERATOR_CHUNK_CELLS = 2**21
_FEWEST_LANES = 32
# Lanes times steps of the whole period, for a strategy that holds all of it in memory.
_CPU_PERIOD_CELLS = 2**18

Progress = Callable[[float], None]


class Job(NamedTuple):
    design: Design  # leaves broadcast to the batch
    source: Source
    dates: Date


def run_chunks(
    job: Job,
    structure: Structure,
    batch: tuple[int, ...],
    scenarios: np.ndarray,
    chunk_size: int | None,
    progress: Progress | None = None,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Totals `(*batch, scenarios)` and, if kept, steps `(*batch, scenarios, days, slots)`."""
    shape = (*batch, len(scenarios))
    lanes = math.prod(shape)
    chunks = -(-lanes // (chunk_size or _default_lanes(job)))
    # Under `jit` the dates are traced, even if all that the user passed is constant.
    is_in_a_trace = any(map(is_traced, jax.tree.leaves(job)))
    if on_cpu() and not is_in_a_trace:  # leave no core idle
        chunks = max(chunks, min(core_count(), lanes // _FEWEST_LANES))
    size = -(-lanes // chunks)
    # The last chunk repeats the last lane, so that one compiled program serves all.
    lane = np.minimum(np.arange(chunks * size), lanes - 1).reshape(chunks, size)
    design, position = np.divmod(lane, len(scenarios))
    indices = design.astype(np.int32), scenarios[position].astype(np.int32)

    def run(chunk: Any) -> Any:
        return _run_chunk(job, *chunk, structure=structure, batch=batch)

    if is_in_a_trace:
        outputs = lax.map(run, indices)
        return jax.tree.map(lambda leaf: _unchunk(leaf, shape), outputs)
    finished = []
    for outputs in map_compiled(run, list(zip(*indices, strict=True))):
        finished.append(outputs)
        if progress is not None:
            progress(len(finished) / chunks)
    return jax.device_put(jax.tree.map(lambda *parts: _unchunk(np.stack(parts), shape), *finished))


def _default_lanes(job: Job) -> int:
    days, slots = job.dates.is_real.shape
    if job.design.strategy._plans_once:
        cells = _CPU_PERIOD_CELLS if on_cpu() else _ACCELERATOR_CHUNK_CELLS
        return max(cells // (days * slots), 1)
    cells = _CPU_CHUNK_CELLS if on_cpu() else _ACCELERATOR_CHUNK_CELLS
    return max(cells // slots, _FEWEST_LANES)


def _unchunk(leaf: Any, shape: tuple[int, ...]) -> Any:
    rest = leaf.shape[2:]
    return leaf.reshape(-1, *rest)[: math.prod(shape)].reshape(shape + rest)


@jax.jit(static_argnames=("structure", "batch"))
def _run_chunk(
    job: Job, design_index: Array, scenario: Array, *, structure: Structure, batch: tuple[int, ...]
) -> Any:
    design = jax.tree.map(lambda leaf: leaf[design_index], to_lanes(job.design, batch))
    run = differentiate_off_ties(
        lambda *inputs: run_days(*inputs, structure=structure), structure.solver.hair
    )
    totals, steps = run(design, job.source, job.dates, scenario)
    return totals, jax.tree.map(lambda days: jnp.swapaxes(days, 0, 1), steps)
