"""The storage problem as a chain, with branch-and-bound where a relaxation is not enough."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.core.lanes import along_steps, any_lane, map_blocks, transposed, where_lanes
from hppjax.core.status import Status
from hppjax.optimise.chain.envelope import losses_of, relax
from hppjax.optimise.chain.kernel import Chain, fill_levels
from hppjax.optimise.chain.lowering import chain_of
from hppjax.optimise.chain.on_host import chains_on_host, problems_on_host
from hppjax.optimise.chain.path import Path, as_optimal_path, solve_chain
from hppjax.optimise.problem import Answer, Problem, Schedule, schedule_of, shortfall_mwh
from hppjax.runtime.checkpoints import worth_keeping
from hppjax.runtime.cores import on_cpu

# Lanes times steps in one block, so that the kernel's levels stay in a CPU's cache.
_CPU_BLOCK_CELLS = 3200
_FEWEST_BLOCK_LANES = 32
# Below these, loading and calling numba cost more than they save.
_FEWEST_NUMBA_STEPS = 128
_LEAST_NUMBA_WORK = 2**17  # JAX's is lanes times steps squared
_FEWEST_NUMBA_CELLS = 200  # for a chain that has more than a price to pay


class Paths(NamedTuple):
    gap: Array  # (lanes,), in the chain's own cost
    move_mwh: Array  # (lanes, steps), like the next
    stored_mwh: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def solve_as_chain(problem: Problem, exact: bool) -> Answer:
    """The relaxation's net moves are feasible. Unless `exact`, the gap says what they lose."""
    lanes, steps = problem.step_hours.shape
    is_rich = bool(problem.payoff.knees) or problem.payoff.premium is not None
    if exact and on_cpu() and _is_quicker_in_numba(lanes, steps, is_rich):
        return _on_host(problem, jnp.ones(lanes, bool))
    relaxed = map_blocks(_on_device, problem, _block_lanes(lanes, steps))
    if not (exact and problem.may_overlap):  # so no callback, which JAX could not cache on disk
        return relaxed
    wanted = relaxed.schedule.gap > 0
    return lax.cond(
        any_lane(wanted),
        lambda: where_lanes(wanted, _on_host(problem, wanted), relaxed),
        lambda: relaxed,
    )


@solve_as_chain.defjvp
def _solve_as_chain_jvp(exact: bool, primals: tuple, tangents: tuple) -> tuple[Answer, Answer]:
    """A derivative needs the path that was found, and nothing of how it was found."""
    (problem,), found = primals, solve_as_chain(primals[0], exact)
    battery_mw = found.schedule.discharge_mw - found.schedule.charge_mw
    move_mwh = along_steps(problem.storage).move_mwh(battery_mw, problem.step_hours)
    path = worth_keeping(transposed(Path(move_mwh, found.schedule.stored_mwh)))

    def answer(problem: Problem) -> Answer:
        flows = problem.best_flows(*transposed(as_optimal_path(chain_of(problem), path)))
        gap, status = found.schedule.gap, found.schedule.status
        schedule = dataclasses.replace(schedule_of(problem, flows), gap=gap, status=status)
        return found._replace(schedule=schedule)

    return jax.jvp(answer, primals, tangents)


def best_paths(chain: Chain, searches: Array | None) -> Paths:
    """For a chain that nearly always needs a search, which the lanes of `searches` get."""
    steps, lanes = chain.retention.shape
    settled = lax.stop_gradient(chain)
    if searches is None:
        in_blocks = transposed(settled), _block_lanes(lanes, steps)
        found = map_blocks(lambda block: _relaxed(transposed(block))[0], *in_blocks)
    else:
        found = Paths(*chains_on_host(settled, searches))
    path = transposed(as_optimal_path(chain, Path(found.move_mwh.T, found.stored_mwh.T)))
    return found._replace(**path._asdict())


def status_of(gap: Array, if_unproven: Status) -> Array:
    return jnp.where(gap > 0, if_unproven.value, Status.OPTIMAL.value).astype(jnp.int32)


def _relaxed(chain: Chain) -> tuple[Paths, Array]:
    """Also what each net move loses against the envelope."""
    relaxed, has_bridge = relax(chain)
    path = solve_chain(chain, fill_levels(relaxed))
    losses = lax.cond(
        has_bridge,
        lambda: losses_of(chain, relaxed, path.move_mwh),
        lambda: jnp.zeros_like(path.move_mwh),
    )
    return Paths(losses.sum(axis=0), path.move_mwh.T, path.stored_mwh.T), losses.T


def _on_device(problem: Problem) -> Answer:
    (gap, *path), losses = _relaxed(chain_of(problem))
    schedule = schedule_of(problem, problem.best_flows(*path))
    schedule = dataclasses.replace(schedule, gap=gap, status=status_of(gap, Status.FEASIBLE))
    return Answer(schedule, losses > 0, jnp.zeros(gap.shape, bool), jnp.zeros_like(gap))


def _on_host(problem: Problem, wanted: Array) -> Answer:
    objective, gap, losses, *series = problems_on_host(problem, wanted)
    labels = gap, status_of(gap, Status.NODE_LIMIT), shortfall_mwh(problem, series[-1])
    schedule = Schedule(objective, *labels, *series)
    return Answer(schedule, losses > 0, jnp.zeros(gap.shape, bool), jnp.zeros_like(gap))


def _block_lanes(lanes: int, steps: int) -> int:
    return max(_CPU_BLOCK_CELLS // steps, _FEWEST_BLOCK_LANES) if on_cpu() else lanes


def _is_quicker_in_numba(lanes: int, steps: int, is_rich: bool) -> bool:
    is_long = steps >= _FEWEST_NUMBA_STEPS and lanes * steps**2 >= _LEAST_NUMBA_WORK
    return is_long or (is_rich and lanes * steps >= _FEWEST_NUMBA_CELLS)
