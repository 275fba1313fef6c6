"""Where one step of a banded matrix and of its factor have entries, as tables for numba."""

import functools
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:  # kernels compile without JAX
    from hppjax.optimise.convex.banded import Entry


class Pattern(NamedTuple):
    """Rows and places in the factor count from a step's first, and may reach into the next step.

    A `starts` table gives where each item's part of the tables below it begins, and then the end.
    """

    rows: int
    places: int  # of the factor: first the pivots, by row, then what is below the diagonal
    columns: int
    order: np.ndarray  # those with several entries, as they are added to the factor
    entry_starts: np.ndarray  # by column
    entry_rows: np.ndarray
    entry_numbers: np.ndarray  # in the matrix's own list
    rotation_starts: np.ndarray  # by the position in `order`
    rotation_rows: np.ndarray
    rotation_pivots: np.ndarray
    update_starts: np.ndarray  # by rotation
    update_rows: np.ndarray
    update_places: np.ndarray
    below_starts: np.ndarray  # by pivot: places, less `rows`
    below_rows: np.ndarray


@functools.cache
def pattern_of(entries: tuple["Entry", ...]) -> Pattern:
    """Follows `Banded.normal_solver` through one step, with sets in place of numbers."""
    rows, count = (1 + max(numbers) for numbers in list(zip(*entries, strict=True))[:2])
    columns: list[dict[int, int]] = [{} for _ in range(count)]
    for number, entry in enumerate(entries):
        columns[entry.column][entry.row + rows * entry.in_next_step] = number
    order = [column for column in range(count) if len(columns[column]) > 1]
    order.sort(key=lambda column: len(columns[column]))

    # The step before leaves its mark on the linking rows.
    links = range(min(entry.row for entry in entries if entry.in_next_step), rows)
    below = {k: {i for i in links if k in links and i > k} for k in range(2 * rows)}
    rotations: list[list[tuple[int, list[int]]]] = []
    for column in order:
        left, own = set(columns[column]), []
        while left:
            left.remove(k := min(left))
            below[k] |= left
            left |= below[k]
            own.append((k, sorted(left)))
        rotations.append(own)

    pairs = [(i, k) for k in range(rows) for i in sorted(below[k])]
    place = {pair: n for n, pair in enumerate([(k, k) for k in range(rows)] + pairs)}
    places = len(place)
    place |= {(i + rows, k + rows): n + places for (i, k), n in place.items()}
    flat = [rotation for own in rotations for rotation in own]
    tables = (
        order,
        _starts(columns),
        [row for column in columns for row in column],
        [number for column in columns for number in column.values()],
        _starts(rotations),
        [k for k, _ in flat],
        [place[k, k] for k, _ in flat],
        _starts([updated for _, updated in flat]),
        [i for _, updated in flat for i in updated],
        [place[i, k] for k, updated in flat for i in updated],
        _starts([below[k] for k in range(rows)]),
        [i for i, _ in pairs],
    )
    # Unsigned, so that numba does not test each index for being counted from the end.
    return Pattern(rows, places, count, *(np.array(table, np.uint32) for table in tables))


def flattened(pattern: Pattern) -> np.ndarray:
    """Its three numbers, where each table starts and the last ends, and then the tables."""
    numbers, tables = pattern[:3], pattern[3:]
    starts = np.add(_starts(list(tables)), len(pattern) + 1)
    return np.concatenate([numbers, starts, *tables]).astype(np.uint32)


def _starts(parts: list) -> list[int]:
    return [0, *np.cumsum([len(part) for part in parts])]
