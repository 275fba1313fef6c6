"""Best-first branch-and-bound over pairs of variables of which at most one may be positive.

In each round every lane's search asks for a few *jobs*, which fill the solver's packs together.
What a search asks for never depends on the other lanes. Only kernels import this.
"""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.convex.accuracy import Accuracy
from hppjax.optimise.convex.numba_banded import pattern_from
from hppjax.optimise.convex.numba_packs import (
    PackSolver,
    above_low,
    close,
    load,
    new_solver,
    solve_slots,
    store,
)
from hppjax.optimise.convex.numba_work import BOUND, CUTOFF, VALUE
from hppjax.optimise.search.numba_tree import (
    FIELDS,
    bound_of,
    branch,
    least_waiting,
    plant_root,
    take,
)
from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.numba_parts import Arena, kernel_part, new_array

_OVERLAP = 2e-8  # less than this counts as zero
_CLOSE, _ROUNDING = 1e-8, 1e-12  # a bound this close, absolutely and relatively, proves a value
_NODES_BETWEEN_DIVES = 64
_NODES_PER_STALL = 200  # so that a hopeless programme soon reaches the node limit
_NARROW_NODES = 16  # until then a search takes two nodes at a time, and then a whole pack
# Jobs that are no node of the tree. A dive rounds every overlapping pair until none is left, for a
# solution to prune with. Where that leaves no way to hold the floor, charging alone does.
_DIVE, _ALL_CHARGING = -1, -2

_JOB = np.dtype(
    [
        ("lane", np.int64),
        ("node", np.int64),
        ("cutoff", np.float64),
        ("value", np.float64),  # infinite if no solution was found
        ("bound", np.float64),  # proven
        ("worst_step", np.int64),  # of those that overlap, or -1
    ]
)
_SEARCH = np.dtype(
    [
        ("value", np.float64),  # the best so far
        ("stalled_bound", np.float64),  # the least of the nodes on which the solver stalled
        ("solved", np.int64),
        ("next_dive", np.int64),
        ("tree", np.int64),  # its number, or -1 if it needs none
    ]
)


class _Jobs(NamedTuple):
    """Those of one lane are together."""

    each: np.ndarray
    modes: np.ndarray  # (jobs, steps). Solving rounds the steps that overlap.


class _Pairs(NamedTuple):
    """Mode 1 holds the second column at its low bound of zero, and mode -1 the first."""

    columns: tuple[int, int]
    weights: np.ndarray  # (2, lanes): a step overlaps where both, times these, are above zero


@kernel_part
def search(arena: Arena, options: tuple, given: tuple, found: tuple, first: int, stop: int) -> None:
    """The kernel. With `most_nodes` of one it only rounds the relaxation, and with none not that.

    It finds by how much better modes could lower the value, the modes that had to be fixed, the
    mode that each step leans to, and the point. If it finds no solution, that gap is infinite.
    """
    wanted, weights, programme, (pattern, settings) = given[0], given[1], given[2:8], given[8:]
    pairs, accuracy = _Pairs((settings[0], settings[1]), weights), Accuracy(*options)
    most_nodes, first_start, gaps, steps = settings[2], settings[3], found[0], len(found[1])
    searches = new_array(arena, (stop - first,), _SEARCH)
    jobs, asked = _new_jobs(arena, len(searches), steps), _new_jobs(arena, len(searches), steps)
    count = 0
    for lane in range(first, stop):
        gaps[lane] = 0
        for step in range(steps):
            found[1][step, lane] = found[2][step, lane] = 0
        if wanted[lane]:
            own = searches[lane - first]
            own.value, own.stalled_bound, own.solved, own.next_dive = np.inf, np.inf, 0, 0
            _fill(jobs.modes[count], 0)
            count = _ask(jobs, count, lane, 0, np.inf)
    if not count:
        return

    solver = new_solver(arena, pattern_from(pattern), programme[1].shape[1])
    lanes, slots = new_array(arena, (WIDTH,), np.uint64), new_array(arena, (WIDTH,), np.uint64)
    trees = new_array(arena, (0, 0, FIELDS), np.float64)
    while count:
        for at in range(0, count, WIDTH):
            used = min(WIDTH, count - at)
            _load_jobs(solver, programme, pairs, jobs, at, used, lanes)
            solve_slots(solver, used, accuracy, first_start)
            kept = 0
            for slot in range(used):
                own = searches[jobs.each[at + slot].lane - first]
                if _read(solver, slot, pairs, jobs, at + slot, own, most_nodes, found):
                    slots[kept], kept = slot, kept + 1
            store(solver, slots[:kept], lanes, found[3])
        if not len(trees):
            # For the most that a search can branch. Memory that is never touched costs nothing.
            needed = _number_trees(jobs, count, searches, first, most_nodes, gaps)
            nodes = 2 * min(most_nodes, 1 << min(steps, 30)) + 1
            trees = new_array(arena, (needed, nodes, FIELDS), np.float64)
            for number in range(needed):
                plant_root(trees[number])
        count = _next_jobs(jobs, count, asked, searches, first, trees, most_nodes, gaps)
        jobs, asked = asked, jobs


@kernel_part
def _new_jobs(arena: Arena, lanes: int, steps: int) -> _Jobs:
    each = new_array(arena, (lanes * WIDTH,), _JOB)
    return _Jobs(each, new_array(arena, (len(each), steps), np.int8))


@kernel_part
def _ask(jobs: _Jobs, count: int, lane: int, node: int, cutoff: float) -> int:
    job = jobs.each[count]
    job.lane, job.node, job.cutoff = lane, node, cutoff
    return count + 1


@kernel_part
def _fill(modes: np.ndarray, mode: int) -> None:
    for step in range(len(modes)):
        modes[step] = mode


@kernel_part
def _load_jobs(
    solver: PackSolver,
    programme: tuple,
    pairs: _Pairs,
    jobs: _Jobs,
    at: int,
    used: int,
    lanes: np.ndarray,
) -> None:
    for slot in range(WIDTH):
        job = jobs.each[at + min(slot, used - 1)]  # spare slots repeat the last
        lanes[slot], solver.work.figures[CUTOFF, slot] = job.lane, job.cutoff
    load(solver, programme, lanes)
    for slot in range(used):
        for step in range(jobs.modes.shape[1]):
            mode = jobs.modes[at + slot, step]
            if mode:
                close(solver, slot, step, pairs.columns[int(mode == 1)])


@kernel_part
def _read(
    solver: PackSolver,
    slot: int,
    pairs: _Pairs,
    jobs: _Jobs,
    number: int,
    own: np.record,
    most_nodes: int,
    found: tuple,
) -> bool:
    """Note a job's result. Says whether it is its lane's answer for now, as a root is at first."""
    job, modes, figures = jobs.each[number], jobs.modes[number], solver.work.figures
    job.value, job.bound, job.worst_step = figures[VALUE, slot], figures[BOUND, slot], -1
    worst = _OVERLAP if most_nodes else np.inf
    for step in range(len(modes)):
        overlap = _lean(solver, slot, step, pairs, job.lane)[0]
        if not modes[step] and overlap > worst:
            job.worst_step, worst = step, overlap
    is_best = job.worst_step < 0 and job.value < own.value and job.bound < _cutoff(own.value)
    if is_best:
        own.value = job.value
    is_kept = is_best or job.node == 0
    for step in range(len(modes)):
        overlap, leaning = _lean(solver, slot, step, pairs, job.lane)
        leaning = modes[step] or leaning
        if is_kept:
            found[1][step, job.lane], found[2][step, job.lane] = modes[step], leaning
        if overlap > _OVERLAP:
            modes[step] = leaning
    return is_kept


@kernel_part
def _lean(solver: PackSolver, slot: int, step: int, pairs: _Pairs, lane: int) -> tuple[float, int]:
    """A step's overlap, and the mode to round it to."""
    first = above_low(solver, slot, step, pairs.columns[0]) * pairs.weights[0, lane]
    second = above_low(solver, slot, step, pairs.columns[1]) * pairs.weights[1, lane]
    return min(first, second), -1 if first < second else 1


@kernel_part
def _number_trees(
    roots: _Jobs, count: int, searches: np.ndarray, first: int, most_nodes: int, gaps: np.ndarray
) -> int:
    """One for each lane that its root did not settle. Says how many."""
    needed = 0
    for number in range(count):
        lane = roots.each[number].lane
        own = searches[lane - first]
        own.tree = -1
        if own.value == np.inf and most_nodes:
            own.tree, needed = needed, needed + 1
        elif own.value == np.inf:
            gaps[lane] = np.inf
    return needed


@kernel_part
def _next_jobs(
    jobs: _Jobs,
    count: int,
    asked: _Jobs,
    searches: np.ndarray,
    first: int,
    trees: np.ndarray,
    most_nodes: int,
    gaps: np.ndarray,
) -> int:
    """Fills in `asked` from the jobs that were solved, and the gap of each search that ends."""
    asked_count, dive = 0, -1
    for number in range(count):
        job = jobs.each[number]
        lane, own = job.lane, searches[job.lane - first]
        if own.tree < 0:
            continue
        tree, cutoff = trees[own.tree], _cutoff(own.value)
        if _grow(job, own, tree):
            dive = number
        if number + 1 < count and jobs.each[number + 1].lane == lane:
            continue

        before = asked_count
        if dive >= 0:
            for step in range(jobs.modes.shape[1]):
                asked.modes[asked_count, step] = jobs.modes[dive, step]
            asked_count, dive = _ask(asked, asked_count, lane, _DIVE, cutoff), -1
            continue
        for _ in range(min(2 if own.solved < _NARROW_NODES else WIDTH, most_nodes - own.solved)):
            if least_waiting(tree) < cutoff:
                node = take(tree, asked.modes[asked_count])
                asked_count = _ask(asked, asked_count, lane, node, cutoff)
        if asked_count > before:
            continue
        if own.value < np.inf:
            least = min(own.stalled_bound, least_waiting(tree))
            gaps[lane] = own.value - least if least < cutoff else 0.0
        elif most_nodes == 1 and job.node != _ALL_CHARGING:
            _fill(asked.modes[asked_count], 1)
            asked_count = _ask(asked, asked_count, lane, _ALL_CHARGING, cutoff)
        else:
            gaps[lane] = np.inf
    return asked_count


@kernel_part
def _grow(job: np.record, own: np.record, tree: np.ndarray) -> bool:
    """Branch on a job that overlaps. Says whether to dive from it."""
    own.solved += 1
    if job.bound >= _cutoff(own.value):
        return False
    if job.node >= 0:
        bound = max(job.bound, bound_of(tree, job.node))
        own.solved += _NODES_PER_STALL * (job.value == np.inf)
        if job.worst_step >= 0:
            branch(tree, job.node, job.worst_step, bound)
            if own.solved < own.next_dive:
                return False
            own.next_dive = own.solved + _NODES_BETWEEN_DIVES
        elif job.value == np.inf:  # the solver stalled, so nothing below this node is proven
            own.stalled_bound = min(own.stalled_bound, bound)
    return job.worst_step >= 0 and job.value < np.inf


@kernel_part
def _cutoff(value: float) -> float:
    return value - _CLOSE - _ROUNDING * abs(value) if value < np.inf else np.inf
