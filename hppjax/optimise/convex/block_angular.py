"""A constraint matrix of banded blocks, one for each scenario, that share some columns."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from hppjax.optimise.convex.banded import Banded
from hppjax.optimise.convex.programme import NormalSolver
from hppjax.runtime.cores import on_cpu

SHARED = 2  # columns a step. Each enters the row of its own number, in every block.
# A plan that ties with others leaves the shared columns' matrix singular but for rounding.
RIDGE_ROUNDINGS = 4
# A row that only shared columns can meet would swamp that matrix, unless it may give a little.
DOUBLE_DAMPING, _SINGLE_DAMPING = 3e-6, 1e-3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BlockAngular:
    """Variables are `(variables, lanes)`, by `joined`. Rows are `(rows, steps, blocks, lanes)`.

    Work and memory are linear in the blocks, and quadratic in the steps.
    """

    blocks: Banded  # its lanes are blocks by lanes
    link: Array  # (steps, blocks, lanes): the entry of a shared column in its row

    def times(self, x: Array) -> Array:
        shared, own = self.split(x)
        return self._by_block(self.blocks.times(_as_lanes(own))) + self._spread(shared)

    def transposed_times(self, y: Array) -> Array:
        return joined(self._gathered(y), self.blocks.transposed_times(_as_lanes(y)))

    def split(self, x: Array) -> tuple[Array, Array]:
        """The inverse of `joined`."""
        steps, blocks, lanes = self.link.shape
        shared, own = jnp.split(x, [SHARED * steps])
        return shared.reshape(SHARED, steps, lanes), own.reshape(-1, steps, blocks, lanes)

    def normal_solver(self, weights: Array, damping: Array) -> NormalSolver:
        """Each block alone, then the shared columns through their Schur complement."""
        steps, _, lanes = self.link.shape
        count = SHARED * steps
        shared_weights, own_weights = self.split(weights)
        least_damping = DOUBLE_DAMPING if weights.dtype == jnp.float64 else _SINGLE_DAMPING
        solve_lanes = self.blocks.normal_solver(
            _as_lanes(own_weights), _as_lanes(damping) + least_damping
        )

        def solve_blocks(side: Array) -> Array:
            return self._by_block(solve_lanes(_as_lanes(side))[0])

        def response(column: Array) -> Array:
            return self._gathered(solve_blocks(self._spread(column))).reshape(count, lanes)

        units = jnp.eye(count, dtype=weights.dtype).reshape(count, SHARED, steps, 1)
        root = jnp.sqrt(shared_weights).reshape(count, lanes).T
        schur = root[:, :, None] * jax.vmap(response)(units).transpose(2, 0, 1) * root[:, None]
        identity = jnp.eye(count, dtype=weights.dtype)[None]
        ridge = RIDGE_ROUNDINGS * jnp.finfo(weights.dtype).eps
        factor = _by_lane(jnp.linalg.cholesky)(schur + identity * (1 + ridge * schur))

        def solve(side: Array) -> tuple[Array, Array]:
            pull = root * self._gathered(solve_blocks(side)).reshape(count, lanes).T
            scaled = _by_lane(_cholesky_solve)(factor, pull)
            y = solve_blocks(side - self._spread((root * scaled).T.reshape(SHARED, steps, lanes)))
            # From `y`, a column of great weight would get its move with all of y's rounding.
            direct = (scaled / jnp.where(root > 0, root, 1)).T.reshape(SHARED, steps, lanes)
            shared = jnp.where(shared_weights > 0, direct, self._gathered(y))
            return y, joined(shared, self.blocks.transposed_times(_as_lanes(y)))

        return solve

    def _by_block(self, rows: Array) -> Array:
        return rows.reshape(-1, *self.link.shape)

    def _spread(self, shared: Array) -> Array:
        rows = shared[:, :, None] * self.link[None]
        return jnp.pad(rows, [(0, self.blocks.rows - SHARED), (0, 0), (0, 0), (0, 0)])

    def _gathered(self, y: Array) -> Array:
        return jnp.sum(y[:SHARED] * self.link[None], axis=2)


def joined(shared: Array, own: Array) -> Array:
    """All variables, from `(SHARED, steps, lanes)` and `(columns, steps, blocks, lanes)`."""
    lanes = shared.shape[-1]
    return jnp.concatenate([shared.reshape(-1, lanes), own.reshape(-1, lanes)])


def _by_lane(function: Callable[..., Array]) -> Callable[..., Array]:
    """On a CPU, a batch for LAPACK waits for XLA's threads, and hangs if all of those do so too."""
    return jax.vmap(jax.custom_batching.sequential_vmap(function) if on_cpu() else function)


def _cholesky_solve(factor: Array, side: Array) -> Array:
    return jax.scipy.linalg.cho_solve((factor, True), side)


def _as_lanes(array: Array) -> Array:
    return array.reshape(*array.shape[:2], -1)
