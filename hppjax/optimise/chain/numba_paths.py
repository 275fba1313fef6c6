"""A chain's optimum in numba: the twin of `envelope` and `path`, with the search between."""

from typing import NamedTuple

import numpy as np

from hppjax.optimise.chain.numba_sweeps import new_stairs, sweep_lane
from hppjax.optimise.search.dominance import Arrays, Ends, search_modes
from hppjax.runtime.host import compiled


class Scratch(NamedTuple):
    convex: np.ndarray  # (steps, segments): the envelope's costs
    fall: np.ndarray  # (steps,): of the chain's own costs at zero
    fill: np.ndarray  # (steps, segments): the levels
    stairs: np.ndarray


@compiled
def new_scratch(steps: int, count: int) -> Scratch:
    convex, fill = np.empty((steps, count)), np.empty((steps, count))
    return Scratch(convex, np.empty(steps), fill, new_stairs(steps, count))


@compiled
def solve_chains(
    segments: tuple[float, ...],
    edges: np.ndarray,
    cost: np.ndarray,
    retention: np.ndarray,
    floor: np.ndarray,
    ends: np.ndarray,
    options: tuple[float, float, int],
) -> tuple[np.ndarray, np.ndarray]:
    """`solve_lane` along the first axis. A last column of `ends` says whether to search."""
    lanes, steps = retention.shape
    gap, paths = np.empty(lanes), np.empty((lanes, 3, steps))
    scratch = new_scratch(steps, len(segments))
    for i in range(lanes):
        chain = edges[i], cost[i], retention[i], floor[i]
        own = ends[i, 0], ends[i, 1], ends[i, 2], ends[i, 3], ends[i, 4]
        chosen = options[0], options[1], options[2] if ends[i, 5] else -1
        gap[i] = solve_lane(segments, chain, own, chosen, scratch, paths[i])
    return gap, paths


@compiled
def solve_lane(
    segments: tuple[float, ...],
    chain: Arrays,
    ends: Ends,
    options: tuple[float, float, int],
    scratch: Scratch,
    path: np.ndarray,
) -> float:
    """Write the moves, the stored energy and the relaxation's losses to `path`. Returns the gap.

    `options` are the shares of a cost and of an energy that rounding may take, and the most nodes
    of a search, or -1 for none. A search cuts the chain's edges to its modes.
    """
    rounding, room_share, most_nodes = options
    losses = _relax(segments, chain, ends, rounding, scratch, path, True)
    if losses == 0 or most_nodes < 0:
        return losses
    edges, bound = chain[0], _cost(chain, ends, path) - losses
    modes, is_proven = search_modes(chain, ends, room_share, most_nodes)
    for t in range(len(edges)):
        # Where it gave up, the relaxation's net moves decide.
        mode = modes[t] if is_proven else (-1 if path[0, t] < 0 else 1)
        for k in range(len(segments) + 1):
            edges[t, k] = 0 if edges[t, k] * mode < 0 else edges[t, k]
    _relax(segments, chain, ends, rounding, scratch, path, False)
    return 0.0 if is_proven else max(_cost(chain, ends, path) - bound, 0.0)


@compiled(inline=True)
def _relax(
    segments: tuple[float, ...],
    chain: Arrays,
    ends: Ends,
    rounding: float,
    scratch: Scratch,
    path: np.ndarray,
    keeps_losses: bool,
) -> float:
    edges, cost, retention, floor = chain
    ceiling, stored, end_value, end_low, end_high = ends
    convex, falls, fill, stairs = scratch
    for t in range(len(cost)):  # with no branch, so that it runs in vector instructions
        fall, before = 0.0, -np.inf
        for k in range(len(segments)):
            own = cost[t, k]
            own = own if edges[t, k] < edges[t, k + 1] else before  # or it may be out of order
            fall, convex[t, k], before = (before - own if own < before else fall), own, own
        falls[t] = fall
    for t in range(len(cost)):
        if falls[t] > 0:
            _bridge(segments, edges, cost, convex, t)
    end = ceiling, end_value, end_low, end_high
    sweep_lane(segments, edges, convex, retention, floor, end, rounding, stairs, fill)
    losses = 0.0
    for t in range(len(cost)):
        kept, move, loss = stored * retention[t], edges[t, 0], 0.0
        for k in range(len(segments)):
            move = max(move, min(fill[t, k] - kept, edges[t, k + 1]))
        stored = max(kept + move, 0.0)
        if falls[t] > 0:
            loss = _loss(edges, cost, convex, t, move)
            loss = loss if loss > falls[t] * 2 * rounding * ceiling else 0.0
        path[0, t], path[1, t], losses = move, stored, losses + loss
        path[2, t] = loss if keeps_losses else path[2, t]
    return losses


@compiled(inline=True)
def _loss(edges: np.ndarray, cost: np.ndarray, convex: np.ndarray, t: int, move: float) -> float:
    from_left = from_right = 0.0
    for k in range(cost.shape[1]):
        low, high, lift = edges[t, k], edges[t, k + 1], cost[t, k] - convex[t, k]
        reached = min(max(move, low), high)
        from_left += lift * (reached - low) if low < high <= 0 else 0.0
        from_right += lift * (reached - high) if 0 <= low < high else 0.0
    return min(from_left, from_right)


@compiled(inline=True)
def _cost(chain: Arrays, ends: Ends, path: np.ndarray) -> float:
    edges, cost, total = chain[0], chain[1], -ends[2] * path[1, -1]
    for t in range(len(cost)):
        for k in range(cost.shape[1]):
            low, high = edges[t, k], edges[t, k + 1]
            total += cost[t, k] * (min(max(path[0, t], low), high) - min(max(0.0, low), high))
    return total


@compiled(inline=True)
def _bridge(
    segments: tuple[float, ...], edges: np.ndarray, cost: np.ndarray, convex: np.ndarray, t: int
) -> None:
    """Make a step's costs in `convex` rise, where they fall at zero."""
    count = len(segments)
    bridge = -np.inf
    for first in range(count):
        money, flattest = 0.0, np.inf
        for k in range(first, count if edges[t, first] < 0 else first):
            money += cost[t, k] * (edges[t, k + 1] - edges[t, k])
            if edges[t, k + 1] > 0:
                flattest = min(flattest, money / (edges[t, k + 1] - edges[t, first]))
        bridge = max(bridge, flattest) if edges[t, first] < 0 else bridge
    for k in range(count):
        own = convex[t, k]
        convex[t, k] = min(own, bridge) if edges[t, k + 1] <= 0 else max(own, bridge)
