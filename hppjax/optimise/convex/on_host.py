"""Many banded programmes, solved in numba a pack at a time. Import this module lazily."""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.convex.accuracy import Accuracy
from hppjax.optimise.convex.numba_interior_point import (
    BOUND,
    CUTOFF,
    ERROR,
    VALUE,
    Work,
    solve_pack,
)
from hppjax.optimise.convex.pattern import Pattern
from hppjax.runtime.host import WIDTH, compiled, kernel_part

_OTHER_START_POWERS = (0.6, 0.4, 0.9)  # a solve that stalls seldom does so again from another start


class HostProgrammes(NamedTuple):
    """A `Programme` in contiguous doubles, `(entries, rows or columns, steps, lanes)`."""

    values: np.ndarray
    target: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Jobs(NamedTuple):
    """Each is one lane's programme, with at most one column of each step held at its low bound."""

    lanes: np.ndarray
    closed: np.ndarray  # (jobs, steps): that column, or -1
    cutoffs: np.ndarray  # a job ends unsolved once its value is proven to be no less


class Solved(NamedTuple):
    """Jobs are the last axis."""

    points: np.ndarray  # (parts, steps, jobs): the parts of a `Point`, one after the other
    values: np.ndarray  # infinite if no solution was found
    bounds: np.ndarray  # proven


class HostSolver:
    """For one thread."""

    def __init__(self, pattern: Pattern, programmes: HostProgrammes, accuracy: Accuracy) -> None:
        self.pattern, self.programmes, self.accuracy = pattern, programmes, accuracy
        self.work = Work.of(pattern, programmes.cost.shape[1])

    def solve(self, jobs: Jobs) -> Solved:
        solved = self._solve_from(jobs, self.accuracy.start_power)
        for start_power in _OTHER_START_POWERS:
            again = np.flatnonzero((solved.values == np.inf) & (solved.bounds < jobs.cutoffs))
            if len(again) and start_power != self.accuracy.start_power:
                found = self._solve_from(Jobs(*(part[again] for part in jobs)), start_power)
                for whole, part in zip(solved, found, strict=True):
                    whole[..., again] = part
        return solved

    def _solve_from(self, jobs: Jobs, start_power: float) -> Solved:
        (columns, steps, _), count = self.programmes.cost.shape, len(jobs.lanes)
        points = np.empty((4 * columns + self.pattern.rows, steps, count))
        solved = Solved(points, np.empty(count), np.empty(count))
        accuracy = self.accuracy._replace(start_power=start_power)
        _solve_jobs(self.pattern, self.programmes, jobs, accuracy, self.work, solved)
        return solved


@compiled
def _solve_jobs(
    pattern: Pattern,
    programmes: HostProgrammes,
    jobs: Jobs,
    accuracy: Accuracy,
    work: Work,
    solved: Solved,
) -> None:
    (columns, steps, _), figures = programmes.cost.shape, work.figures
    lanes, in_order = np.empty(WIDTH, np.uint64), np.empty(max(columns, pattern.rows), np.uint32)
    for item in range(len(in_order)):
        in_order[item] = item
    for first in range(0, len(jobs.lanes), WIDTH):
        used = min(WIDTH, len(jobs.lanes) - first)
        for slot in range(WIDTH):
            job = first + min(slot, used - 1)  # spare slots repeat the last
            lanes[slot], figures[CUTOFF, slot] = jobs.lanes[job], jobs.cutoffs[job]
        _load(programmes.values, pattern.entry_numbers, lanes, work.values)
        _load(programmes.target, in_order, lanes, work.target)
        _load(programmes.cost, in_order, lanes, work.cost)
        _load(programmes.curvature, in_order, lanes, work.curvature)
        _load(programmes.low, in_order, lanes, work.low)
        _load(programmes.high, in_order, lanes, work.width)
        for j in range(steps * columns):
            for slot in range(WIDTH):
                work.width[j, slot] -= work.low[j, slot]
        for slot in range(WIDTH):
            for step, column in enumerate(jobs.closed[first + min(slot, used - 1)]):
                if column >= 0:
                    work.width[step * columns + column, slot] = 0.0

        solve_pack(pattern, steps, work, accuracy)

        for slot in range(used):
            is_solved = figures[ERROR, slot] <= accuracy.slack
            is_solved &= figures[BOUND, slot] < figures[CUTOFF, slot]
            solved.values[first + slot] = figures[VALUE, slot] if is_solved else np.inf
            solved.bounds[first + slot] = figures[BOUND, slot]
        for part in range(5):
            count = columns if part < 4 else pattern.rows
            for item in range(count):
                for step in range(steps):
                    source = work.best[part * steps * columns + step * count + item]
                    into = solved.points[part * columns + item, step, first:]
                    for slot in range(used):
                        into[slot] = source[slot]


@kernel_part
def _load(source: np.ndarray, order: np.ndarray, lanes: np.ndarray, into: np.ndarray) -> None:
    count, steps, _ = source.shape
    for item in range(count):
        for step in range(steps):
            for slot in range(WIDTH):
                into[step * count + item, slot] = source[order[item], step, lanes[slot]]
