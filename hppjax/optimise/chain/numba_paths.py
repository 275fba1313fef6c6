"""A chain's optimum in numba: the twin of `envelope` and `path`, with the search between."""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.chain.numba_sweeps import (
    CEILING,
    END_VALUE,
    INITIAL,
    Chain,
    Sweep,
    stair_count,
)
from hppjax.optimise.search.dominance import search_modes
from hppjax.runtime.numba_parts import Arena, kernel_part, mark, new_array, release
from hppjax.runtime.simd import (
    Pack,
    Packs,
    any_less,
    if_less,
    larger,
    new_packs,
    slots,
    smaller,
    width_of,
)

Rounding = tuple[float, float]  # the shares of a cost and of an energy that it may take


class Path(NamedTuple):
    """By step, and then what it takes to find that."""

    move: Packs
    stored: Packs
    loss: Packs  # of the relaxation's net move, against the envelope
    fall: Packs  # of the chain's own costs at zero
    convex: Packs  # by segment: the envelope's costs
    fill: Packs  # by segment: the levels
    stairs: Packs
    is_unproven: Packs  # one: above zero where a search gave up


@kernel_part
def new_chain(arena: Arena, zeros: tuple[Pack, ...], steps: int) -> Chain:
    count = len(zeros)
    edges = new_packs(arena, (2 * count + 3) * steps + 5, zeros[0])
    cost = edges + (count + 1) * steps
    retention = cost + count * steps
    return Chain(zeros, steps, edges, cost, retention, retention + steps, retention + 2 * steps)


@kernel_part
def new_path(arena: Arena, chain: Chain) -> Path:
    steps, count = chain.steps, len(chain.zeros)
    room = new_packs(arena, 1 + (4 + 2 * count) * steps + stair_count(steps, count), chain.zeros[0])
    move = room + 1
    convex = move + 4 * steps
    fill = convex + count * steps
    loss = move + 2 * steps
    return Path(move, move + steps, loss, loss + steps, convex, fill, fill + count * steps, room)


@kernel_part(inline=False)
def solve_chain(
    arena: Arena,
    sweep: Sweep,
    chain: Chain,
    used: int,
    rounding: Rounding,
    most_nodes: int | None,
    path: Path,
) -> Pack:
    """Gives the gap. In the first `used` slots, a search cuts the chain's edges to its modes.

    `most_nodes` are for each step. With None no search is compiled, which halves the time for that.
    """
    bound = chain.zeros[0]
    for turn in range(2):
        _relax(chain, path)
        sweep(chain, path.convex, rounding[0], path.stairs, path.fill)
        _follow(chain, path)
        if turn:
            break
        losses = _losses(chain, rounding[0], path)
        if most_nodes is None:
            return losses
        if not any_less(0.0, losses):
            return losses
        bound, path.is_unproven[0] = cost_of(chain, path.move, path.stored) - losses, losses
        for slot in range(used):
            if slots(path.is_unproven)[slot] > 0:
                is_proven = _search(arena, chain, slot, rounding[1], most_nodes, path)
                slots(path.is_unproven)[slot] = not is_proven
    gap = larger(cost_of(chain, path.move, path.stored) - bound, 0.0)
    return if_less(0.0, path.is_unproven[0], gap, 0.0)


@kernel_part
def _search(
    arena: Arena, chain: Chain, slot: int, room_share: float, most_nodes: int, path: Path
) -> bool:
    zeros, steps, edges, cost, retention, floor, ends = chain
    before, count, width = mark(arena), len(zeros), width_of(zeros[0])
    own = (
        new_array(arena, (steps, count + 1), np.float64),
        new_array(arena, (steps, count), np.float64),
        new_array(arena, (steps, 1), np.float64),
        new_array(arena, (steps, 1), np.float64),
        new_array(arena, (5, 1), np.float64),
    )
    for part in range(len(own)):
        _take_lane((edges, cost, retention, floor, ends)[part], slot, own[part])
    modes = new_array(arena, (steps,), np.int8)
    is_proven = search_modes(arena, own, room_share, most_nodes * steps, modes)
    for t in range(steps):
        # Where it gave up, the relaxation's net moves decide.
        mode = modes[t] if is_proven else (-1 if slots(path.move)[t * width + slot] < 0 else 1)
        for k in range(count + 1):
            if own[0][t, k] * mode < 0:
                slots(edges + t * (count + 1))[k * width + slot] = 0.0
    release(arena, before)
    return is_proven


@kernel_part
def _take_lane(packs: Packs, slot: int, table: np.ndarray) -> None:
    (rows, columns), width = table.shape, width_of(packs[0])
    for row in range(rows):
        for column in range(columns):
            table[row, column] = slots(packs)[(row * columns + column) * width + slot]


@kernel_part
def _relax(chain: Chain, path: Path) -> None:
    count, zero = len(chain.zeros), chain.zeros[0]
    for t in range(chain.steps):
        edges, cost = chain.edges + t * (count + 1), chain.cost + t * count
        convex, fall, before = path.convex + t * count, zero, zero - np.inf
        for k in range(count):
            own = if_less(edges[k], edges[k + 1], cost[k], before)  # or it may be out of order
            fall, convex[k], before = if_less(own, before, before - own, fall), own, own
        path.fall[t] = fall
        if any_less(0.0, fall):
            bridge = _bridge(chain.zeros, edges, cost)
            for k in range(count):
                own = convex[k]
                bridged = if_less(0.0, edges[k + 1], larger(own, bridge), smaller(own, bridge))
                convex[k] = if_less(0.0, fall, bridged, own)


@kernel_part
def _bridge(zeros: tuple[Pack, ...], edges: Packs, cost: Packs) -> Pack:
    """`envelope._bridge_cost`."""
    bridge = zeros[0] - np.inf
    for first in range(len(zeros) - 1):
        money, flattest = zeros[0], zeros[0] + np.inf
        for k in range(first, len(zeros)):
            money += cost[k] * (edges[k + 1] - edges[k])
            chord = money / (edges[k + 1] - edges[first])
            flattest = if_less(0.0, edges[k + 1], smaller(flattest, chord), flattest)
        bridge = if_less(edges[first], 0.0, larger(bridge, flattest), bridge)
    return bridge


@kernel_part
def _follow(chain: Chain, path: Path) -> None:
    count, stored = len(chain.zeros), chain.ends[INITIAL]
    for t in range(chain.steps):
        edges, fill = chain.edges + t * (count + 1), path.fill + t * count
        kept, move = stored * chain.retention[t], edges[0]
        for k in range(count):
            move = larger(move, smaller(fill[k] - kept, edges[k + 1]))
        stored = larger(kept + move, 0.0)
        path.move[t], path.stored[t] = move, stored


@kernel_part
def _losses(chain: Chain, rounding: float, path: Path) -> Pack:
    """`envelope.losses_of`, and their sum."""
    count, zero = len(chain.zeros), chain.zeros[0]
    losses, rounding_mwh = zero, 2 * rounding * chain.ends[CEILING]
    for t in range(chain.steps):
        edges, fall, loss = chain.edges + t * (count + 1), path.fall[t], zero
        if any_less(0.0, fall):
            from_left = from_right = zero
            for k in range(count):
                low, high, at = edges[k], edges[k + 1], t * count + k
                lift = if_less(low, high, chain.cost[at] - path.convex[at], 0.0)
                reached = smaller(larger(path.move[t], low), high)
                from_left += if_less(0.0, high, 0.0, lift * (reached - low))
                from_right += if_less(low, 0.0, 0.0, lift * (reached - high))
            loss = smaller(from_left, from_right)
            loss = if_less(0.0, fall, if_less(fall * rounding_mwh, loss, loss, 0.0), 0.0)
        path.loss[t] = loss
        losses += loss
    return losses


@kernel_part
def step_cost(chain: Chain, t: int, move: Pack) -> Pack:
    count, total = len(chain.zeros), chain.zeros[0]
    for k in range(count):
        low, high = chain.edges[t * (count + 1) + k], chain.edges[t * (count + 1) + k + 1]
        reached = smaller(larger(move, low), high) - smaller(larger(0.0, low), high)
        total += chain.cost[t * count + k] * reached
    return total


@kernel_part(inline=False)
def cost_of(chain: Chain, move: Packs, stored: Packs) -> Pack:
    total = -chain.ends[END_VALUE] * stored[chain.steps - 1]
    for t in range(chain.steps):
        total += step_cost(chain, t, move[t])
    return total
