"""Branch-and-bound on the device, for programmes that are too wide for the host's banded solver.

The open nodes of all lanes wait in one pool. Each turn solves a few of them as one batch, so no
lane waits for another's search, and the solver is compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

_MOST_NODES = 5000  # for each lane
_SPARE_NODES = 4096
_CHILDREN = 3  # the two branches, and at the root its rounding


class Relaxed(NamedTuple):
    """Of a batch of nodes. Pairs of variables may not both be above zero."""

    value: Array  # (nodes,): infinite if the solver failed
    overlap: Array  # (nodes, pairs): above zero where a pair breaks that; the largest is split
    leaning: Array  # (nodes, pairs), int8: the mode to round to, 1 or -1
    solution: Any  # nodes are its last axis


class Found(NamedTuple):
    value: Array  # (lanes,), like all but the solution
    modes: Array  # (lanes, pairs): 0 where none had to be fixed
    solution: Any
    gap: Array
    has_branched: Array


class _Pool(NamedTuple):
    lane: Array  # (slots,): the number of lanes marks a free slot
    modes: Array
    bound: Array


class _State(NamedTuple):
    pool: _Pool
    best: Found  # its gap is the least bound that was given up
    solved: Array


def search(
    relax: Callable[[Array, Array, Array], Relaxed], lanes: int, pairs: int, width: int, exact: bool
) -> Found:
    """Minimise each lane. `relax` takes `width` nodes: their lanes, modes, and which are real.

    Unless `exact`, only the root and its rounding are solved.
    """
    slots = lanes + _CHILDREN * width + (_SPARE_NODES if exact else lanes)
    nodes = jnp.zeros(width, jnp.int32), jnp.zeros((width, pairs), jnp.int8), jnp.ones(width, bool)
    shapes = jax.eval_shape(relax, *nodes)
    infinite = jnp.full(lanes, jnp.inf, shapes.value.dtype)
    blank = jax.tree.map(lambda s: jnp.full((*s.shape[:-1], lanes), 0.5, s.dtype), shapes.solution)
    best = Found(infinite, jnp.zeros((lanes, pairs), jnp.int8), blank, infinite, infinite < 0)
    pool = _Pool(
        jnp.minimum(jnp.arange(slots, dtype=jnp.int32), lanes),
        jnp.zeros((slots, pairs), jnp.int8),
        jnp.full(slots, -jnp.inf, infinite.dtype),
    )

    def turn(state: _State) -> _State:
        # By lane first, so that few searches are under way and the pool stays small.
        order = jnp.lexsort((state.pool.bound, state.pool.lane))
        taken, pool = (
            jax.tree.map(lambda v, at=at: v[at], state.pool)
            for at in (order[:width], order[width:])
        )
        is_real = taken.lane < lanes
        relaxed = relax(jnp.minimum(taken.lane, lanes - 1), taken.modes, is_real)
        best = _improved(state.best, taken, relaxed)
        solved = state.solved.at[taken.lane].add(1, mode="drop")
        pool = jax.tree.map(
            lambda *parts: jnp.concatenate(parts), pool, _children(taken, relaxed, lanes)
        )
        return _pruned(pool, best, solved, slots, most_nodes(exact))

    first = _State(pool, best, jnp.zeros(lanes, jnp.int32))
    best = lax.while_loop(lambda state: (state.pool.lane < lanes).any(), turn, first).best
    is_proven = best.gap >= _cutoff(best.value)
    return best._replace(gap=jnp.where(is_proven, 0, best.value - best.gap))


def most_nodes(exact: bool) -> int:
    return _MOST_NODES if exact else 0


def closeness_of(dtype: Any) -> float:
    """A bound this close proves a value."""
    return 1e-8 if dtype == jnp.float64 else 1e-4


def _cutoff(value: Array) -> Array:
    close = closeness_of(value.dtype)
    return jnp.where(value < jnp.inf, value - close * (1 + jnp.abs(value)), value)


def _improved(best: Found, taken: _Pool, relaxed: Relaxed) -> Found:
    lane = jnp.arange(len(best.value), dtype=jnp.int32)[:, None]
    is_own, overlaps = lane == taken.lane[None], (relaxed.overlap > 0).any(axis=1)
    values = jnp.where(is_own & ~overlaps[None], relaxed.value[None], jnp.inf)
    node, is_better = values.argmin(axis=1), values.min(axis=1) < _cutoff(best.value)
    solution = jax.tree.map(
        lambda new, old: jnp.where(jnp.broadcast_to(is_better, old.shape), new[..., node], old),
        relaxed.solution,
        best.solution,
    )
    # Nothing below a node on which the solver failed is proven.
    has_failed = is_own & (relaxed.value == jnp.inf)[None]
    return Found(
        jnp.where(is_better, values.min(axis=1), best.value),
        jnp.where(is_better[:, None], taken.modes[node], best.modes),
        solution,
        jnp.minimum(best.gap, jnp.where(has_failed, taken.bound[None], jnp.inf).min(axis=1)),
        best.has_branched | (is_own & (overlaps & (relaxed.value < jnp.inf))[None]).any(axis=1),
    )


def _children(taken: _Pool, relaxed: Relaxed, lanes: int) -> _Pool:
    splits = (relaxed.overlap > 0).any(axis=1) & (relaxed.value < jnp.inf)
    is_worst = jnp.arange(taken.modes.shape[1])[None] == relaxed.overlap.argmax(axis=1)[:, None]
    branches = [jnp.where(is_worst, jnp.int8(mode), taken.modes) for mode in (1, -1)]
    is_root, bound = (taken.modes == 0).all(axis=1), jnp.maximum(relaxed.value, taken.bound)
    lane = jnp.where(splits, taken.lane, lanes)
    return _Pool(
        jnp.concatenate([lane, lane, jnp.where(is_root, lane, lanes)]),
        jnp.concatenate([*branches, relaxed.leaning]),
        # The rounding comes first, for a solution to prune with.
        jnp.concatenate([bound, bound, jnp.full_like(bound, -jnp.finfo(bound.dtype).max)]),
    )


def _pruned(pool: _Pool, best: Found, solved: Array, slots: int, most_nodes: int) -> _State:
    """Frees the nodes that cannot win, and gives up those beyond the node limit or the pool."""
    lanes = len(solved)
    lane = jnp.minimum(pool.lane, lanes - 1)
    is_open = (pool.lane < lanes) & (pool.bound < _cutoff(best.value)[lane])
    is_branch = pool.bound > -jnp.finfo(pool.bound.dtype).max
    is_kept = is_open & ~(is_branch & (solved[lane] >= most_nodes))
    # Branches give way first, and of those the least promising.
    order = jnp.argsort(jnp.where(is_kept, pool.bound, jnp.inf))
    is_kept = is_kept.at[order[slots:]].set(False)
    given_up = best.gap.at[lane].min(jnp.where(is_open & ~is_kept, pool.bound, jnp.inf))
    pool = pool._replace(lane=jnp.where(is_kept, pool.lane, lanes))
    pool = jax.tree.map(lambda values: values[order[:slots]], pool)
    return _State(pool, best._replace(gap=given_up), solved)
