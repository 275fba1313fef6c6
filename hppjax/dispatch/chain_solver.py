"""Dispatch as a chain: each step's money as a function of the energy that it puts into store.

For a given battery power, the best export is the most the plant can send if the price is positive,
and the least if it is negative. Sales are then linear in battery power on either side of one knee,
where the connection or the curtailment rule starts to bind. The battery's own switch between
charging and discharging adds a second, so a step has three segments.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hppjax.battery.dynamics import Flows, curtailed_mw, least_used_mw, most_battery_mw
from hppjax.cores import on_cpu
from hppjax.dispatch.chain import Chain, Lookahead, blank_lookahead, fill_levels
from hppjax.dispatch.chain_path import reachable_range, solve_chain
from hppjax.dispatch.floor import holdable_floor
from hppjax.dispatch.passes import CHARGE, DISCHARGE, modes_of, solve_relaxed, solve_twice
from hppjax.dispatch.problem import Answer, Problem, schedule_of
from hppjax.host import Verdict, search_on_host
from hppjax.lanes import along_steps, map_blocks, ratio, transposed
from hppjax.status import Status

# Lanes times steps in one block, so that the kernel's levels stay in a CPU's cache.
_CPU_BLOCK_CELLS = 1600
_FEWEST_BLOCK_LANES = 32
_MOST_NODES_PER_STEP = 500
_SEGMENTS = 3


def solve_as_chain(problem: Problem, exact: bool) -> Answer:
    """The relaxation's net moves are feasible, and unless `exact`, the gap says what they lose."""
    lanes, steps = problem.price.shape
    if on_cpu():
        lanes = max(_CPU_BLOCK_CELLS // steps, _FEWEST_BLOCK_LANES)

    @jax.jit
    def solve(modes: Array, wanted: Array, memo: Lookahead | None) -> Answer:
        memo = memo or transposed(blank_lookahead(steps, _SEGMENTS, len(modes)))
        return map_blocks(lambda block: _solve_block(*block), (problem, modes, memo), lanes)

    if not exact:
        return solve_relaxed(problem, solve)
    choose = functools.partial(_best_modes, problem)
    return solve_twice(problem, solve, choose, if_unproven=Status.NODE_LIMIT)


def _solve_block(problem: Problem, modes: Array, memo: Lookahead | None) -> Answer:
    chain = _in_modes(chain_of(problem), modes.T)
    convex = lax.stop_gradient(chain._replace(cost=_envelope_cost(chain)))
    levels_mwh, memo = fill_levels(convex, transposed(memo), modes.T != 0)
    path = solve_chain(chain, levels_mwh)
    move_mwh, stored_mwh = transposed(path)
    losses = _envelope_losses(chain, path.move_mwh)
    gap = losses.sum(axis=0)
    status = jnp.where(gap > 0, Status.FEASIBLE.value, Status.OPTIMAL.value).astype(jnp.int32)
    schedule = schedule_of(problem, best_flows(problem, move_mwh, stored_mwh))
    schedule = dataclasses.replace(schedule, gap=gap, status=status)
    nothing = jnp.zeros_like(gap)
    return Answer(schedule, (losses > 0).T, nothing.astype(bool), nothing, transposed(memo))


def _best_modes(problem: Problem, relaxed: Answer, wanted: Array) -> Verdict:
    """Branch-and-bound. Where it gives up, the relaxation's net moves decide."""
    chain = chain_of(lax.stop_gradient(problem))
    arrays = (chain.edges_mwh, chain.cost, chain.retention, *reachable_range(chain))
    verdict = search_on_host(_search, (*arrays, chain.end_value), wanted, len(chain.cost))
    modes = jnp.where(verdict.gap[:, None] > 0, modes_of(relaxed), verdict.modes)
    return verdict._replace(modes=modes)


def _search(*arrays: np.ndarray) -> tuple[np.ndarray, float]:
    from hppjax.dispatch.chain_search import search_chain

    most_nodes = _MOST_NODES_PER_STEP * len(arrays[0])
    modes, nodes = search_chain(*arrays[:-1], float(arrays[-1]), most_nodes)
    return modes, 0.0 if nodes <= most_nodes else np.inf


def _in_modes(chain: Chain, modes: Array) -> Chain:
    edges_mwh, modes = chain.edges_mwh, modes[:, None]
    is_barred = jnp.where(edges_mwh < 0, modes == CHARGE, modes == DISCHARGE)
    return chain._replace(edges_mwh=jnp.where(is_barred, 0, edges_mwh))


def chain_of(problem: Problem) -> Chain:
    """The problem's own chain. Its first cost exceeds its second where burning energy would pay."""
    plant, store = jax.tree.map(lambda leaf: leaf[None], (problem.plant, problem.store))
    price, generation_mw, hours = transposed(
        (problem.price, problem.generation_mw, problem.step_hours)
    )
    least_mw = least_used_mw(plant, generation_mw)
    charge_mw, discharge_mw = most_battery_mw(plant, generation_mw)
    knee_mw = jnp.where(price < 0, -plant.import_mw - least_mw, plant.export_mw - generation_mw)
    knee_discharges = knee_mw > 0
    edges_mw = (
        discharge_mw,
        jnp.where(knee_discharges, jnp.minimum(knee_mw, discharge_mw), 0),
        jnp.where(knee_discharges, 0, jnp.maximum(knee_mw, -charge_mw)),
        -charge_mw,
    )
    edges_mwh = [store.move_mwh(edge_mw, hours) for edge_mw in edges_mw]

    # Above the knee more battery power displaces generation, unless the price is negative.
    above_knee, below_knee = jnp.minimum(price, 0), jnp.maximum(price, 0)

    def discharging(price: Array) -> Array:
        return (price - plant.battery.wear_cost) * store.discharge_efficiency

    def charging(price: Array) -> Array:
        return (price + plant.battery.wear_cost) / store.charge_efficiency

    middle = jnp.where(knee_discharges, discharging(below_knee), charging(above_knee))
    retention = store.retention(hours)
    floor_mwh, ceiling_mwh = problem.store.floor_mwh, problem.store.ceiling_mwh
    floor_mwh = holdable_floor(
        floor_mwh, ceiling_mwh, problem.initial_mwh, edges_mwh[-1], retention
    )
    end_low_mwh, end_high_mwh = floor_mwh[-1], ceiling_mwh
    if problem.goal_mwh is not None:
        end_low_mwh = end_high_mwh = jnp.clip(problem.goal_mwh, end_low_mwh, end_high_mwh)
    return Chain(
        edges_mwh=jnp.stack(edges_mwh, axis=1),
        cost=jnp.stack([discharging(above_knee), middle, charging(below_knee)], axis=1),
        retention=retention,
        floor_mwh=floor_mwh,
        ceiling_mwh=ceiling_mwh,
        initial_mwh=problem.initial_mwh,
        end_value=problem.end_value,
        end_low_mwh=end_low_mwh,
        end_high_mwh=end_high_mwh,
    )


def _envelope_cost(chain: Chain) -> Array:
    """Costs that rise: where the first two segments do not, both take their mean."""
    first, second, third = jnp.unstack(chain.cost, axis=1)
    out_mwh, in_mwh = -chain.edges_mwh[:, 0], chain.edges_mwh[:, 2]
    mean = first + (second - first) * ratio(in_mwh, in_mwh + out_mwh)
    burns = first > second
    return jnp.stack([jnp.where(burns, mean, first), jnp.where(burns, mean, second), third], axis=1)


def _envelope_losses(chain: Chain, move_mwh: Array) -> Array:
    """How much more each move costs than the envelope says: nothing at a segment's far end."""
    out_mwh, in_mwh = -chain.edges_mwh[:, 0], chain.edges_mwh[:, 2]
    burnt_mwh = ratio(
        jnp.minimum(in_mwh * (out_mwh + move_mwh), out_mwh * (in_mwh - move_mwh)), in_mwh + out_mwh
    )
    gain = chain.cost[:, 0] - chain.cost[:, 1]
    rounding_mwh = 16 * jnp.finfo(move_mwh.dtype).eps * chain.ceiling_mwh[None]
    return jnp.where((gain > 0) & (burnt_mwh > rounding_mwh), gain * burnt_mwh, 0)


def best_flows(problem: Problem, move_mwh: Array, stored_mwh: Array) -> Flows:
    """The most profitable export for given moves, with no ramp limit."""
    plant, store = along_steps((problem.plant, problem.store))
    battery_mw = store.battery_mw(move_mwh, problem.step_hours)
    least_mw = least_used_mw(plant, problem.generation_mw)
    used_mw = jnp.where(problem.price < 0, least_mw, problem.generation_mw)
    export_mw = jnp.clip(used_mw + battery_mw, -plant.import_mw, plant.export_mw)
    spilled_mw = curtailed_mw(problem.generation_mw, battery_mw, export_mw)
    return Flows(export_mw, battery_mw, spilled_mw, stored_mwh)
