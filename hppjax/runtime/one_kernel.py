"""The primitive behind `fusing`. It rests on JAX's internals, so import it only from there.

JAX's own `xla_metadata_call` would do, but cannot be transposed inside a loop.
"""

import functools
import importlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax import lax
from jax._src.interpreters import ad, batching, mlir
from jax._src.interpreters import partial_eval as pe
from jax.experimental import xla_metadata
from jax.extend import core

from hppjax.runtime.fusing import only_forwards

# What XLA can put into such a kernel. What is named for a checkpoint must stay in sight of it.
_JOINABLE = """
    abs add add_any and bitcast_convert_type broadcast_in_dim clamp closed_call concatenate cond
    convert_element_type copy custom_jvp_call custom_vmap_call div dynamic_slice
    dynamic_update_slice eq exp expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log
    log1p lt lt_to max min mul ne neg not one_kernel optimization_barrier or pad pow random_bits
    random_fold_in random_unwrap random_wrap rem remat2 reshape rev round scan select_n shift_left
    shift_right_logical sign slice split sqrt squeeze stack stop_gradient sub threefry2x32 tile
    transpose unstack while xor
""".split()  # noqa: SIM905
_REDUCTIONS = ["argmax", "argmin", "cummax", "cummin", "cumsum"]
_REDUCTIONS += ["reduce_and", "reduce_max", "reduce_min", "reduce_or", "reduce_sum"]
_MOST_REDUCED = 4095  # XLA hands larger ones to a library

_one_kernel = core.Primitive("one_kernel")
_one_kernel.multiple_results = True


def bind_closure(jaxpr: core.ClosedJaxpr) -> list[Any]:
    """For a function of no arguments."""
    return _bind(*pe.separate_consts(jaxpr))


def _bind(jaxpr: core.ClosedJaxpr, given: Sequence[Any]) -> list[Any]:
    has_numbers = bool(given) and all(
        aval.size and aval.dtype != jax.dtypes.float0 for aval in jaxpr.in_avals
    )
    if jaxpr.effects or not has_numbers or not all(map(_is_joinable, _equations(jaxpr.jaxpr))):
        return core.jaxpr_as_fun(jaxpr)(*given)
    return _one_kernel.bind(*given, jaxpr=jaxpr)


def _equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _is_joinable(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _REDUCTIONS:
        return math.prod(equation.invars[0].aval.shape) <= _MOST_REDUCED  # type: ignore
    return name in _JOINABLE


def _traced_and_bound(function: Callable[..., Any], given: Sequence[Any]) -> list[Any]:
    return _bind(jax.make_jaxpr(function)(*given), given)


def _plainly(*given: Any, jaxpr: core.ClosedJaxpr) -> list[Any]:
    return core.jaxpr_as_fun(jaxpr)(*given)


def _joined(*given: Any, jaxpr: core.ClosedJaxpr) -> list[Any]:
    home: Any = xla_metadata
    if not hasattr(home, "xla_metadata_call"):  # as in JAX 0.10
        home = importlib.import_module("jax.experimental.scheduling_groups")

    # The XLA of JAX 0.10 aborts on an argument that has lost all its uses. So one more result
    # depends on each, and none can be seen to be a constant.
    def using_all(*given: Any) -> Any:
        return _plainly(*given, jaxpr=jaxpr), functools.reduce(lax.bitwise_xor, map(_bit, given))

    joined = home.xla_metadata_call(using_all, xla_cpu_small_call="true", inlineable="false")
    return joined(*map(lax.optimization_barrier, given))[0]


def _bit(array: Any) -> Any:
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    first = lax.slice(array, (0,) * array.ndim, (1,) * array.ndim)
    return lax.reshape(first, ()).astype(bool)


def _jvp(primals: Any, tangents: Any, *, jaxpr: core.ClosedJaxpr) -> tuple[list, list]:
    varies = [type(tangent) is not ad.Zero for tangent in tangents]
    both, changes = ad.jvp_jaxpr(jaxpr, varies, False)
    given = [*primals, *(t for t, does in zip(tangents, varies, strict=True) if does)]
    if only_forwards.value:
        every = _bind(both, given)
        values, found = every[: len(changes)], iter(every[len(changes) :])
    else:
        values = _one_kernel.bind(*primals, jaxpr=jaxpr)
        found = iter(_part(both, [False] * len(changes) + [True] * sum(changes), given))
    zeros = (ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals)
    return values, [
        next(found) if does else zero for does, zero in zip(changes, zeros, strict=True)
    ]


def _part(jaxpr: core.ClosedJaxpr, is_wanted: list[bool], given: Sequence[Any]) -> list[Any]:
    part, is_used = _pruned(jaxpr, is_wanted)
    return _bind(part, list(itertools.compress(given, is_used))) if any(is_wanted) else []


def _pruned(jaxpr: core.ClosedJaxpr, is_wanted: list[bool]) -> tuple[core.ClosedJaxpr, list[bool]]:
    part, is_used = pe.dce_jaxpr(jaxpr.jaxpr, is_wanted)
    return core.ClosedJaxpr(part, jaxpr.consts), is_used


def _transpose(cotangents: Any, *given: Any, jaxpr: core.ClosedJaxpr) -> list[Any]:
    counts = [type(cotangent) is not ad.Zero for cotangent in cotangents]
    is_linear = list(map(ad.is_undefined_primal, given))
    known = [value for value, linear in zip(given, is_linear, strict=True) if not linear]

    def backwards(*arguments: Any) -> Any:
        def forwards(*linear: Any) -> list[Any]:
            sources = iter(arguments), iter(linear)
            every = _plainly(*(next(sources[own]) for own in is_linear), jaxpr=jaxpr)
            return list(itertools.compress(every, counts))

        shapes = itertools.compress(jaxpr.in_avals, is_linear)
        return jax.linear_transpose(forwards, *shapes)(list(arguments[len(known) :]))

    found = iter(_traced_and_bound(backwards, [*known, *itertools.compress(cotangents, counts)]))
    return [next(found) if linear else None for linear in is_linear]


def _batch(axis: Any, given: Any, axes: Any, *, jaxpr: core.ClosedJaxpr) -> tuple[list, Any]:
    batched, found_axes = batching.batch_jaxpr2(jaxpr, axis, axes)
    return _bind(batched, given), found_axes


def _drop_unused(is_wanted: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = others[-1]  # newer versions give more before it
    if not any(is_wanted):
        return [False] * len(equation.invars), None
    part, is_used = _pruned(equation.params["jaxpr"], is_wanted)
    return is_used, equation.replace(
        invars=list(itertools.compress(equation.invars, is_used)),
        outvars=list(itertools.compress(equation.outvars, is_wanted)),
        params={"jaxpr": part},
    )


_one_kernel.def_impl(_plainly)
_one_kernel.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_one_kernel, mlir.lower_fun(_plainly))
mlir.register_lowering(_one_kernel, mlir.lower_fun(_joined), platform="cpu")
ad.primitive_jvps[_one_kernel] = _jvp
ad.primitive_transposes[_one_kernel] = _transpose
batching.fancy_primitive_batchers[_one_kernel] = _batch
pe.dce_rules[_one_kernel] = _drop_unused
