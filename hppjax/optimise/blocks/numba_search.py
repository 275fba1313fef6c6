"""The twin of `search.on_device`, a lane at a time. A step's two shared columns are its pair."""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.blocks.numba_matrix import SHARED, new_matrix, place
from hppjax.optimise.blocks.numba_method import (
    Point,
    Programme,
    Work,
    new_programme,
    new_work,
    solve_programme,
)
from hppjax.optimise.blocks.settings import Settings
from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.numba_parts import Arena, kernel_part, new_array

_ROUNDING_BOUND = -float(np.finfo(np.float64).max)  # so that it comes first


class _Pool(NamedTuple):
    modes: np.ndarray  # (slots, steps). The first slot holds the node that is being solved.
    bound: np.ndarray


@kernel_part
def search_lanes(
    arena: Arena, options: tuple, given: tuple, found: tuple, first: int, stop: int
) -> None:
    """A mode of 1 leaves a step only its first shared column, and -1 only its second."""
    rows, numbers = options
    link, cost, limits, entries = given[2], given[4], given[-2], given[-1]
    every = (*numbers, limits[0], limits[1])
    settings = Settings(*every)
    steps, blocks, _ = link.shape
    columns = (len(cost) - SHARED * steps) // (steps * blocks)
    matrix = new_matrix(arena, rows, entries, columns, steps, blocks)
    programme, work = new_programme(arena, matrix), new_work(arena, matrix)
    places = new_array(arena, (len(cost),), np.int64)
    for i in range(SHARED * steps):
        places[i] = matrix.own * WIDTH + SHARED * (i % steps) + i // steps
    i = SHARED * steps
    for column in range(columns):
        for t in range(steps):
            for block in range(blocks):
                places[i], i = place(matrix, column, t, block), i + 1
    slots = settings.most_nodes + 5
    pool = _Pool(
        new_array(arena, (slots, steps), np.int8),
        new_array(arena, (slots,), np.float64),
    )
    for lane in range(first, stop):
        _load(programme, places, given, lane)
        _search(programme, work, settings, pool, places, given, found, lane)


@kernel_part
def _load(programme: Programme, places: np.ndarray, given: tuple, lane: int) -> None:
    values, link, target, cost, low, high = given[1:7]
    matrix, (steps, blocks, _) = programme.matrix, link.shape
    for i in range(len(places)):
        at, least = places[i], np.float64(low[i, lane])
        programme.cost[at], programme.low[at], programme.counts[at] = cost[i, lane], least, 1
        programme.width[at] = high[i, lane] - least
    for t in range(steps):
        for block in range(blocks):
            at, stride = place(matrix, 0, t, block), matrix.cells * WIDTH
            for e in range(len(values)):
                matrix.values[at + e * stride] = values[e, t, block, lane]
            matrix.values[at + len(values) * stride] = link[t, block, lane]
            for row in range(len(target)):
                programme.target[at + row * stride] = target[row, t, block, lane]


@kernel_part
def _search(
    programme: Programme,
    work: Work,
    settings: Settings,
    pool: _Pool,
    places: np.ndarray,
    given: tuple,
    found: tuple,
    lane: int,
) -> None:
    (high, stake, leaning), (outcome, best_modes) = given[6:9], found[:2]
    modes, steps, x = pool.modes, len(stake), work.by_column
    best, given_up, has_branched, solved, waiting = np.inf, np.inf, False, 0, 1
    pool.bound[1] = -np.inf
    for t in range(steps):
        modes[1, t] = best_modes[t, lane] = 0
    while waiting:
        _take_most_promising(pool, waiting)
        bound, waiting = pool.bound[0], waiting - 1
        if not bound < _cutoff(best, settings):
            break
        if bound > _ROUNDING_BOUND and solved >= settings.most_nodes:
            given_up = min(given_up, bound)
            break
        for i in range(SHARED * steps):
            is_closed = modes[0, i % steps] == (-1 if i < steps else 1)
            programme.width[places[i]] = (
                0.0 if is_closed else high[i, lane] - programme.low[places[i]]
            )
        value, solved = solve_programme(programme, work, settings, len(places)), solved + 1
        if value == np.inf:
            given_up = min(given_up, bound)
            continue
        worst, most = -1, 0.0
        for t in range(steps):
            overlap = (min(x[places[t]], x[places[steps + t]]) - settings.noise) * stake[t, lane]
            if overlap > most:
                worst, most = t, overlap
        if worst < 0:
            if value < _cutoff(best, settings):
                best = value
                _store(programme, work.best, places, found, lane)
                for t in range(steps):
                    best_modes[t, lane] = modes[0, t]
            continue
        for child in range(2 if has_branched else 3):  # at the root, its rounding too
            waiting += 1
            pool.bound[waiting] = max(value, bound) if child < 2 else _ROUNDING_BOUND
            for t in range(steps):
                rounded = leaning[t, lane] or (-1 if x[places[steps + t]] > x[places[t]] else 1)
                branch = 1 - 2 * child if t == worst else modes[0, t]
                modes[waiting, t] = branch if child < 2 else rounded
        has_branched = True
    if best == np.inf:
        _store_blank(found, lane)
    outcome[0, lane], outcome[2, lane] = best, has_branched
    outcome[1, lane] = 0.0 if given_up >= _cutoff(best, settings) else best - given_up


@kernel_part
def _take_most_promising(pool: _Pool, waiting: int) -> None:
    """Into the first slot. Those that wait follow it, in the order that they came."""
    chosen = 1
    for slot in range(2, waiting + 1):
        chosen = slot if pool.bound[slot] < pool.bound[chosen] else chosen
    for slot in range(chosen, waiting + 1):
        to = 0 if slot == chosen else slot - 1
        pool.bound[to] = pool.bound[slot]
        for t in range(pool.modes.shape[1]):
            pool.modes[to, t] = pool.modes[slot, t]


@kernel_part
def _cutoff(value: float, settings: Settings) -> float:
    return value - settings.closeness * (1 + abs(value)) if value < np.inf else value


@kernel_part
def _store(programme: Programme, point: Point, places: np.ndarray, found: tuple, lane: int) -> None:
    by_variable, duals = found[2:]
    for part in range(len(by_variable)):
        own = point[part]
        for i in range(len(places)):
            by_variable[part, i, lane] = own[places[i]]
    for row in range(duals.shape[0]):
        for t in range(duals.shape[1]):
            for block in range(duals.shape[2]):
                duals[row, t, block, lane] = point.duals[place(programme.matrix, row, t, block)]


@kernel_part
def _store_blank(found: tuple, lane: int) -> None:
    by_variable, duals = found[2:]
    for part in range(len(by_variable)):
        for i in range(by_variable.shape[1]):
            by_variable[part, i, lane] = 0.5
    for row in range(duals.shape[0]):
        for t in range(duals.shape[1]):
            for block in range(duals.shape[2]):
                duals[row, t, block, lane] = 0.5
