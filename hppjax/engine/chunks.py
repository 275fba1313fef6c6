"""Run designs by scenarios through the day loop, a chunk of lanes at a time."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.cores import core_count, map_compiled, on_cpu
from hppjax.engine.day_loop import Job, first_bid, horizon_days_of, run_days
from hppjax.engine.design import Structure
from hppjax.engine.smoothing import smooth_derivatives
from hppjax.lanes import to_lanes
from hppjax.parameters import is_traced
from hppjax.plant import flat_without_battery
from hppjax.strategies.bidders import Bid
from hppjax.ties import differentiate_off_ties

# Lanes times steps of a day in one chunk. A CPU wants them in cache; an accelerator wants many.
_CPU_CHUNK_CELLS = 6400
_ACCELERATOR_CHUNK_CELLS = 2**21
_FEWEST_LANES = 32
# Lanes times steps of one plan, which for some strategies is the whole period.
_CPU_PERIOD_CELLS = 2**18
_CALL_CELLS = 2**19

Progress = Callable[[float], None]


def run_chunks(
    job: Job,
    structure: Structure,
    batch: tuple[int, ...],
    scenarios: np.ndarray | Array,
    chunk_size: int | None,
    progress: Progress | None = None,
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Totals `(*batch, scenarios)` and, if kept, steps `(*batch, scenarios, days, slots)`.

    The leaves of the job's design broadcast to `batch`, and `scenarios` to the totals.
    """
    shape = (*batch, scenarios.shape[-1])
    lanes = math.prod(shape)
    chunks = -(-lanes // (chunk_size or _default_lanes(job)))
    # Under `jit` the dates are traced, even if all that the user passed is constant.
    is_in_a_trace = any(map(is_traced, jax.tree.leaves(job)))
    if on_cpu() and not is_in_a_trace:  # leave no core idle
        chunks = max(chunks, min(core_count(), lanes // _FEWEST_LANES))
    size = -(-lanes // chunks)
    # A short period's chunk takes less time than calling it, so several go into one call.
    most_together = max(_CALL_CELLS // (size * job.dates.is_real.size), 1)
    calls = max(-(-chunks // most_together), min(chunks, core_count()))
    together = chunks if is_in_a_trace else -(-chunks // calls)
    calls = -(-chunks // together)
    # The last lane is repeated to fill up, so that one compiled program serves all.
    lane = np.minimum(np.arange(calls * together * size), lanes - 1).reshape(calls, together, size)
    scenario = scenarios.ravel()[lane % scenarios.size]
    indices = (lane // shape[-1]).astype(np.int32), scenario.astype(np.int32)

    def run(call: Any) -> Any:
        return _run_call(job, *call, structure=structure, batch=batch)

    if is_in_a_trace:
        outputs = run([index[0] for index in indices])
        return jax.tree.map(lambda leaf: _unchunk(leaf[None], shape), outputs)
    gathered = None
    for call, outputs in enumerate(map_compiled(run, list(zip(*indices, strict=True)))):
        if gathered is None:
            gathered = jax.tree.map(lambda v: np.empty((calls, *v.shape), v.dtype), outputs)
        for whole, part in zip(jax.tree.leaves(gathered), jax.tree.leaves(outputs), strict=True):
            whole[call] = part
        if progress is not None:
            progress((call + 1) / calls)
    return jax.device_put(jax.tree.map(lambda leaf: _unchunk(leaf, shape), gathered))


def _default_lanes(job: Job) -> int:
    days, slots = job.dates.is_real.shape
    cells, planned_cells = _CPU_CHUNK_CELLS, _CPU_PERIOD_CELLS
    if not on_cpu():
        cells = planned_cells = _ACCELERATOR_CHUNK_CELLS
    planned_steps = horizon_days_of(job.design.strategy, days) * slots
    return min(max(cells // slots, _FEWEST_LANES), max(planned_cells // planned_steps, 1))


def _unchunk(leaf: Any, shape: tuple[int, ...]) -> Any:
    rest = leaf.shape[2:]
    return leaf.reshape(-1, *rest)[: math.prod(shape)].reshape(shape + rest)


@jax.jit(static_argnames=("structure", "batch"))
def _run_call(
    job: Job, design_index: Array, scenario: Array, *, structure: Structure, batch: tuple[int, ...]
) -> Any:
    """The indices are `(chunks, lanes)`. The outputs have those as one axis."""
    by_design = to_lanes(job.design, batch), job.common_bid

    def run_lanes(job: Job, scenario: Array) -> Any:
        totals, steps = run_days(job, scenario, structure=structure)
        return totals, jax.tree.map(lambda days: jnp.swapaxes(days, 0, 1), steps)

    off_ties = differentiate_off_ties(run_lanes, structure.solver.hair)
    run = smooth_derivatives(off_ties, structure.smoothed)

    def run_chunk(indices: tuple[Array, Array]) -> Any:
        design, bid = jax.tree.map(lambda leaf: leaf[indices[0]], by_design)
        design = design._replace(plant=flat_without_battery(design.plant))
        return run(job._replace(design=design, common_bid=bid), indices[1])

    if len(scenario) == 1:
        return run_chunk((design_index[0], scenario[0]))
    # A gradient then holds the days of one chunk at a time.
    outputs = lax.map(jax.checkpoint(run_chunk, prevent_cse=False), (design_index, scenario))
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outputs)


@jax.jit(static_argnames=("structure", "batch"))
def common_bid(job: Job, *, structure: Structure, batch: tuple[int, ...]) -> Bid:
    """Each design's bid for the first day of the first scenario."""
    bid = functools.partial(first_bid, structure=structure)
    design = to_lanes(job.design, batch)
    job = job._replace(design=design._replace(plant=flat_without_battery(design.plant)))
    return differentiate_off_ties(bid, structure.solver.hair)(
        job, jnp.zeros(math.prod(batch), jnp.int32)
    )
