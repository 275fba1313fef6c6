"""Fill a pack with any lanes of a banded programme, and solve it. Only kernels import this."""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.convex.accuracy import START_POWERS, Accuracy
from hppjax.optimise.convex.numba_interior_point import solve_pack
from hppjax.optimise.convex.numba_work import (
    BOUND,
    CUTOFF,
    ERROR,
    IS_OPEN,
    VALUE,
    Programmes,
    Work,
    new_work,
)
from hppjax.optimise.convex.pattern import Pattern
from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.numba_parts import Arena, kernel_part, new_array
from hppjax.runtime.simd import pack, packs


class PackSolver(NamedTuple):
    """Its arrays are `(items, WIDTH)`, numbered step by step."""

    pattern: Pattern
    steps: int
    work: Work
    by_entry: np.ndarray
    by_row: np.ndarray
    by_variable: np.ndarray  # all costs, then all curvatures, low bounds and widths
    best: np.ndarray  # as in `Programmes`, and then the point


@kernel_part
def new_solver(arena: Arena, pattern: Pattern, steps: int) -> PackSolver:
    work, entries = new_work(arena, pattern, steps), len(pattern.entry_rows) * steps
    variables_at = entries + work.rows
    best_at = variables_at + 4 * work.variables
    room = new_array(arena, (best_at + 2 * (4 * work.variables + work.rows), WIDTH), np.float64)
    for j in range(entries, len(room)):
        packs(room)[j] = pack(0.0)
    by_row, by_variable = room[entries:variables_at], room[variables_at:best_at]
    return PackSolver(pattern, steps, work, room[:entries], by_row, by_variable, room[best_at:])


@kernel_part
def load(solver: PackSolver, programme: tuple, lanes: np.ndarray) -> None:
    """`programme` has the arrays of a `Programme`, with its matrix's values stacked."""
    values, target, cost, curvature, low, high = programme
    for item in range(len(values)):
        source = values[solver.pattern.entry_numbers[item]]
        _gather(source, lanes, solver.by_entry, item, len(values))
    for item in range(len(target)):
        _gather(target[item], lanes, solver.by_row, item, len(target))
    count, by_variable = solver.work.variables, packs(solver.by_variable)
    for part, array in enumerate((cost, curvature, low, high)):
        for item in range(len(array)):
            _gather(array[item], lanes, solver.by_variable, part * count + item, len(array))
    for j in range(count):
        by_variable[3 * count + j] -= by_variable[2 * count + j]


@kernel_part
def _gather(source: np.ndarray, lanes: np.ndarray, into: np.ndarray, at: int, stride: int) -> None:
    for step in range(len(source)):
        for slot in range(WIDTH):
            into[np.uint64(at + step * stride), slot] = source[step, lanes[slot]]


@kernel_part
def close(solver: PackSolver, slot: int, step: int, column: int) -> None:
    """Hold a variable at its low bound."""
    solver.by_variable[3 * solver.work.variables + step * solver.pattern.columns + column, slot] = 0


@kernel_part
def above_low(solver: PackSolver, slot: int, step: int, column: int) -> float:
    """Of a variable at the best point."""
    j = step * solver.pattern.columns + column
    return solver.best[j, slot] * solver.by_variable[3 * solver.work.variables + j, slot]


@kernel_part
def solve_slots(solver: PackSolver, used: int, accuracy: Accuracy, first_start: int) -> None:
    """Leaves a proven `BOUND` for each, and a `VALUE` that is infinite unless it was solved.

    A slot ends unsolved once its value is proven to be no less than its `CUTOFF`.
    """
    work, figures, cost = solver.work, solver.work.figures, packs(solver.by_variable)
    count = work.variables
    own = Programmes(
        packs(solver.by_entry),
        packs(solver.by_row),
        cost,
        cost + count,
        cost + 2 * count,
        cost + 3 * count,
        packs(solver.best) + (4 * count + work.rows),
        packs(solver.best),
    )
    for slot in range(WIDTH):
        figures[IS_OPEN, slot] = slot < used
        figures[ERROR, slot] = figures[BOUND, slot] = np.inf
    for start in range(first_start, len(START_POWERS)):
        power = START_POWERS[start]
        solve_pack(solver.pattern, solver.steps, own, work, accuracy, power)
        any_stalled = False
        for slot in range(used):
            can_win = figures[BOUND, slot] < figures[CUTOFF, slot]
            has_stalled = can_win and figures[ERROR, slot] > accuracy.slack
            if has_stalled or not can_win:
                figures[VALUE, slot] = np.inf
            figures[IS_OPEN, slot], any_stalled = has_stalled, any_stalled or has_stalled
        if not any_stalled:
            break


@kernel_part
def store(solver: PackSolver, slots: np.ndarray, lanes: np.ndarray, points: np.ndarray) -> None:
    """Copy some slots' best points to their `lanes`. `points` has a `Point`'s parts, or none."""
    columns, count = solver.pattern.columns, solver.work.variables
    for item in range(len(points)):
        part = min(item // columns, 4)
        at = part * (count - columns) + item
        stride = columns if part < 4 else solver.pattern.rows
        for step in range(solver.steps):
            for n in range(len(slots)):
                slot = slots[n]
                points[item, step, lanes[slot]] = solver.best[np.uint64(at + step * stride), slot]
