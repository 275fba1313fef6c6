"""The chain kernel's backward pass in numba, in the two forms that suit a CPU.

`level(s)` of `kernel` is a staircase, and a sorted list can hold its stairs, dearest first. A step
merges its own costs in, and drops the stairs that the floor or the ceiling has flattened. So the
list is as long as the battery takes steps to fill, and the time is linear in the steps. For a few
steps it is quicker to keep every stair, for a pack of lanes, with no branch to mispredict.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hppjax.runtime.numba_parts import kernel_part
from hppjax.runtime.simd import Pack, Packs, any_less, if_less, larger, size_of, smaller, with_item

_TINY = float(np.finfo(np.float64).tiny)


class Chain(NamedTuple):
    """`kernel.Chain`, numbered step by step."""

    # A zero for each segment. Numba knows a tuple's length, and so unrolls the loops over them.
    zeros: tuple[Pack, ...]
    steps: int
    edges: Packs
    cost: Packs
    retention: Packs
    floor: Packs
    ends: Packs


CEILING, INITIAL, END_VALUE, END_LOW, END_HIGH = range(5)  # in `ends`
# From a chain, its rising costs, the share of a cost that rounding may take, and `stair_count`
# packs of room. Writes the fill levels to the last.
Sweep = Callable[[Chain, Packs, float, Packs, Packs], None]


@kernel_part
def stair_count(steps: int, segments: int) -> int:
    """Room for a list before and after a step, even if no stair were ever dropped."""
    return 4 * (segments * steps + 4)


@kernel_part
def sweep_all(chain: Chain, cost: Packs, rounding: float, stairs: Packs, fill: Packs) -> None:
    """`kernel._sweep_back`. A segment that has no length in any lane gets no stair."""
    zeros, steps, edges, _, retention, floor, ends = chain
    count, ceiling, kept = len(zeros), ends[CEILING], 0
    values, levels, surviving = stairs, stairs + count * steps, stairs + 2 * count * steps
    share = zeros[0] + 1.0
    for t in range(steps):
        own = edges + t * (count + 1)
        surviving[t] = share = share * retention[t]
        for k in range(count):
            values[kept] = _with_margin(cost[t * count + k] * share, own[k + 1], rounding)
            kept += any_less(own[k], own[k + 1])
    for i in range(kept):
        levels[i] = if_less(values[i], ends[END_VALUE] * share, ends[END_HIGH], ends[END_LOW])
    costs, moves = zeros, zeros
    for t in range(steps - 1, -1, -1):
        own, growth, low = edges + t * (count + 1), 1.0 / retention[t], floor[max(t - 1, 0)]
        for k in range(count - 1, -1, -1):
            kept -= any_less(own[k], own[k + 1])
            fill[t * count + k] = if_less(own[k], own[k + 1], levels[kept], -np.inf)
            costs = with_item(costs, k, cost[t * count + k] * surviving[t])
            moves = with_item(moves, k, own[k + 1])
        least = own[0]
        for i in range(kept):
            move, value = least, values[i]
            for k in range(count):
                move = if_less(costs[k], value, moves[k], move)
            levels[i] = smaller(larger((levels[i] - move) * growth, low), ceiling)


@kernel_part
def sweep_list(chain: Chain, cost: Packs, rounding: float, stairs: Packs, fill: Packs) -> None:
    """One lane. At a marginal value of `values[i]` or less, the level is at least `levels[i]`."""
    zeros, steps, edges, _, retention, floor, ends = chain
    count, ceiling = len(zeros), ends[CEILING]
    half = stair_count(steps, count) // 4
    values, levels, old, new = stairs, stairs + 2 * half, 0, half
    values[0], levels[0] = np.inf, ends[END_LOW]
    values[1], levels[1] = ends[END_VALUE], ends[END_HIGH]
    values[2] = -np.inf  # closes the list
    for t in range(steps - 1, -1, -1):
        own, kept, low = edges + t * (count + 1), retention[t], floor[max(t - 1, 0)]
        growth, move, level = 1 / kept, own[count], levels[old]
        last, i = new, old + 1
        values[last], levels[last] = np.inf, smaller(larger((level - move) * growth, low), ceiling)
        for k in range(count - 1, -2, -1):  # the last turn takes the rest of the list
            price, asked = -np.inf, -np.inf
            if k >= 0:
                if own[k] == own[k + 1]:  # a segment that this step cannot have
                    fill[t * count + k] = -np.inf
                    continue
                price = cost[t * count + k]
                asked = larger(-np.inf, _with_margin(price, own[k + 1], rounding))  # never NaN
            while values[i] > asked:
                level = levels[i]
                before = smaller(larger((level - move) * growth, low), ceiling)
                last = _add_stair(values, levels, last, values[i] * kept, before)
                i += 1
            if k >= 0:
                fill[t * count + k], move = level, own[k]
                before = smaller(larger((level - move) * growth, low), ceiling)
                last = _add_stair(values, levels, last, price * kept, before)
        values[last + 1] = -np.inf
        old, new = new, old


@kernel_part
def _with_margin(cost: Pack, high_edge: Pack, rounding: float) -> Pack:
    margin = rounding * size_of(cost) + _TINY
    return if_less(0.0, high_edge, cost + margin, cost - margin)


@kernel_part
def _add_stair(values: Packs, levels: Packs, last: int, value: float, level: float) -> int:
    """Returns the new last stair. One that is no higher is dropped, and one no cheaper merged."""
    values[last + 1] = value
    last += (level > levels[last]) & (value < values[last])
    levels[last] = level
    return last
