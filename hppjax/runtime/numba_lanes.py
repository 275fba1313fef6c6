"""Between a kernel's tables, `(lanes, ...)`, and its packs. Only kernels import this."""

import numpy as np

from hppjax.runtime.numba_parts import kernel_part
from hppjax.runtime.simd import Packs, slots, width_of


@kernel_part
def next_lanes(wanted: np.ndarray, lane: int, stop: int, lanes: np.ndarray) -> tuple[int, int]:
    """Fill `lanes` with those that are wanted next. Gives how many are, and where to go on.

    Spare slots repeat the last.
    """
    used = 0
    while lane < stop and used < len(lanes):
        lanes[used] = lane
        used += wanted[lane]
        lane += 1
    for slot in range(used, len(lanes) if used else 0):
        lanes[slot] = lanes[used - 1]
    return used, lane


@kernel_part(inline=False)
def load(table: np.ndarray, lanes: np.ndarray, count: int, into: Packs) -> None:
    """`table` is `(lanes or 1, count or 1)`."""
    (rows, columns), floats, width = table.shape, slots(into), width_of(into[0])
    row = np.uint64(min(lanes[0], rows - 1))
    for column in range(columns):
        into[column] = table[row, np.uint64(column)]
    for slot in range(1, width if rows > 1 and lanes[0] != lanes[width - 1] else 1):
        row = np.uint64(lanes[slot])
        for column in range(columns):
            floats[column * width + slot] = table[row, np.uint64(column)]
    first = into[0]
    for column in range(columns, count):
        into[column] = first


@kernel_part(inline=False)
def save(packs: Packs, lanes: np.ndarray, used: int, table: np.ndarray) -> None:
    floats, width = slots(packs), width_of(packs[0])
    for slot in range(used):
        row = np.uint64(lanes[slot])
        for column in range(table.shape[1]):
            table[row, np.uint64(column)] = floats[column * width + slot]
