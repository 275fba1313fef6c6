"""The compiled programs that run the day loop for chunks of lanes."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from hppjax.core.lanes import to_lanes
from hppjax.core.ties import differentiate_off_ties
from hppjax.engine.day_loop import Job, first_bid, run_days
from hppjax.engine.design import Structure
from hppjax.engine.slopes import jvp_by_slopes
from hppjax.engine.smoothing import at_scattered_power, smooth_derivatives
from hppjax.engine.year_loop import run_years
from hppjax.plant.assets import flat_without_battery
from hppjax.runtime.devices import sharded
from hppjax.runtime.effort import Work
from hppjax.runtime.programs import program
from hppjax.strategies.stages import Bid


@program("structure", "batch", "mesh", work=Work.LOOP)
def run_call(
    job: Job,
    indices: tuple[Array, Array],
    *,
    structure: Structure,
    batch: tuple[int, ...],
    mesh: Mesh | None,
) -> Any:
    """`indices` are each lane's design and scenario, `(chunks, lanes)`: one axis in the outputs."""
    run = functools.partial(_run_in_turn, structure=structure, batch=batch)
    return sharded(run, mesh)(job, indices)


def _run_in_turn(
    job: Job, indices: tuple[Array, Array], *, structure: Structure, batch: tuple[int, ...]
) -> Any:
    by_design = to_lanes(job.design, batch), job.common_bid

    def run_lanes(job: Job, scenario: Array) -> Any:
        run = run_days if structure.life is None else run_years
        totals, steps = run(job, scenario, structure=structure)
        return totals, jax.tree.map(lambda days: jnp.swapaxes(days, 0, 1), steps)

    jvp = functools.partial(jvp_by_slopes, job.design, structure)
    off_ties = differentiate_off_ties(
        run_lanes, structure.solver.tie_perturbation, at_scattered_power, jvp
    )
    run = smooth_derivatives(off_ties, structure.smoothed)

    def run_chunk(indices: tuple[Array, Array]) -> Any:
        design, bid = jax.tree.map(lambda leaf: leaf[indices[0]], by_design)
        design = design._replace(plant=flat_without_battery(design.plant))
        return run(job._replace(design=design, common_bid=bid), indices[1])

    if len(indices[0]) == 1:
        return run_chunk((indices[0][0], indices[1][0]))
    # A gradient then holds the days of one chunk at a time.
    outputs = lax.map(jax.checkpoint(run_chunk, prevent_cse=False), indices)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outputs)


@program("structure", "batch", work=Work.LOOP)
def common_bid(job: Job, *, structure: Structure, batch: tuple[int, ...]) -> Bid:
    """Each design's bid for the first day of the first scenario."""
    bid = functools.partial(first_bid, structure=structure)
    design = to_lanes(job.design, batch)
    job = job._replace(design=design._replace(plant=flat_without_battery(design.plant)))
    return differentiate_off_ties(bid, structure.solver.tie_perturbation)(
        job, jnp.zeros(math.prod(batch), jnp.int32)
    )
