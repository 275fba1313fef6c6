"""Packs of floats for numba kernels, on which each operation is one vector instruction.

Numba vectorises a loop only if it can prove that its arrays do not overlap, which it cannot once
indices come from a table. With packs, a kernel that is written for one problem solves `WIDTH`.
LLVM splits them to fit any CPU. A plain float is a pack of one, so the same kernel can also take
one problem at a time. Only kernels import this.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.tuple import tuple_setitem
from numba.extending import lower_builtin, models, register_model, type_callable

from hppjax.runtime.kernels import WIDTH
from hppjax.runtime.numba_parts import ARENA, WORD, array_at, emit_room, intrinsic

# Inside a kernel. `Packs` are indexed by one integer, without checks; adding one shifts them.
Pack: TypeAlias = Any
Packs: TypeAlias = Any
with_item: Any = tuple_setitem  # a copy of a tuple, which stays in registers, with one item changed

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BYTES = 8 * WIDTH


class _PackType(types.Type):
    pass


class _PacksType(types.Type):
    def __init__(self, item: types.Type) -> None:
        super().__init__(f"Packs of {item}")
        self.item = item


_PACK = _PackType("Pack")
_PACKS, _FLOATS = _PacksType(_PACK), _PacksType(types.float64)
register_model(_PackType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_PacksType)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, manager.lookup(kind.item).get_value_type().as_pointer()
    )
)


@intrinsic
def packs(_: Any, array: Any) -> Any:
    """The rows of a contiguous `(count, WIDTH)` array of doubles, which must outlive them."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        data = context.make_array(array)(context, builder, given[0]).data
        return builder.bitcast(data, _VECTOR.as_pointer())

    return _PACKS(array), generate


@intrinsic
def new_packs(_: Any, arena: Any, count: Any, like: Any) -> Any:
    """Room for so many that are as wide as the pack `like`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        size_bytes = builder.mul(given[1], WORD(_BYTES if like == _PACK else 8))
        address = emit_room(context, builder, given[0], size_bytes)
        return builder.inttoptr(address, context.get_value_type(signature.return_type))

    return _PacksType(_widest(like))(ARENA, types.int64, like), generate


@intrinsic
def slots(_: Any, some: Any) -> Any:
    """The floats of some packs, one pack after the other."""
    floats = ir.DoubleType().as_pointer()
    return _FLOATS(some), lambda _, builder, __, given: builder.bitcast(given[0], floats)


@intrinsic
def width_of(_: Any, like: Any) -> Any:
    return types.int64(like), lambda *_: WORD(WIDTH if like == _PACK else 1)


@intrinsic
def zero_packs(_: Any, numbers: Any) -> Any:
    """A tuple as long as that of `numbers`."""
    kind = types.UniTuple(_PACK, len(numbers))
    return kind(numbers), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def any_less(_: Any, left: Any, right: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kind = _widest(left, right)
        is_less = builder.fcmp_ordered(
            "<", *_vectors(context, builder, signature.args, given, kind)
        )
        bits = ir.IntType(WIDTH if kind == _PACK else 1)
        return builder.icmp_unsigned("!=", builder.bitcast(is_less, bits), bits(0))

    return types.boolean(left, right), generate


def _widest(*kinds: Any) -> Any:
    return _PACK if _PACK in kinds else types.float64


def _vectors(context: Any, builder: Any, kinds: Any, given: Any, result: Any) -> list[Any]:
    """A number stands for a pack of it."""

    def spread(kind: Any, value: Any) -> Any:
        value = context.cast(builder, value, kind, types.float64)
        if result != _PACK:
            return value
        first = builder.insert_element(_VECTOR(ir.Undefined), value, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))

    return [v if kind == _PACK else spread(kind, v) for kind, v in zip(kinds, given, strict=True)]


def _on_vectors(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        kinds, result = signature.args, signature.return_type
        return emit(builder, *_vectors(context, builder, kinds, given, result))

    return generate


def _if_less(builder: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), chosen, otherwise)


def _call(name: str) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        module, lanes = builder.module, f"v{WIDTH}" * (vector.type == _VECTOR)
        kind, full_name = ir.FunctionType(vector.type, [vector.type]), f"llvm.{name}.{lanes}f64"
        function = module.globals.get(full_name) or ir.Function(module, kind, full_name)
        return builder.call(function, [vector])

    return emit


def _for(*kinds: Any) -> Any:
    return _widest(*kinds)(*kinds)


@intrinsic
def pack(_: Any, number: Any) -> Any:
    return _PACK(number), _on_vectors(lambda _, vector: vector)


@intrinsic
def if_less(_: Any, left: Any, right: Any, chosen: Any, otherwise: Any) -> Any:
    """`where(left < right, chosen, otherwise)`."""
    return _for(left, right, chosen, otherwise), _on_vectors(_if_less)


@intrinsic
def larger(_: Any, left: Any, right: Any) -> Any:
    """`left` if either is NaN, as for the next."""
    return _for(left, right), _on_vectors(lambda builder, a, b: _if_less(builder, a, b, b, a))


@intrinsic
def smaller(_: Any, left: Any, right: Any) -> Any:
    return _for(left, right), _on_vectors(lambda builder, a, b: _if_less(builder, b, a, b, a))


@intrinsic
def size_of(_: Any, value: Any) -> Any:
    return _for(value), _on_vectors(_call("fabs"))


@intrinsic
def root_of(_: Any, value: Any) -> Any:
    return _for(value), _on_vectors(_call("sqrt"))


@intrinsic
def nearest_whole(_: Any, value: Any) -> Any:
    return _for(value), _on_vectors(_call("rint"))


def _across(combine: Callable[..., Any]) -> Callable[..., Any]:
    """A pack's numbers into one, by halves."""

    def emit(builder: Any, vector: Any) -> Any:
        for half in (WIDTH >> shift for shift in range(1, WIDTH.bit_length())):
            order = ir.VectorType(ir.IntType(32), WIDTH)([i ^ half for i in range(WIDTH)])
            vector = combine(builder, vector, builder.shuffle_vector(vector, vector, order))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return _on_vectors(emit)


@intrinsic
def sum_of(_: Any, value: Any) -> Any:
    return types.float64(value), _across(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def largest_of(_: Any, value: Any) -> Any:
    return types.float64(value), _across(lambda builder, a, b: _if_less(builder, a, b, b, a))


@intrinsic
def zeros(_: Any, arena: Any, count: Any) -> Any:
    """The numbers of so many packs, along one axis."""
    kind = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        size = builder.mul(given[1], WORD(_BYTES))
        address = emit_room(context, builder, given[0], size)
        cgutils.memset(builder, builder.inttoptr(address, cgutils.voidptr_t), size, 0)
        return array_at(context, builder, kind, address, [builder.mul(given[1], WORD(WIDTH))])

    return kind(ARENA, types.int64), generate


def _define(function: Any, kinds: tuple[Any, ...], result: Any, generate: Any) -> None:
    def typer(*given: Any) -> Any:
        if len(given) != len(kinds) or not all(map(isinstance, given, kinds)):
            return None
        return result if isinstance(result, types.Type) else result(given[0])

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
    (value,) = _vectors(context, builder, signature.args[2:], given[2:], signature.args[0].item)
    builder.store(value, _shifted(context, builder, signature, given), align=8)
    return context.get_dummy_value()


for _names in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_arithmetic(*_names)
_define(operator.neg, (_PackType,), _PACK, _on_vectors(lambda builder, v: builder.fneg(v)))
_define(operator.add, (_PacksType, types.Integer), lambda some: some, _shifted)
_define(operator.getitem, (_PacksType, types.Integer), lambda some: some.item, _load)
for _value in (_PackType, types.Number, types.Boolean):
    _define(operator.setitem, (_PacksType, types.Integer, _value), types.none, _store)
