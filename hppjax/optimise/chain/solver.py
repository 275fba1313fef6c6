"""The storage problem as a chain, with branch-and-bound where a relaxation is not enough."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import along_steps, map_blocks, transposed
from hppjax.core.status import Status
from hppjax.optimise.chain.callback import is_quicker_in_numba
from hppjax.optimise.chain.kernel import Lookahead, blank_lookahead
from hppjax.optimise.chain.lowering import chain_of, segment_count
from hppjax.optimise.chain.modes import block_lanes, relaxed_path, search_modes
from hppjax.optimise.chain.path import Path, as_optimal_path
from hppjax.optimise.passes import modes_of, solve_relaxed, solve_twice
from hppjax.optimise.problem import Answer, Problem, schedule_of
from hppjax.runtime.checkpoints import worth_keeping
from hppjax.runtime.host import Verdict


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def solve_as_chain(problem: Problem, searches: bool, uses_host: bool) -> Answer:
    """The relaxation's net moves are feasible. Unless it `searches`, the gap says what they lose.

    With `uses_host` it may call numba for speed alone.
    """
    lanes, steps = problem.step_hours.shape
    in_numba = uses_host and is_quicker_in_numba(lanes, steps)
    lanes = block_lanes(lanes, steps)

    @jax.jit
    def solve(modes: Array, wanted: Array, memo: Lookahead | None) -> Answer:
        if not in_numba:
            memo = memo or transposed(blank_lookahead(steps, segment_count(problem), len(modes)))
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
    move_mwh = along_steps(problem.storage).move_mwh(battery_mw, problem.step_hours)
    path = worth_keeping(transposed(Path(move_mwh, found.schedule.stored_mwh)))

    def answer(problem: Problem) -> Answer:
        flows = problem.best_flows(*transposed(as_optimal_path(chain_of(problem), path)))
        labels = {"gap": found.schedule.gap, "status": found.schedule.status}
        return found._replace(schedule=dataclasses.replace(schedule_of(problem, flows), **labels))

    return jax.jvp(answer, primals, tangents)


def _solve_block(problem: Problem, modes: Array, memo: Lookahead | None, in_numba: bool) -> Answer:
    path, losses, memo = relaxed_path(chain_of(problem), modes.T, transposed(memo), in_numba)
    move_mwh, stored_mwh = transposed(path)
    gap = losses.sum(axis=0)
    status = jnp.where(gap > 0, Status.FEASIBLE.value, Status.OPTIMAL.value).astype(jnp.int32)
    schedule = schedule_of(problem, problem.best_flows(move_mwh, stored_mwh))
    schedule = dataclasses.replace(schedule, gap=gap, status=status)
    nothing = jnp.zeros_like(gap)
    return Answer(schedule, (losses > 0).T, nothing.astype(bool), nothing, transposed(memo))


def _best_modes(problem: Problem, relaxed: Answer, wanted: Array) -> Verdict:
    """Branch-and-bound. Where it gives up, the relaxation's net moves decide."""
    verdict = search_modes(chain_of(lax.stop_gradient(problem)), wanted)
    modes = jnp.where(verdict.gap[:, None] > 0, modes_of(relaxed), verdict.modes)
    return verdict._replace(modes=modes)
