"""Best-first branch-and-bound over pairs of variables of which at most one may be positive."""

import heapq

import numpy as np

from hppjax.optimise.search.host_solver import HostProgramme, solve_on_host
from hppjax.runtime.host import compiled

_OVERLAP = 2e-8  # less than this counts as zero
_CLOSE, _ROUNDING = 1e-8, 1e-12  # a bound this close, absolutely and relatively, proves a value
_NODES_BETWEEN_DIVES = 64
_NODES_PER_STALL = 200  # so that a hopeless programme soon reaches the node limit
_START_POWERS = (0.6, 0.4, 0.9)  # a solve that stalls seldom does so again from another start


@compiled
def branch_and_bound(
    lp: HostProgramme, pairs: np.ndarray, weights: np.ndarray, most_nodes: int
) -> tuple[np.ndarray, float]:
    """The best modes found, and by how much better ones could lower the value: 0 if by nothing."""
    best_modes, best, cutoff = np.ones(len(pairs), np.int8), np.inf, np.inf
    nodes = [(0, 0, 0)]  # parent, pair, mode
    waiting = [(-np.inf, 0)]  # bound, node
    unsolved_bound, solved, next_dive = np.inf, 0, 0

    while waiting and waiting[0][0] < cutoff and solved < most_nodes:
        parent_bound, node = heapq.heappop(waiting)
        modes = _modes_at(nodes, node, len(pairs))
        value, bound, overlap, leaning = _relax(lp, pairs, weights, modes, cutoff)
        solved += 1
        if bound >= cutoff:
            continue
        bound = max(bound, parent_bound)
        solved += _NODES_PER_STALL * (value == np.inf)
        if best == np.inf:
            best_modes = leaning
        if overlap.max() > _OVERLAP:
            for mode in (-1, 1):
                nodes.append((node, int(np.argmax(overlap)), mode))
                heapq.heappush(waiting, (bound, len(nodes) - 1))
            if solved < next_dive:
                continue
            next_dive = solved + _NODES_BETWEEN_DIVES
        elif value == np.inf:  # the solver stalled, so nothing below this node is proven
            unsolved_bound = min(unsolved_bound, bound)
        # Dive: round every overlapping pair until none is left, for a solution to prune with.
        while overlap.max() > _OVERLAP and value < np.inf:
            modes[overlap > _OVERLAP] = leaning[overlap > _OVERLAP]
            value, _, overlap, leaning = _relax(lp, pairs, weights, modes, cutoff)
            solved += 1
        if value < best:
            best_modes, best, cutoff = leaning, value, value - _CLOSE - _ROUNDING * abs(value)

    least = min(unsolved_bound, waiting[0][0] if waiting else np.inf)
    return best_modes, best - least if least < cutoff or best == np.inf else 0.0


@compiled
def _modes_at(nodes: list[tuple[int, int, int]], node: int, count: int) -> np.ndarray:
    modes = np.zeros(count, np.int8)
    while node:
        node, pair, mode = nodes[node]
        modes[pair] = mode
    return modes


@compiled
def _relax(
    lp: HostProgramme, pairs: np.ndarray, weights: np.ndarray, modes: np.ndarray, cutoff: float
) -> tuple[float, float, np.ndarray, np.ndarray]:
    """The value and bound in `modes`, and each pair's overlap and the mode that it leans to."""
    high = lp.high.copy()
    for pair, mode in enumerate(modes):
        if mode:
            high[pairs[pair, (mode + 1) // 2]] = 0.0
    for start_power in _START_POWERS:
        x, value, bound = solve_on_host(lp, high, cutoff, start_power)
        if value < np.inf or bound >= cutoff:
            break
    first, second = x[pairs[:, 0]] * weights[0], x[pairs[:, 1]] * weights[1]
    leaning = np.where(modes == 0, np.where(first < second, -1, 1), modes).astype(np.int8)
    return value, bound, np.where(modes == 0, np.minimum(first, second), 0.0), leaning
