"""The chain kernel's backward pass in numba, one lane at a time: the forms that suit a CPU.

`level(s)` of `kernel` is a staircase, and a sorted list can hold its stairs, dearest first. A step
merges its own costs in, and drops the stairs that the floor or the ceiling has flattened. So the
list is as long as the battery takes steps to fill, and the time is linear in the steps. For a few
steps it is quicker to keep every stair, in vector operations that have no branch to mispredict.
"""

import numpy as np

from hppjax.runtime.host import compiled, tuple_setter

with_item = tuple_setter()
_MOST_VECTOR_STEPS = 128
_VECTOR = 16  # a loop over whole vectors is quicker than one that stops at the last stair
_TINY = float(np.finfo(np.float64).tiny)


@compiled(inline=True)
def sweep_lane(
    segments: tuple[float, ...],
    edges: np.ndarray,
    cost: np.ndarray,
    retention: np.ndarray,
    floor: np.ndarray,
    ends: tuple[float, float, float, float],
    rounding: float,
    stairs: np.ndarray,
    fill: np.ndarray,
) -> None:
    """Write the fill levels to `fill`, `(steps, segments)`.

    `ends` is the ceiling, the end value and the final range. `stairs` is from `new_stairs`.
    The length of `segments` tells numba their number, so that it unrolls the loops over them.
    """
    if len(cost) <= _MOST_VECTOR_STEPS:
        _sweep_all(segments, edges, cost, retention, floor, ends, rounding, stairs, fill)
    else:
        _sweep_list(edges, cost, retention, floor, ends, rounding, stairs, fill)


@compiled(inline=True)
def _sweep_all(
    segments: tuple[float, ...],
    edges: np.ndarray,
    cost: np.ndarray,
    retention: np.ndarray,
    floor: np.ndarray,
    ends: tuple[float, float, float, float],
    rounding: float,
    stairs: np.ndarray,
    fill: np.ndarray,
) -> None:
    """`kernel._sweep_back`."""
    ceiling, end_value, end_low, end_high = ends
    values, levels, surviving, share = stairs[0], stairs[1], stairs[2], 1.0
    count, kept = len(segments), 0
    keeps_all = count <= 3  # of more segments, most have no length and are worth skipping
    for t in range(len(cost)):
        surviving[t] = share = share * retention[t]
        for k in range(count):
            values[kept] = _with_margin(cost[t, k] * share, edges[t, k + 1] > 0, rounding)
            kept += keeps_all | (edges[t, k] < edges[t, k + 1])
    for i in range(kept):
        levels[i] = end_high if values[i] < end_value * share else end_low
    costs, moves = segments, segments  # tuples, which stay in registers
    for t in range(len(cost) - 1, -1, -1):
        growth, low, share, least = 1 / retention[t], floor[t - 1], surviving[t], edges[t, 0]
        for k in range(count - 1, -1, -1):
            is_kept = keeps_all | (edges[t, k] < edges[t, k + 1])
            kept -= is_kept
            fill[t, k] = levels[kept] if is_kept else -np.inf
            costs = with_item(costs, k, cost[t, k] * share)
            moves = with_item(moves, k, edges[t, k + 1])
        for i in range((kept + _VECTOR - 1) // _VECTOR * _VECTOR):
            move = least
            for k in range(count):
                move = moves[k] if values[i] > costs[k] else move
            levels[i] = min(max((levels[i] - move) * growth, low), ceiling)


@compiled(inline=True)
def _sweep_list(
    edges: np.ndarray,
    cost: np.ndarray,
    retention: np.ndarray,
    floor: np.ndarray,
    ends: tuple[float, float, float, float],
    rounding: float,
    stairs: np.ndarray,
    fill: np.ndarray,
) -> None:
    """Stair `i`: at a marginal value of `values[i]` or less, the level is at least `levels[i]`."""
    ceiling, end_value, end_low, end_high = ends
    values, levels, half = stairs[0], stairs[1], stairs.shape[1] // 2
    values[0], levels[0] = np.inf, end_low
    values[1], levels[1] = end_value, end_high
    values[2] = -np.inf  # closes the list
    old, new = 0, half
    for t in range(len(cost) - 1, -1, -1):
        kept, low = retention[t], floor[max(t - 1, 0)]
        growth, move, level = 1 / kept, edges[t, -1], levels[old]
        last = new
        values[last], levels[last] = np.inf, min(max((level - move) * growth, low), ceiling)
        i = old + 1
        for k in range(cost.shape[1] - 1, -2, -1):  # the last turn takes the rest of the list
            own, asked = -np.inf, -np.inf
            if k >= 0:
                if edges[t, k] == edges[t, k + 1]:  # a segment that this step cannot have
                    fill[t, k] = -np.inf
                    continue
                own = cost[t, k]
                asked = _with_margin(own, edges[t, k + 1] > 0, rounding)
            while values[i] > asked:
                level = levels[i]
                before = min(max((level - move) * growth, low), ceiling)
                last = _add_stair(values, levels, last, values[i] * kept, before)
                i += 1
            if k >= 0:
                fill[t, k], move = level, edges[t, k]
                before = min(max((level - move) * growth, low), ceiling)
                last = _add_stair(values, levels, last, own * kept, before)
        values[last + 1] = -np.inf
        old, new = new, old


@compiled(inline=True)
def _with_margin(cost: float, is_charge: bool, rounding: float) -> float:
    margin = rounding * abs(cost) + _TINY
    return cost + margin if is_charge else cost - margin


@compiled(inline=True)
def _add_stair(
    values: np.ndarray, levels: np.ndarray, last: int, value: float, level: float
) -> int:
    """Returns the new last stair. One that is no higher is dropped, and one no cheaper merged."""
    values[last + 1] = value
    last += (level > levels[last]) & (value < values[last])
    levels[last] = level
    return last


@compiled
def new_stairs(steps: int, segments: int) -> np.ndarray:
    """Room for the list before and after a step, even if no stair were ever dropped."""
    return np.zeros((3, 2 * (segments * steps + _VECTOR)))
