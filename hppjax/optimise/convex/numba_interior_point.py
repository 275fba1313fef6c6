"""The method of `interior_point` in numba, for a pack of programmes. Import this module lazily.

Each pass over the variables does all that it can, as memory is what takes the time.
"""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.convex.accuracy import (
    DAMPED_ITERATIONS,
    DAMPING_CUT,
    PATIENT_ITERATIONS,
    ROUNDINGS,
    STEP_FRACTION,
    Accuracy,
)
from hppjax.optimise.convex.numba_banded import (
    add_column,
    column_times,
    factorise,
    span,
    substitute,
)
from hppjax.optimise.convex.pattern import Pattern
from hppjax.runtime.host import WIDTH, kernel_part
from hppjax.runtime.simd import (
    Pack,
    if_less,
    larger,
    pack,
    packs,
    room_for,
    root_of,
    size_of,
    smaller,
)

_ROUNDING = ROUNDINGS * float(np.finfo(np.float64).eps)
_MOST_ITERATIONS = 100
# The rows of `Work.figures`.
ERROR, VALUE, BOUND, CUTOFF = range(4)
_NEW_ERROR, _NEW_VALUE, _BARRIER, _CURVATURE, _IS_OPEN, _IS_KEPT = range(4, 10)


class Work(NamedTuple):
    """Each is `(count, WIDTH)`, numbered step by step."""

    values: np.ndarray  # the programme, from here
    target: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray
    low: np.ndarray
    width: np.ndarray
    point: np.ndarray  # all shares, then all rests, low prices, high prices and duals
    best: np.ndarray  # likewise
    moves: np.ndarray  # likewise, but for the rests' part, which holds the push
    per_share: np.ndarray
    per_rest: np.ndarray
    give: np.ndarray
    weights: np.ndarray
    dual: np.ndarray
    primal: np.ndarray
    diagonal: np.ndarray
    factor: np.ndarray
    column: np.ndarray
    figures: np.ndarray

    @classmethod
    def of(cls, pattern: Pattern, steps: int) -> "Work":
        variables, rows = pattern.columns * steps, pattern.rows * (steps + 1)
        counts = dict.fromkeys(cls._fields, variables)
        counts |= dict.fromkeys(("target", "primal", "diagonal"), rows)
        counts |= dict.fromkeys(("point", "best", "moves"), 4 * variables + rows)
        counts |= {"values": len(pattern.entry_rows) * steps, "column": 2 * pattern.rows}
        counts |= {"factor": pattern.places * (steps + 1), "figures": _IS_KEPT + 1}
        ends = np.cumsum(list(counts.values()))
        return cls(*np.split(room_for(ends[-1]), ends[:-1]))


@kernel_part
def solve_pack(pattern: Pattern, steps: int, work: Work, accuracy: Accuracy) -> None:
    """Leaves the `best` points, and in `figures` their error and value and a proven lower bound.

    A programme is left unsolved once that bound reaches its cutoff.
    """
    figures, is_curved = work.figures, _start(work, accuracy)
    for slot in range(WIDTH):
        figures[ERROR, slot], figures[BOUND, slot], figures[_IS_OPEN, slot] = np.inf, -np.inf, 1
    for iteration in range(_MOST_ITERATIONS):
        damping = accuracy.damping * (1.0 if iteration < DAMPED_ITERATIONS else DAMPING_CUT)
        _measure(pattern, steps, work, accuracy, damping, is_curved)
        enough = 1.0 if iteration < PATIENT_ITERATIONS else accuracy.slack
        any_open = any_kept = False
        for slot in range(WIDTH):
            error, was_open = figures[_NEW_ERROR, slot], figures[_IS_OPEN, slot] > 0
            least = min(figures[ERROR, slot], error)
            is_open = was_open and least > enough and np.isfinite(figures[_NEW_VALUE, slot])
            is_open &= figures[BOUND, slot] < figures[CUTOFF, slot]
            is_open &= iteration + 1 < _MOST_ITERATIONS
            is_kept = was_open and error < figures[ERROR, slot]
            is_kept &= error <= accuracy.slack or not is_open
            if is_kept:
                figures[ERROR, slot], figures[VALUE, slot] = error, figures[_NEW_VALUE, slot]
            figures[_IS_OPEN, slot], figures[_IS_KEPT, slot] = is_open, is_kept
            any_open, any_kept = any_open or is_open, any_kept or is_kept
        if any_kept:
            point, best, mask = packs(work.point), packs(work.best), packs(figures)[_IS_KEPT]
            for j in range(len(work.point)):
                best[j] = if_less(0.0, mask, point[j], best[j])
        if not any_open:
            break
        _step(pattern, steps, work, accuracy)


@kernel_part
def _start(work: Work, accuracy: Accuracy) -> bool:
    """As `_centre`. Says whether any programme has curvature."""
    count, figures, point = len(work.cost), packs(work.figures), packs(work.point)
    cost, curvature = packs(work.cost), packs(work.curvature)
    low, width, slopes = packs(work.low), packs(work.width), packs(work.dual)
    steepest = most_curved = pack(0.0)
    for j in range(count):
        slopes[j] = width[j] * (cost[j] + curvature[j] * (low[j] + 0.5 * width[j]))
        steepest = larger(steepest, size_of(slopes[j]))
        most_curved = larger(most_curved, curvature[j])
    figures[_BARRIER], figures[_CURVATURE], is_curved = steepest, most_curved, False
    for slot in range(WIDTH):
        work.figures[_BARRIER, slot] = (1 + work.figures[_BARRIER, slot]) ** accuracy.start_power
        is_curved |= work.figures[_CURVATURE, slot] > 0
    mu = figures[_BARRIER]
    for j in range(count):
        slope = slopes[j]
        near = 2.0 * mu / (2.0 * mu + size_of(slope) + root_of(slope * slope + 4.0 * mu * mu))
        share, rest = if_less(0.0, slope, near, 1.0 - near), if_less(0.0, slope, 1.0 - near, near)
        point[j], point[count + j] = share, rest
        point[2 * count + j], point[3 * count + j] = mu / share, mu / rest
    for j in range(4 * count, len(work.point)):
        point[j] = pack(0.0)
    return is_curved


@kernel_part
def _measure(
    pattern: Pattern, steps: int, work: Work, accuracy: Accuracy, damping: float, is_curved: bool
) -> None:
    """The point's figures, its residuals and weights, and the predictor's right side."""
    count, columns, zero = len(work.cost), pattern.columns, pack(0.0)
    shares, rests, low_prices, high_prices, duals = _parts(work.point, count)
    _, pushes, _, _, side = _parts(work.moves, count)
    target, primal, diagonal = packs(work.target), packs(work.primal), packs(work.diagonal)
    products = residual = value = bound = zero
    for i in range(len(work.target)):
        primal[i], side[i], diagonal[i] = target[i], zero, zero
        bound += target[i] * duals[i]
    for step in range(steps):
        values, first = packs(work.values) + step * len(pattern.entry_rows), step * pattern.rows
        for column in range(columns):
            j = step * columns + column
            share, rest, low_price, high_price = shares[j], rests[j], low_prices[j], high_prices[j]
            cost, low, width = packs(work.cost)[j], packs(work.low)[j], packs(work.width)[j]
            curvature = packs(work.curvature)[j] if is_curved else zero
            x, reduced, size = low + width * share, cost, zero
            for entry in span(pattern.entry_starts, column):
                term = values[entry] * duals[first + pattern.entry_rows[entry]]
                reduced, size = reduced - term, size + size_of(term)
            dual = width * (reduced + curvature * x) - low_price + high_price
            rounding = _ROUNDING * (width * size + low_price + high_price)
            dual = if_less(size_of(dual), rounding, 0.0, dual)

            per_both = 1.0 / (share * rest)
            per_share, per_rest = rest * per_both, share * per_both
            stiffness = low_price * per_share + high_price * per_rest + curvature * width * width
            give = 1.0 / (stiffness + accuracy.least_stiffness)
            weight, push = width * width * give, dual + low_price - high_price
            pushed, entries = width * give * push, span(pattern.entry_starts, column)
            # A column of one entry needs no rotation: it joins the damping.
            on_diagonal = weight * (damping if len(entries) > 1 else 1.0)
            for entry in entries:
                i, own = first + pattern.entry_rows[entry], values[entry]
                primal[i] -= own * x
                side[i] += own * pushed
                diagonal[i] += own * own * on_diagonal
            packs(work.per_share)[j], packs(work.per_rest)[j] = per_share, per_rest
            packs(work.give)[j], packs(work.weights)[j] = give, weight
            packs(work.dual)[j], pushes[j] = dual, push

            products += share * low_price + rest * high_price
            residual = larger(residual, size_of(dual))
            value += (cost + 0.5 * curvature * x) * x
            # Any duals give a bound, since each variable alone can be minimised over its box.
            least = if_less(reduced, 0.0, low + width, low)
            if is_curved:
                free = smaller(larger(low, -reduced / curvature), low + width)
                least = if_less(0.0, curvature, free, least)
            bound += (reduced + 0.5 * curvature * least) * least
    for i in range(len(work.target)):
        residual = larger(residual, size_of(primal[i]))
        side[i] += primal[i]
    figures, barrier = packs(work.figures), products / (2 * count)
    figures[_NEW_ERROR] = larger(barrier / accuracy.barrier, residual / accuracy.residual)
    figures[_NEW_VALUE], figures[_BARRIER] = value, barrier
    figures[BOUND] = if_less(0.0, figures[_IS_OPEN], larger(figures[BOUND], bound), figures[BOUND])


@kernel_part
def _step(pattern: Pattern, steps: int, work: Work, accuracy: Accuracy) -> None:
    factor, diagonal, rows = packs(work.factor), packs(work.diagonal), pattern.rows
    for step in range(steps + 1):
        own = factor + step * pattern.places
        for k in range(rows):
            own[k] = 1.0 / (accuracy.least_pivot + diagonal[step * rows + k])
        for k in range(rows, pattern.places):
            own[k] = pack(0.0)
    factorise(pattern, steps, packs(work.values), packs(work.weights), factor, packs(work.column))
    count = len(work.cost)
    moves, _, low_moves, high_moves, side = _parts(work.moves, count)
    substitute(pattern, steps, factor, side)
    _aim(pattern, steps, work, larger(_predict(pattern, steps, work), accuracy.barrier / 10))
    substitute(pattern, steps, factor, side)
    primal_length, dual_length = _correct(pattern, steps, work)

    shares, rests, low_prices, high_prices, duals = _parts(work.point, count)
    for j in range(count):
        shares[j] += primal_length * moves[j]
        rests[j] -= primal_length * moves[j]
        low_prices[j] += dual_length * low_moves[j]
        high_prices[j] += dual_length * high_moves[j]
    for i in range(steps * rows):
        duals[i] += dual_length * side[i]


@kernel_part
def _predict(pattern: Pattern, steps: int, work: Work) -> Pack:
    """Newton's step towards no barrier. Returns the barrier for the corrector to aim at."""
    count, columns, barrier = len(work.cost), pattern.columns, packs(work.figures)[_BARRIER]
    _, _, low_prices, high_prices, _ = _parts(work.point, count)
    _, pushes, low_moves, high_moves, side = _parts(work.moves, count)
    least = most = first_order = second_order = pack(0.0)
    for step in range(steps):
        values = packs(work.values) + step * len(pattern.entry_rows)
        for column in range(columns):
            j = step * columns + column
            by_column = column_times(pattern, column, values, side + step * pattern.rows)
            move = packs(work.give)[j] * (packs(work.width)[j] * by_column - pushes[j])
            of_share, of_rest = move * packs(work.per_share)[j], -move * packs(work.per_rest)[j]
            least = smaller(least, smaller(of_share, of_rest))
            most = larger(most, larger(of_share, of_rest))
            # Each price falls by one plus that share of itself. These are the moves' products.
            low_moves[j] = -move * low_prices[j] * (1.0 + of_share)
            high_moves[j] = move * high_prices[j] * (1.0 + of_rest)
            first_order += move * (low_prices[j] - high_prices[j])
            second_order += low_moves[j] + high_moves[j]
    primal, dual = _lengths(work, -least, 1.0 + most, 1.0)
    change = ((primal - dual) * first_order + primal * dual * second_order) / (2 * count)
    left = larger(1.0 - dual + change / barrier, 0.0)
    return barrier * left * left * left


@kernel_part
def _aim(pattern: Pattern, steps: int, work: Work, aim: Pack) -> None:
    """The corrector's pulls on the prices, and its right side."""
    count, columns = len(work.cost), pattern.columns
    _, _, low_prices, high_prices, _ = _parts(work.point, count)
    _, pushes, low_moves, high_moves, side = _parts(work.moves, count)
    for i in range(len(work.primal)):
        side[i] = packs(work.primal)[i]
    for step in range(steps):
        values = packs(work.values) + step * len(pattern.entry_rows)
        for column in range(columns):
            j = step * columns + column
            low_pull = (aim - low_moves[j]) * packs(work.per_share)[j] - low_prices[j]
            high_pull = (aim - high_moves[j]) * packs(work.per_rest)[j] - high_prices[j]
            push = packs(work.dual)[j] - low_pull + high_pull
            low_moves[j], high_moves[j], pushes[j] = low_pull, high_pull, push
            pushed = packs(work.width)[j] * packs(work.give)[j] * push
            add_column(pattern, column, values, pushed, side + step * pattern.rows)


@kernel_part
def _correct(pattern: Pattern, steps: int, work: Work) -> tuple[Pack, Pack]:
    """The corrector's moves. Returns how far to go along the primal and the dual ones."""
    count, columns = len(work.cost), pattern.columns
    _, _, low_prices, high_prices, _ = _parts(work.point, count)
    moves, pushes, low_moves, high_moves, side = _parts(work.moves, count)
    primal_rate = dual_rate = pack(0.0)
    for step in range(steps):
        values = packs(work.values) + step * len(pattern.entry_rows)
        for column in range(columns):
            j = step * columns + column
            by_column = column_times(pattern, column, values, side + step * pattern.rows)
            move = packs(work.give)[j] * (packs(work.width)[j] * by_column - pushes[j])
            of_share, of_rest = move * packs(work.per_share)[j], -move * packs(work.per_rest)[j]
            low_price, high_price = low_prices[j], high_prices[j]
            low_move = low_moves[j] - low_price * of_share
            high_move = high_moves[j] - high_price * of_rest
            moves[j], low_moves[j], high_moves[j] = move, low_move, high_move
            primal_rate = larger(primal_rate, -smaller(of_share, of_rest))
            falling = smaller(low_move * high_price, high_move * low_price)
            dual_rate = larger(dual_rate, -falling / (low_price * high_price))
    primal, dual = _lengths(work, primal_rate, dual_rate, STEP_FRACTION)
    is_open = packs(work.figures)[_IS_OPEN]
    return primal * is_open, dual * is_open


@kernel_part
def _lengths(work: Work, primal_rate: Pack, dual_rate: Pack, fraction: float) -> tuple[Pack, Pack]:
    """Curvature ties the two sides together, so they must then take the same step."""
    curvature = packs(work.figures)[_CURVATURE]
    least = larger(if_less(0.0, curvature, larger(primal_rate, dual_rate), 0.0), fraction)
    return fraction / larger(least, primal_rate), fraction / larger(least, dual_rate)


@kernel_part
def _parts(point: np.ndarray, count: int) -> tuple:
    first = packs(point)
    return first, first + count, first + 2 * count, first + 3 * count, first + 4 * count
