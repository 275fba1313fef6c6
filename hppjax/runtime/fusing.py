"""Compile a loop of small operations into one kernel, on a CPU.

XLA gives each fused operation a kernel of its own, and in a short loop spends more time between
them than in them. It has a way to join them, but takes it only for the tiniest loops. This asks
for it. Nothing but speed depends on that, so a JAX that it was not tried on goes without.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from hppjax.runtime.cores import on_cpu

_Out = TypeVar("_Out")
_NEWEST_JAX = 0, 12
# Within `only_forwards(True)`, a derivative shares the value's kernel, and cannot be transposed.
# Use it only inside a `jit`, so that a derivative from further out is taken after it has ended.
only_forwards = jax.make_user_context(False)


def in_one_kernel(function: Callable[..., _Out], *arguments: Any) -> _Out:
    """`function(*arguments)`. So are its derivatives, whose way back works it out again."""
    is_known = jax.__version_info__[:2] <= _NEWEST_JAX
    if not (on_cpu() and is_known) or jax.config.values["jax_disable_jit"]:
        return function(*arguments)
    from hppjax.runtime.one_kernel import bind_closure

    traced, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), bind_closure(traced))


def scan_in_one_kernel(step: Any, first: Any, rows: Any, *, reverse: bool = False) -> Any:
    return in_one_kernel(functools.partial(lax.scan, step, reverse=reverse), first, rows)
