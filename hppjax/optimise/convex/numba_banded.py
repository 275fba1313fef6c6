"""The normal equations of `banded`, for a pack of programmes. Only kernels import this.

Everything is numbered step by step. Rows and the factor have room for one step more.
"""

from typing import Any

import numpy as np

from hppjax.optimise.convex.pattern import Pattern
from hppjax.runtime.numba_parts import kernel_part
from hppjax.runtime.simd import Pack, Packs, pack

_LEAST_WEIGHT = 1e-100  # for a box of no width


@kernel_part
def pattern_from(flat: np.ndarray) -> Pattern:
    """Undoes `pattern.flattened`."""
    numbers: Any = np.int64(flat[0]), np.int64(flat[1]), np.int64(flat[2])
    return Pattern(
        numbers[0],
        numbers[1],
        numbers[2],
        flat[flat[3] : flat[4]],
        flat[flat[4] : flat[5]],
        flat[flat[5] : flat[6]],
        flat[flat[6] : flat[7]],
        flat[flat[7] : flat[8]],
        flat[flat[8] : flat[9]],
        flat[flat[9] : flat[10]],
        flat[flat[10] : flat[11]],
        flat[flat[11] : flat[12]],
        flat[flat[12] : flat[13]],
        flat[flat[13] : flat[14]],
        flat[flat[14] : flat[15]],
    )


@kernel_part
def span(starts: np.ndarray, item: int) -> range:
    return range(np.uint64(starts[np.uint64(item)]), np.uint64(starts[np.uint64(item + 1)]))


@kernel_part
def factorise(
    pattern: Pattern, steps: int, values: Packs, weights: Packs, factor: Packs, column: Packs
) -> None:
    """Add the columns of `order` to LDLᵀ, of which `factor` holds L and 1/D.

    These are Gentleman's rotations on the inverse of each weight, so that none waits for the
    division of the one before. `column` is room for two steps' rows, and is zero before and after.
    """
    zero = pack(0.0)
    for _ in range(steps):
        for position in range(len(pattern.order)):
            own = pattern.order[position]
            for entry in span(pattern.entry_starts, own):
                column[pattern.entry_rows[entry]] = values[entry]
            per_weight = 1.0 / (weights[own] + _LEAST_WEIGHT)
            for rotation in span(pattern.rotation_starts, position):
                row, place = pattern.rotation_rows[rotation], pattern.rotation_pivots[rotation]
                value, per_pivot = column[row], factor[place]
                grown = per_weight + value * per_pivot * value
                weight = 1.0 / grown
                kept, taken = per_weight * weight, value * per_pivot * weight
                column[row], factor[place], per_weight = zero, per_pivot * kept, grown
                for update in span(pattern.update_starts, rotation):
                    row, place = pattern.update_rows[update], pattern.update_places[update]
                    below, old = column[row], factor[place]
                    column[row], factor[place] = below - value * old, kept * old + taken * below
        values, weights = values + len(pattern.entry_rows), weights + pattern.columns
        factor = factor + pattern.places


@kernel_part
def substitute(pattern: Pattern, steps: int, factor: Packs, side: Packs) -> None:
    """Turn a right side into the solution."""
    rows = pattern.rows
    for step in range(steps):
        below, own = factor + (step * pattern.places + rows), side + step * rows
        for k in range(rows):
            value = own[k]
            for place in span(pattern.below_starts, k):
                own[pattern.below_rows[place]] -= below[place] * value
    for step in range(steps - 1, -1, -1):
        pivots, own = factor + step * pattern.places, side + step * rows
        below = pivots + rows
        for k in range(rows - 1, -1, -1):
            value = own[k] * pivots[k]
            for place in span(pattern.below_starts, k):
                value -= below[place] * own[pattern.below_rows[place]]
            own[k] = value


@kernel_part
def column_times(pattern: Pattern, column: int, values: Packs, y: Packs) -> Pack:
    """One entry of `Aᵀ y`. The packs start at the column's step, as for the next."""
    total = pack(0.0)
    for entry in span(pattern.entry_starts, column):
        total += values[entry] * y[pattern.entry_rows[entry]]
    return total


@kernel_part
def add_column(pattern: Pattern, column: int, values: Packs, times: Pack, y: Packs) -> None:
    for entry in span(pattern.entry_starts, column):
        y[pattern.entry_rows[entry]] += values[entry] * times
