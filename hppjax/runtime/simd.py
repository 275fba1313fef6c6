"""Packs of floats for numba kernels, on which each operation is one vector instruction.

Numba vectorises a loop only if it can prove that its arrays do not overlap, which it cannot once
indices come from a table. With packs, a kernel that is written for one problem solves `WIDTH`.
LLVM splits them to fit any CPU. Import this module lazily, and use it only inside kernels. Their
cache on disk does not notice a change here.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending, types
from numba.extending import lower_builtin, models, register_model, type_callable

from hppjax.runtime.host import WIDTH

# Inside a kernel. `Packs` are indexed by one integer, without checks; adding one shifts them.
Pack: TypeAlias = Any
Packs: TypeAlias = Any
intrinsic: Any = extending.intrinsic  # its callers leave out the first argument

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BYTES = 8 * WIDTH


class _PackType(types.Type):
    pass


class _PacksType(types.Type):
    pass


_PACK, _PACKS = _PackType("Pack"), _PacksType("Packs")
register_model(_PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_PacksType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR.as_pointer())
)


def room_for(count: int) -> np.ndarray:
    """Zeros for so many packs, `(count, WIDTH)`, none of which straddles two lines of the cache."""
    room = np.zeros((count + 1) * WIDTH)
    start = -room.ctypes.data % _BYTES // 8
    return room[start : start + count * WIDTH].reshape(count, WIDTH)


@intrinsic
def packs(_: Any, array: Any) -> Any:
    """The rows of a contiguous `(count, WIDTH)` array of doubles, which must outlive them."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data = context.make_array(array)(context, builder, given[0]).data
        return builder.bitcast(data, _VECTOR.as_pointer())

    return _PACKS(array), generate


def _vectors(context: Any, builder: Any, kinds: Any, given: Any) -> list[Any]:
    """A number stands for a pack of it."""

    def spread(kind: Any, value: Any) -> Any:
        value = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return [v if kind == _PACK else spread(kind, v) for kind, v in zip(kinds, given, strict=True)]


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        return emit(builder, *_vectors(context, builder, signature.args, given))

    return generate


def _if_less(builder: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), chosen, otherwise)


def _call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        module, full_name = builder.module, f"llvm.{name}.v{WIDTH}f64"
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = module.globals.get(full_name) or ir.Function(module, kind, full_name)
        return builder.call(function, [vector])

    return emit


@intrinsic
def pack(_: Any, number: Any) -> Any:
    return _PACK(number), _on_vectors(lambda _, vector: vector)


@intrinsic
def if_less(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """`where(left < right, chosen, otherwise)`."""
    return _PACK(left, right, chosen, otherwise), _on_vectors(_if_less)


@intrinsic
def larger(_: Any, left: Any, right: Any) -> Any:
    """`left` if either is NaN, as for the next."""
    return _PACK(left, right), _on_vectors(lambda builder, a, b: _if_less(builder, a, b, b, a))


@intrinsic
def smaller(_: Any, left: Any, right: Any) -> Any:
    return _PACK(left, right), _on_vectors(lambda builder, a, b: _if_less(builder, b, a, b, a))


@intrinsic
def size_of(_: Any, value: Any) -> Any:
    return _PACK(value), _on_vectors(_call("fabs"))


@intrinsic
def root_of(_: Any, value: Any) -> Any:
    return _PACK(value), _on_vectors(_call("sqrt"))


def _define(function: Any, kinds: tuple[Any, ...], result: Any, generate: Any) -> None:
    def typer(*given: Any) -> Any:
        return result if len(given) == len(kinds) and all(map(isinstance, given, kinds)) else None

    by_count: Any = [lambda a: typer(a), lambda a, b: typer(a, b), lambda a, b, c: typer(a, b, c)]
    type_callable(function)(lambda _: by_count[len(kinds) - 1])  # numba reads its signature
    lower_builtin(function, *kinds)(generate)


def _define_arithmetic(name: str, instruction: str) -> None:
    generate = _on_vectors(
        lambda builder, *ab: getattr(builder, instruction)(*ab, flags=["contract"])
    )
    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        for kinds in ((_PackType, _PackType), (_PackType, types.Number), (types.Number, _PackType)):
            _define(function, kinds, _PACK, generate)


def _shifted(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return builder.gep(given[0], [context.cast(builder, given[1], signature.args[1], types.intp)])


def _load(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    return builder.load(_shifted(context, builder, signature, given), align=8)


def _store(context: Any, builder: Any, signature: Any, given: Any) -> Any:
    builder.store(given[2], _shifted(context, builder, signature, given), align=8)
    return context.get_dummy_value()


for _names in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_arithmetic(*_names)
_define(operator.neg, (_PackType,), _PACK, _on_vectors(lambda builder, v: builder.fneg(v)))
_define(operator.add, (_PacksType, types.Integer), _PACKS, _shifted)
_define(operator.getitem, (_PacksType, types.Integer), _PACK, _load)
_define(operator.setitem, (_PacksType, types.Integer, _PackType), types.none, _store)
