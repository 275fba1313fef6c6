"""A constraint matrix in which each step's variables reach only its own rows and the next's."""

import dataclasses
import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hppjax.optimise.convex.programme import NormalSolver

# A small LDLᵀ of arrays: L below the diagonal, and D or its inverse on it. An absent entry is zero.
_Factor = dict[tuple[int, int], Array]
_BARELY_POSITIVE = 1e-20  # a pivot to start from, which can be divided by


class Entry(NamedTuple):
    row: int
    column: int
    in_next_step: bool = False  # the row is the next step's; at the last step it must be zero


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Banded:
    """Variables are `(columns, steps, lanes)` and rows `(rows, steps, lanes)`.

    Work and memory are linear in the steps. Rows that link two steps come last in a step.
    """

    values: tuple[Array, ...]  # (steps, lanes), one for each entry
    entries: tuple[Entry, ...] = dataclasses.field(metadata={"static": True})

    @property
    def rows(self) -> int:
        return 1 + max(entry.row for entry in self.entries)

    def times(self, x: Array) -> Array:
        def row_sum(row: int) -> Array:
            return _sum(
                _delayed(value * x[entry.column]) if entry.in_next_step else value * x[entry.column]
                for entry, value in zip(self.entries, self.values, strict=True)
                if entry.row == row
            )

        return jnp.stack([row_sum(row) for row in range(self.rows)])

    def transposed_times(self, y: Array) -> Array:
        def column_sum(column: int) -> Array:
            return _sum(
                value * (advanced(y[entry.row]) if entry.in_next_step else y[entry.row])
                for entry, value in zip(self.entries, self.values, strict=True)
                if entry.column == column
            )

        columns = 1 + max(entry.column for entry in self.entries)
        return jnp.stack([column_sum(column) for column in range(columns)])

    def normal_solver(self, weights: Array, damping: Array) -> NormalSolver:
        """Frontal LDLᵀ. A step's front has its own rows, then the next step's linking rows.

        Rows that link nothing are eliminated for all steps at once, which leaves the scans small.
        """
        rows = self.rows
        local = min(entry.row for entry in self.entries if entry.in_next_step)
        links = rows - local
        nothing = jnp.zeros_like(weights[0])
        factor = {(k, k): damping[k] for k in range(rows)}
        factor |= {(k, k): nothing + _BARELY_POSITIVE for k in range(rows, rows + links)}
        columns = self._columns(links)
        for column in sorted(columns, key=lambda column: (len(columns[column]), column)):
            _add(factor, weights[column], columns[column])
        local_factor = _inverted({(i, k): v for (i, k), v in factor.items() if k < local})
        pairs = [(i, k) for k in range(local, rows) for i in range(k, rows)]

        def factorise(carried: _Factor, factor: _Factor) -> tuple[_Factor, _Factor]:
            factor = dict(factor)
            for k in range(local, rows):
                below = {i: carried[i, k] for i in range(k + 1, rows)}
                _add(factor, carried[k, k], {k: 1.0} | below)
            carried = {(i, k): factor.get((i + links, k + links), nothing[0]) for i, k in pairs}
            return carried, _inverted({(i, k): v for (i, k), v in factor.items() if k < rows})

        linked = {(i, k): v for (i, k), v in factor.items() if k >= local}
        link_factor = lax.scan(factorise, dict.fromkeys(pairs, nothing[0]), linked)[1]

        def forward(carried: list[Array], inputs: tuple) -> tuple[list[Array], list[Array]]:
            factor, linking = inputs
            side = dict(enumerate(linking, start=local))
            for row, value in enumerate(carried, start=local):
                side[row] += value
            _substitute_forward(factor, side)
            linking = list(side.values())
            return linking[links:], linking[:links]

        def back(later: list[Array], inputs: tuple) -> tuple[list[Array], list[Array]]:
            factor, linking = inputs
            side = dict(enumerate(linking + later, start=local))
            _substitute_back(factor, side)
            return (list(side.values())[:links],) * 2

        def solve(right_side: Array) -> tuple[Array, Array]:
            side = dict(enumerate([*right_side, *[nothing] * links]))
            _substitute_forward(local_factor, side)
            start = [nothing[0]] * links
            linking = lax.scan(forward, start, (link_factor, list(side.values())[local:]))[1]
            linking = lax.scan(back, start, (link_factor, linking), reverse=True)[1]
            side |= enumerate(linking + list(map(advanced, linking)), start=local)
            _substitute_back(local_factor, side)
            y = jnp.stack(list(side.values())[:rows])
            return y, self.transposed_times(y)

        return solve

    def _columns(self, links: int) -> dict[int, dict[int, Array]]:
        """Each column's entries, by their row in the front."""
        columns: dict[int, dict[int, Array]] = {}
        for entry, value in zip(self.entries, self.values, strict=True):
            columns.setdefault(entry.column, {})[entry.row + links * entry.in_next_step] = value
        return columns


def _add(factor: _Factor, weight: Array, column: dict[int, Any]) -> None:
    """Add `weight` times a column's outer product to LDLᵀ, by Gentleman's rotations.

    Pivots only ever grow, so they lose nothing to cancellation, however far the weights spread.
    """
    column = dict(column)
    while column:
        k = min(column)
        value, pivot = column.pop(k), factor[k, k]
        factor[k, k] = pivot + weight * value * value
        inverse = 1 / factor[k, k]
        kept, taken = pivot * inverse, weight * value * inverse
        for i in column.keys() | {i for i, j in factor if j == k and i > k}:
            entry, old = column.get(i, 0.0), factor.get((i, k), 0.0)
            column[i], factor[i, k] = entry - value * old, kept * old + taken * entry
        weight = weight * kept


def _inverted(factor: _Factor) -> _Factor:
    return {(i, k): 1 / value if i == k else value for (i, k), value in factor.items()}


def _substitute_forward(factor: _Factor, side: dict[int, Array]) -> None:
    for i, k in sorted(factor):
        if i != k:
            side[i] -= factor[i, k] * side[k]


def _substitute_back(factor: _Factor, side: dict[int, Array]) -> None:
    for k, i in sorted(((k, i) for i, k in factor), key=lambda pair: (-pair[0], pair[1])):
        side[k] = side[k] * factor[k, k] if i == k else side[k] - factor[i, k] * side[i]


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def _delayed(series: Array) -> Array:
    return jnp.pad(series[:-1], [(1, 0), (0, 0)])


def advanced(series: Array) -> Array:
    """Each step gets the next step's value, and the last gets zero."""
    return jnp.pad(series[1:], [(0, 1), (0, 0)])
