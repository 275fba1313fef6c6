"""The JAXopt solver for a banded programme on a CPU, with each iteration as one native call.

Its arrays are `(packs, items, WIDTH)`, numbered step by step. Import this module lazily.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hppjax.optimise.convex.accuracy import Accuracy
from hppjax.optimise.convex.banded import Banded
from hppjax.optimise.convex.interior_point import InteriorPoint, State
from hppjax.optimise.convex.jaxopt_parts import OptStep
from hppjax.optimise.convex.pattern import Pattern, flattened, pattern_of
from hppjax.optimise.convex.programme import Point, Programme
from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.native import Native

_KERNEL = "hppjax.optimise.convex.numba_interior_point:iterate"
_TASK_VARIABLES = 2500  # of all its packs: with fewer, another thread would not gain


@dataclasses.dataclass(eq=False, kw_only=True)
class PackedInteriorPoint(InteriorPoint):
    pattern: Pattern

    def init_state(self, point: None, parts: list[Array], wanted: Array) -> State:  # type: ignore[override]
        _, target, cost, *_ = parts
        errors = jnp.where(wanted, jnp.inf, 0).astype(cost.dtype)
        shape = len(cost), 4 * cost.shape[1] + target.shape[1], WIDTH
        return State(jnp.zeros((), jnp.int32), errors.max(), errors, jnp.full(shape, 0.5))

    def update(self, point: Array | None, state: State, parts: list[Array], _: Array) -> OptStep:  # type: ignore[override]
        """It judges the point that it is given, since the step measures that anyway."""
        if point is None:
            return OptStep(state.best, state)
        assert self.accuracy is not None
        packs, variables = parts[2].shape[:2]
        task_packs = -(-_TASK_VARIABLES // variables)
        iterate = Native(_KERNEL, tuple(self.accuracy), task_packs, lane_axis=0, in_place=2)
        found = point, state.best, state.errors
        point, best, errors = iterate(
            None,
            [point, state.best, jnp.full(packs, state.iter_num), state.errors, *parts],
            [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in found],
            [flattened(self.pattern)],
        )
        return OptStep(point, self.judged(state, errors)[1]._replace(best=best))


def solve_in_packs(programme: Programme, wanted: Array, accuracy: Accuracy) -> tuple[Point, Array]:
    """As `solve_programme`, in float64."""
    matrix, (columns, steps, lanes) = programme.matrix, programme.cost.shape
    assert isinstance(matrix, Banded)
    pattern, spare = pattern_of(matrix.entries), (0, -lanes % WIDTH)

    def packed(array: Array) -> Array:
        array = jnp.pad(array, [(0, 0), (0, 0), spare])
        array = array.reshape(*array.shape[:2], -1, WIDTH).transpose(2, 1, 0, 3)
        return array.reshape(len(array), -1, WIDTH)

    def unpacked(array: Array, count: int) -> Array:
        array = array[:, : steps * count].reshape(-1, steps, count, WIDTH).transpose(2, 1, 0, 3)
        return array.reshape(count, steps, -1)[..., :lanes]

    values = jnp.stack([matrix.values[number] for number in pattern.entry_numbers])
    target = jnp.pad(programme.target, [(0, 0), (0, 1), (0, 0)])
    _, _, cost, curvature, low, high = programme
    parts = list(map(packed, (values, target, cost, curvature, low, high - low)))
    solver = PackedInteriorPoint(accuracy=accuracy, pattern=pattern)
    state = solver.run(None, parts, jnp.pad(wanted, spare).reshape(-1, WIDTH)).state
    best = jnp.split(state.best, columns * steps * np.arange(1, 5), axis=1)
    point = Point(*map(unpacked, best, [columns] * 4 + [pattern.rows]))
    return point, state.errors.ravel()[:lanes] <= accuracy.slack
