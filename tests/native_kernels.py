"""A small kernel for the tests of native calls."""

import numpy as np

from hppjax.runtime.numba_parts import kernel_part, mark, new_array, release


@kernel_part
def running_sums(arena, options, given, found, first, stop):
    """Of `(steps, lanes)`, times an option and a shared number. Also each task's first lane."""
    (factor, room), (wanted, values, shared), (sums, firsts) = options, given, found
    for lane in range(first, stop):
        before, total = mark(arena), 0.0
        own = new_array(arena, (max(room, len(values)),), np.float64)
        for t in range(len(values)):
            own[t] = total = total + values[t, lane]
        for t in range(len(values)):
            sums[t, lane] = own[t] * factor * shared[0] * wanted[lane]
        firsts[lane] = first
        release(arena, before)
