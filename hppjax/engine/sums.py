"""Add up the totals of the days."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from hppjax.market.product import Totals

_Carry = TypeVar("_Carry")
_COMBINE = {"status": jnp.maximum, "max_gap": jnp.maximum}
# For so few lanes, a kernel for each sum would take longer than the day, and wake other threads.
_MOST_STACKED_LANES = 8
_STACK = ""


def combined(old: Totals, new: Totals) -> Totals:
    both = {name: _COMBINE.get(name, jnp.add)(old[name], new[name]) for name in new if name in old}
    return old | new | both


def summed(run: Callable[..., tuple], first: _Carry, *inputs: Any) -> tuple[_Carry, Totals, Any]:
    """Scan `run`, which returns a carry, totals to combine, and steps to stack."""
    shapes = jax.eval_shape(run, first, *jax.tree.map(lambda column: column[0], inputs))[1]
    stacked = [
        name
        for name, like in shapes.items()
        if like.shape == shapes["status"].shape and like.size <= _MOST_STACKED_LANES
        if name not in _COMBINE and jnp.issubdtype(like.dtype, jnp.floating)
    ]

    def with_stack(totals: Totals) -> Totals:
        others = {name: values for name, values in totals.items() if name not in stacked}
        return others | {_STACK: jnp.stack([totals[n] for n in stacked])} if stacked else totals

    def add(state: tuple[_Carry, Totals, Totals], these: tuple) -> tuple[tuple, Any]:
        carry, new, steps = run(state[0], *these)
        return (carry, *_compensated(*state[1:], with_stack(new))), steps

    nothing = with_stack(jax.tree.map(jnp.zeros_like, shapes))
    lost = {k: v for k, v in nothing.items() if v.dtype == jnp.float32 and k not in _COMBINE}
    (last, totals, _), steps = lax.scan(add, (first, nothing, lost), inputs)
    sums = dict(zip(stacked, totals.pop(_STACK, ()), strict=True))
    return last, totals | sums, steps


def _compensated(old: Totals, lost: Totals, new: Totals) -> tuple[Totals, Totals]:
    """Kahan's sum. In float32, a year's roundings could be several percent of a small battery."""
    new = new | {name: new[name] + lost[name] for name in lost}
    totals = combined(old, new)
    left = lax.stop_gradient({name: new[name] - (totals[name] - old[name]) for name in lost})
    return totals, {name: jnp.where(jnp.isfinite(v), v, 0) for name, v in left.items()}
