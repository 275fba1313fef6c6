"""Branch-and-bound for a chain: branch on each step's mode, and drop dominated branches.

Going back in time, a branch is one choice of modes for the later steps. Its value is a concave,
piecewise-linear function of the level. A branch matters only where it is the highest of all, so
each is cut down to that range, and one that is nowhere the highest is dropped.
"""

import numpy as np

from hppjax.runtime.host import compiled

# Rows of a table of breakpoints. Branch `i` has the columns from `starts[i]` to `starts[i + 1]`.
_LEVEL, _VALUE, _SLOPE = 0, 1, 2  # the slope is that to the right of the point
_TIE = 1e-13  # values that differ by less, as a share of a full battery's value, are equal


@compiled
def search_chain(
    edges: np.ndarray,
    cost: np.ndarray,
    retention: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    end_value: float,
    most_nodes: int,
) -> tuple[np.ndarray, int]:
    """The best modes, and the number of nodes, which exceeds `most_nodes` if it gave up.

    `low` and `high` bound the level before each step and after the last, with a little room.
    """
    steps = len(cost)
    overlaps = np.array([_falls_at_zero(edges[t], cost[t]) for t in range(steps)])
    first_overlap = np.argmax(overlaps)
    tie = _TIE * high.max() * max(np.abs(cost).max(), abs(end_value))
    points = np.array([[low[-1], high[-1]], [0, end_value * (high[-1] - low[-1])], [end_value, 0]])
    starts, node_of = np.array([0, 2]), np.array([0])
    nodes = [(0, 0, 0)]  # parent, step, mode

    for t in range(steps - 1, -1, -1):
        if len(nodes) > most_nodes or (t < first_overlap and len(node_of) == 1):
            break
        ways = 2 if overlaps[t] else 1
        branches = ways * len(node_of)
        children = np.empty((3, ways * starts[-1] + cost.shape[1] * branches))
        child_starts = np.zeros(branches + 1, np.int64)
        for child in range(branches):
            parent, mode = child // ways, (2 * (child % 2) - 1) * overlaps[t]
            after = points[:, starts[parent] : starts[parent + 1]]
            before = children[:, child_starts[child] :]
            count = _step_back(after, edges[t], cost[t], retention[t], mode, before)
            child_starts[child + 1] = child_starts[child] + _cut(before, count, low[t], high[t])
        kept, starts = _keep_highest(children, child_starts, tie)
        if len(kept) == 0:
            return np.zeros(steps, np.int8), most_nodes + 1
        points, node_of = children, node_of[kept // ways]
        points[_VALUE, : starts[-1]] -= points[_VALUE, 0]  # only differences matter
        for i in range(len(kept) if overlaps[t] else 0):
            nodes.append((node_of[i], t, 2 * (kept[i] % 2) - 1))
            node_of[i] = len(nodes) - 1

    # What is left covers the room for rounding around the initial level: take the middle.
    ends = points[_LEVEL][starts[:-1]], points[_LEVEL][starts[1:] - 1]
    middle = (low[0] + high[0]) / 2
    node = node_of[np.argmin(np.maximum(ends[0] - middle, middle - ends[1]))]
    modes = np.zeros(steps, np.int8)
    while node:
        node, t, mode = nodes[node]
        modes[t] = mode
    return modes, len(nodes)


@compiled
def _falls_at_zero(edges: np.ndarray, cost: np.ndarray) -> bool:
    """Whether a step's last MWh of discharge earns more than its first of charge costs."""
    dearest = -np.inf
    for k in range(len(cost)):
        if edges[k + 1] > 0:
            return cost[k] < dearest
        if edges[k] < edges[k + 1]:
            dearest = cost[k]
    return False


@compiled
def _step_back(
    after: np.ndarray,
    edges: np.ndarray,
    cost: np.ndarray,
    retention: float,
    mode: int,
    before: np.ndarray,
) -> int:
    """Merge a step's segments into a branch, in order of falling slope. Returns the points."""
    zero = 0  # the first segment that does not discharge
    while edges[zero] < 0:
        zero += 1
    first, last = (zero if mode > 0 else 0), (zero if mode < 0 else len(cost)) - 1
    # The lowest level that can reach the branch is the one that needs the largest move.
    level, value = after[_LEVEL, 0] - edges[last + 1], after[_VALUE, 0]
    for k in range(last + 1):
        value -= cost[k] * (max(edges[k + 1], 0) - max(edges[k], 0))
    count, i, k = 0, 0, last
    while k >= first or i < after.shape[1] - 1:
        if k >= first and edges[k + 1] == edges[k]:  # its cost may be out of order
            k -= 1
            continue
        if k >= first and (i == after.shape[1] - 1 or cost[k] > after[_SLOPE, i]):
            slope, length = cost[k], edges[k + 1] - edges[k]
            k -= 1
        else:
            slope, length = after[_SLOPE, i], after[_LEVEL, i + 1] - after[_LEVEL, i]
            i += 1
        if length > 0 and (count == 0 or slope * retention != before[_SLOPE, count - 1]):
            before[_LEVEL, count], before[_VALUE, count] = level / retention, value
            before[_SLOPE, count] = slope * retention
            count += 1
        level, value = level + length, value + slope * length
    before[_LEVEL, count], before[_VALUE, count] = level / retention, value
    return count + 1


@compiled
def _cut(points: np.ndarray, count: int, low: float, high: float) -> int:
    """Cut a branch to a range of levels, in place. Returns the points that are left."""
    kept, level, value = 0, 0.0, 0.0
    for i in range(count - 1):
        left, level = max(points[_LEVEL, i], low), min(points[_LEVEL, i + 1], high)
        if left < level:
            points[_VALUE, kept], value = _value(points, i, left), _value(points, i, level)
            points[_LEVEL, kept], points[_SLOPE, kept] = left, points[_SLOPE, i]
            kept += 1
        if level >= high:
            break
    if kept == 0:
        return 0
    points[_LEVEL, kept], points[_VALUE, kept] = level, value
    return kept + 1


@compiled
def _value(points: np.ndarray, i: int, level: float) -> float:
    return points[_VALUE, i] + points[_SLOPE, i] * (level - points[_LEVEL, i])


@compiled
def _keep_highest(
    points: np.ndarray, starts: np.ndarray, tie: float
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each branch, in place, to where it is highest. Returns those left, and their starts."""
    if len(starts) == 2:
        return np.zeros(min(starts[1], 1), np.int64), starts
    lowest, highest = _ranges_on_top(points, starts, tie)
    kept = np.flatnonzero(lowest < highest)
    kept_starts = np.zeros(len(kept) + 1, np.int64)
    for i in range(len(kept)):
        b = kept[i]
        count = _cut(points[:, starts[b] :], starts[b + 1] - starts[b], lowest[b], highest[b])
        for row in range(3):
            for j in range(count):
                points[row, kept_starts[i] + j] = points[row, starts[b] + j]
        kept_starts[i + 1] = kept_starts[i] + count
    return kept, kept_starts


@compiled
def _ranges_on_top(
    points: np.ndarray, starts: np.ndarray, tie: float
) -> tuple[np.ndarray, np.ndarray]:
    """Sweep upwards through all breakpoints. Between two, each branch that is there is a line."""
    branches = len(starts) - 1
    lowest, highest = np.full(branches, np.inf), np.full(branches, -np.inf)
    waiting = np.flatnonzero(starts[:-1] < starts[1:])
    waiting = waiting[np.argsort(points[_LEVEL][starts[waiting]])]
    first_level = np.append(points[_LEVEL][starts[waiting]], np.inf)
    piece = starts[:-1].copy()  # each branch's segment at the present level
    active, left, right = np.empty(branches, np.int64), np.empty(branches), np.empty(branches)
    level, count, begun, last_top = -np.inf, 0, 0, -1
    while level < np.inf:
        while first_level[begun] <= level:
            active[count], count, begun = waiting[begun], count + 1, begun + 1
        stop, staying, top = first_level[begun], 0, 0
        for i in range(count):
            b = active[i]
            piece[b] += points[_LEVEL, piece[b] + 1] <= level
            if piece[b] + 1 < starts[b + 1]:
                stop, top = (
                    min(stop, points[_LEVEL, piece[b] + 1]),
                    staying if b == last_top else top,
                )
                active[staying], staying = b, staying + 1
        count = staying
        for i in range(count):
            b = active[i]
            left[i], right[i] = _value(points, piece[b], level), _value(points, piece[b], stop)
        for i in range(count):
            top = i if left[i] > left[top] + tie else top
        since = level
        while count and top >= 0:
            last_top, (top, share) = active[top], _overtaker(left, right, count, top, tie)
            until = stop if top < 0 else level + share * (stop - level)
            if until > since:
                lowest[last_top], highest[last_top] = min(lowest[last_top], since), until
                since = until
        level = stop
    return lowest, highest


@compiled
def _overtaker(
    left: np.ndarray, right: np.ndarray, count: int, top: int, tie: float
) -> tuple[int, float]:
    """Of lines given by their ends, the first to cross `top` (or -1), and how far along."""
    rival, share = -1, 1.0
    for b in range(count):
        if right[b] > right[top] + tie:
            behind = max(left[top] - left[b], 0.0)
            crossing = behind / (behind + right[b] - right[top])
            if crossing < share:
                rival, share = b, crossing
    return rival, share
