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
from jax import Array, lax

from hppjax.core.lanes import along_steps, map_blocks, transposed
from hppjax.core.status import Status
from hppjax.optimise.chain.callback import is_quicker_in_numba
from hppjax.optimise.chain.kernel import Chain, Lookahead, blank_lookahead
from hppjax.optimise.chain.modes import SEGMENTS, block_lanes, chain_for, relaxed_path, search_modes
from hppjax.optimise.chain.path import Path, as_optimal_path
from hppjax.optimise.passes import modes_of, solve_relaxed, solve_twice
from hppjax.optimise.problem import Answer, Problem, schedule_of
from hppjax.plant.dynamics import Flows, curtailed_mw, least_used_mw, most_battery_mw
from hppjax.runtime.checkpoints import worth_keeping
from hppjax.runtime.host import Verdict


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def solve_as_chain(problem: Problem, searches: bool, uses_host: bool) -> Answer:
    """The relaxation's net moves are feasible. Unless it `searches`, the gap says what they lose.

    With `uses_host` it may call numba for speed alone.
    """
    lanes, steps = problem.price.shape
    in_numba = uses_host and is_quicker_in_numba(lanes, steps)
    lanes = block_lanes(lanes, steps)

    @jax.jit
    def solve(modes: Array, wanted: Array, memo: Lookahead | None) -> Answer:
        if not in_numba:
            memo = memo or transposed(blank_lookahead(steps, SEGMENTS, len(modes)))
        solve_block = functools.partial(_solve_block, in_numba=in_numba)
        return map_blocks(lambda block: solve_block(*block), (problem, modes, memo), lanes)

    if not searches:
        return solve_relaxed(problem, solve)._replace(memo=None)
    choose = functools.partial(_best_modes, problem)
    return solve_twice(problem, solve, choose, if_unproven=Status.NODE_LIMIT)._replace(memo=None)


@solve_as_chain.defjvp
def _solve_as_chain_jvp(
    searches: bool, uses_host: bool, primals: tuple, tangents: tuple
) -> tuple[Answer, Answer]:
    """A derivative needs the path that was found, and nothing of how it was found."""
    (problem,), found = primals, solve_as_chain(primals[0], searches, uses_host)
    battery_mw = found.schedule.discharge_mw - found.schedule.charge_mw
    move_mwh = along_steps(problem.store).move_mwh(battery_mw, problem.step_hours)
    path = worth_keeping(transposed(Path(move_mwh, found.schedule.stored_mwh)))

    def answer(problem: Problem) -> Answer:
        flows = best_flows(problem, *transposed(as_optimal_path(chain_of(problem), path)))
        labels = {"gap": found.schedule.gap, "status": found.schedule.status}
        return found._replace(schedule=dataclasses.replace(schedule_of(problem, flows), **labels))

    return jax.jvp(answer, primals, tangents)


def _solve_block(problem: Problem, modes: Array, memo: Lookahead | None, in_numba: bool) -> Answer:
    path, losses, memo = relaxed_path(chain_of(problem), modes.T, transposed(memo), in_numba)
    move_mwh, stored_mwh = transposed(path)
    gap = losses.sum(axis=0)
    status = jnp.where(gap > 0, Status.FEASIBLE.value, Status.OPTIMAL.value).astype(jnp.int32)
    schedule = schedule_of(problem, best_flows(problem, move_mwh, stored_mwh))
    schedule = dataclasses.replace(schedule, gap=gap, status=status)
    nothing = jnp.zeros_like(gap)
    return Answer(schedule, (losses > 0).T, nothing.astype(bool), nothing, transposed(memo))


def _best_modes(problem: Problem, relaxed: Answer, wanted: Array) -> Verdict:
    """Branch-and-bound. Where it gives up, the relaxation's net moves decide."""
    verdict = search_modes(chain_of(lax.stop_gradient(problem)), wanted)
    modes = jnp.where(verdict.gap[:, None] > 0, modes_of(relaxed), verdict.modes)
    return verdict._replace(modes=modes)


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

    # Above the knee more battery power displaces generation, unless the price is negative.
    above_knee, below_knee = jnp.minimum(price, 0), jnp.maximum(price, 0)

    def discharging(price: Array) -> Array:
        return (price - plant.battery.wear_cost) * store.discharge_efficiency

    def charging(price: Array) -> Array:
        return (price + plant.battery.wear_cost) / store.charge_efficiency

    middle = jnp.where(knee_discharges, discharging(below_knee), charging(above_knee))
    cost = [discharging(above_knee), middle, charging(below_knee)]
    ends = problem.initial_mwh, problem.end_value, problem.goal_mwh
    return chain_for(problem.store, hours, edges_mw, cost, *ends)


def best_flows(problem: Problem, move_mwh: Array, stored_mwh: Array) -> Flows:
    """The most profitable export for given moves, with no ramp limit."""
    plant, store = along_steps((problem.plant, problem.store))
    battery_mw = store.battery_mw(move_mwh, problem.step_hours)
    least_mw = least_used_mw(plant, problem.generation_mw)
    used_mw = jnp.where(problem.price < 0, least_mw, problem.generation_mw)
    export_mw = jnp.clip(used_mw + battery_mw, -plant.import_mw, plant.export_mw)
    spilled_mw = curtailed_mw(problem.generation_mw, battery_mw, export_mw)
    return Flows(export_mw, battery_mw, spilled_mw, stored_mwh)
