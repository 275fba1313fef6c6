"""Best-first branch-and-bound over pairs of variables of which at most one may be positive.

Each lane's search is a generator that asks for nodes, so that those of all lanes fill the packs of
the solver together.
"""

import heapq
import itertools
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from hppjax.optimise.convex.on_host import HostSolver, Jobs
from hppjax.runtime.host import WIDTH

_OVERLAP = 2e-8  # less than this counts as zero
_CLOSE, _ROUNDING = 1e-8, 1e-12  # a bound this close, absolutely and relatively, proves a value
_NODES_BETWEEN_DIVES = 64
_NODES_PER_STALL = 200  # so that a hopeless programme soon reaches the node limit
_NARROW_NODES = 16  # until then a search takes two nodes at a time, and then a whole pack


class Pairs(NamedTuple):
    """Mode 1 holds the second column at its low bound of zero, and mode -1 the first."""

    columns: tuple[int, int]
    weights: np.ndarray  # (2, lanes): a step overlaps where both, times these, are above zero
    steps: int  # only the first so many count


class Best(NamedTuple):
    """Lanes are the last axis."""

    points: np.ndarray  # as the solver gives them, in `modes`
    modes: np.ndarray  # (steps, lanes): 0 where none had to be fixed
    leaning: np.ndarray  # likewise, with the mode that each of those steps takes
    value: np.ndarray  # infinite if no solution was found
    gap: np.ndarray  # by how much better modes could lower the value: 0 if by nothing


class _Node(NamedTuple):
    """With one more axis, at the end, also many of them."""

    point: np.ndarray
    value: np.ndarray
    bound: np.ndarray
    modes: np.ndarray
    overlap: np.ndarray
    leaning: np.ndarray

    def at(self, index: int) -> "_Node":
        return _Node(*(part[..., index] if part.ndim > 1 else part[index] for part in self))


# Yields the modes to solve in and a cutoff. Returns the best node and its gap.
_Search = Generator[tuple[list[np.ndarray], float], list[_Node], tuple[_Node, float]]


def branch_and_bound(solver: HostSolver, pairs: Pairs, lanes: np.ndarray, most_nodes: int) -> Best:
    """With `most_nodes` of one it never branches, and only rounds the relaxation."""
    free = np.zeros((pairs.steps, len(lanes)), np.int8)
    roots = _relax(solver, pairs, lanes, free, np.full(len(lanes), np.inf))
    best = Best(roots.point, free, roots.leaning, roots.value, np.zeros(len(lanes)))
    is_open = (roots.overlap.max(axis=0) > _OVERLAP) | (roots.value == np.inf)
    searches = {i: _search(roots.at(i), most_nodes) for i in np.flatnonzero(is_open).tolist()}
    answers: dict[int, list[_Node] | None] = dict.fromkeys(searches)
    while answers:
        asked = []
        for i, nodes in answers.items():
            try:
                wanted, cutoff = searches[i].send(nodes)  # type: ignore[arg-type]
                asked += [(i, modes, cutoff) for modes in wanted]
            except StopIteration as end:
                node, best.gap[i] = end.value
                best.points[..., i], best.value[i] = node.point, node.value
                best.modes[:, i], best.leaning[:, i] = node.modes, node.leaning
        answers = {}
        if asked:
            owners, modes, cutoffs = map(np.array, zip(*asked, strict=True))
            solved = _relax(solver, pairs, lanes[owners], modes.T, cutoffs)
            for i, jobs in itertools.groupby(range(len(asked)), owners.tolist().__getitem__):
                answers[i] = list(map(solved.at, jobs))
    return best


def _search(root: _Node, most_nodes: int) -> _Search:
    best, cutoff = root._replace(value=np.array(np.inf)), np.inf
    waiting: list[tuple[float, int, np.ndarray]] = []  # bound, number, modes
    numbers, unsolved_bound, solved, next_dive = itertools.count(), np.inf, 0, 0
    parent_bounds, nodes = [-np.inf], [root]

    while nodes:
        for parent_bound, node in zip(parent_bounds, nodes, strict=True):
            solved += 1
            if node.bound >= cutoff:
                continue
            bound = max(float(node.bound), parent_bound)
            solved += _NODES_PER_STALL * bool(node.value == np.inf)
            if node.overlap.max() > _OVERLAP:
                for mode in (-1, 1):
                    modes = node.modes.copy()
                    modes[node.overlap.argmax()] = mode
                    heapq.heappush(waiting, (bound, next(numbers), modes))
                if solved < next_dive:
                    continue
                next_dive = solved + _NODES_BETWEEN_DIVES
            elif node.value == np.inf:  # the solver stalled, so nothing below this node is proven
                unsolved_bound = min(unsolved_bound, bound)
            # Dive: round every overlapping pair until none is left, for a solution to prune with.
            while node.overlap.max() > _OVERLAP and node.value < np.inf:
                (node,) = yield (
                    [np.where(node.overlap > _OVERLAP, node.leaning, node.modes)],
                    cutoff,
                )
                solved += 1
            if node.value < best.value:
                best = node._replace(point=node.point.copy())  # a view would keep all its batch
                cutoff = _cutoff(best)

        count = min(2 if solved < _NARROW_NODES else WIDTH, most_nodes - solved)
        taken: list[tuple[float, int, np.ndarray]] = []
        while waiting and waiting[0][0] < cutoff and len(taken) < count:
            taken.append(heapq.heappop(waiting))
        parent_bounds = [bound for bound, *_ in taken]
        nodes = (yield [modes for *_, modes in taken], cutoff) if taken else []

    least = min(unsolved_bound, waiting[0][0] if waiting else np.inf)
    if best.value == np.inf and most_nodes == 1:  # the rounding left no way to hold the floor
        (best,) = yield [np.ones_like(root.modes)], np.inf
    if best.value == np.inf:
        return best, np.inf
    cutoff = _cutoff(best)
    return best, float(best.value - least) if least < cutoff else 0.0


def _cutoff(best: _Node) -> float:
    return float(best.value - _CLOSE - _ROUNDING * abs(best.value))


def _relax(
    solver: HostSolver, pairs: Pairs, lanes: np.ndarray, modes: np.ndarray, cutoffs: np.ndarray
) -> _Node:
    """`modes` are `(steps, jobs)`."""
    closed = np.array([-1, *pairs.columns[::-1]])[modes.T]
    solved = solver.solve(Jobs(lanes, np.ascontiguousarray(closed), cutoffs))
    first, second = (
        (solved.points[column] * solver.programmes.high[column][:, lanes])[: pairs.steps] * weight
        for column, weight in zip(pairs.columns, pairs.weights[:, lanes], strict=True)
    )
    leaning = np.where(modes == 0, np.where(first < second, -1, 1), modes).astype(np.int8)
    overlap = np.where(modes == 0, np.minimum(first, second), 0.0)
    return _Node(*solved, modes, overlap, leaning)
