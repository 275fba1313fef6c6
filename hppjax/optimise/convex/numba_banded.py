"""The normal equations of `banded`, for a pack of programmes. Import this module lazily.

Everything is numbered step by step. Rows and the factor have room for one step more.
"""

import numpy as np

from hppjax.optimise.convex.pattern import Pattern
from hppjax.runtime.host import compiled
from hppjax.runtime.simd import Pack, Packs, pack


@compiled(inline=True)
def span(starts: np.ndarray, item: int) -> range:
    return range(np.uint64(starts[np.uint64(item)]), np.uint64(starts[np.uint64(item + 1)]))


@compiled
def factorise(
    pattern: Pattern, steps: int, values: Packs, weights: Packs, factor: Packs, column: Packs
) -> None:
    """LDLᵀ by Gentleman's rotations, into a factor that holds the damping. It leaves 1/D.

    `column` is room for two steps' rows, and is zero before and after.
    """
    columns, zero = len(pattern.order), pack(0.0)
    for _ in range(steps):
        for position in range(columns):
            own = pattern.order[position]
            for entry in span(pattern.entry_starts, own):
                column[pattern.entry_rows[entry]] = values[entry]
            weight = weights[own]
            for rotation in span(pattern.rotation_starts, position):
                row, place = pattern.rotation_rows[rotation], pattern.rotation_pivots[rotation]
                value, pivot = column[row], factor[place]
                grown = pivot + weight * value * value
                column[row], factor[place] = zero, grown
                inverse = 1.0 / grown
                kept, taken = pivot * inverse, weight * value * inverse
                for update in span(pattern.update_starts, rotation):
                    row, place = pattern.update_rows[update], pattern.update_places[update]
                    below, old = column[row], factor[place]
                    column[row], factor[place] = below - value * old, kept * old + taken * below
                weight = weight * kept
        for k in range(pattern.rows):
            factor[k] = 1.0 / factor[k]
        values, weights = values + len(pattern.entry_rows), weights + columns
        factor = factor + pattern.places


@compiled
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


@compiled(inline=True)
def column_times(pattern: Pattern, column: int, values: Packs, y: Packs) -> Pack:
    """One entry of `Aᵀ y`. The packs start at the column's step, as for the next."""
    total = pack(0.0)
    for entry in span(pattern.entry_starts, column):
        total += values[entry] * y[pattern.entry_rows[entry]]
    return total


@compiled(inline=True)
def add_column(pattern: Pattern, column: int, values: Packs, times: Pack, y: Packs) -> None:
    for entry in span(pattern.entry_starts, column):
        y[pattern.entry_rows[entry]] += values[entry] * times
