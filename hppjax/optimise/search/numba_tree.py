"""The nodes of one search, with a heap of those that wait. Only kernels import this.

Node 0 is the root. Of two siblings, the odd one fixes mode -1 and the even one mode 1.
"""

import numpy as np

from hppjax.runtime.numba_parts import kernel_part

# A tree is `(nodes, FIELDS)`, in doubles. The heap is a column of its own, of nodes' numbers.
FIELDS = 4
_BOUND, _PARENT, _STEP, _HEAP = range(FIELDS)
# The root has no parent and no step, so its row holds the counts.
_NODES, _WAITING = _PARENT, _STEP


@kernel_part
def plant_root(tree: np.ndarray) -> None:
    tree[0, _BOUND], tree[0, _NODES], tree[0, _WAITING] = -np.inf, 1, 0


@kernel_part
def bound_of(tree: np.ndarray, node: int) -> float:
    """Its parent's."""
    return tree[node, _BOUND]


@kernel_part
def least_waiting(tree: np.ndarray) -> float:
    return tree[int(tree[0, _HEAP]), _BOUND] if tree[0, _WAITING] else np.inf


@kernel_part
def branch(tree: np.ndarray, parent: int, step: int, bound: float) -> None:
    for _ in range(2):
        node, place = int(tree[0, _NODES]), int(tree[0, _WAITING])
        tree[0, _NODES], tree[0, _WAITING] = node + 1, place + 1
        tree[node, _BOUND], tree[node, _PARENT], tree[node, _STEP] = bound, parent, step
        while place and _is_before(tree, node, tree[(place - 1) // 2, _HEAP]):
            tree[place, _HEAP] = tree[(place - 1) // 2, _HEAP]
            place = (place - 1) // 2
        tree[place, _HEAP] = node


@kernel_part
def take(tree: np.ndarray, modes: np.ndarray) -> int:
    """The waiting node with the least bound. Fills in its `modes`."""
    taken, waiting = int(tree[0, _HEAP]), int(tree[0, _WAITING]) - 1
    tree[0, _WAITING], last, place = waiting, tree[waiting, _HEAP], 0
    while 2 * place + 1 < waiting:
        child = 2 * place + 1
        if child + 1 < waiting and _is_before(tree, tree[child + 1, _HEAP], tree[child, _HEAP]):
            child += 1
        if _is_before(tree, last, tree[child, _HEAP]):
            break
        tree[place, _HEAP], place = tree[child, _HEAP], child
    tree[place, _HEAP] = last

    for step in range(len(modes)):
        modes[step] = 0
    node = taken
    while node:
        modes[int(tree[node, _STEP])] = -1 if node % 2 else 1
        node = int(tree[node, _PARENT])
    return taken


@kernel_part
def _is_before(tree: np.ndarray, node: float, other: float) -> bool:
    bound, others = tree[int(node), _BOUND], tree[int(other), _BOUND]
    return bound < others or (bound == others and node < other)
