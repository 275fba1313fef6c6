"""What kernels are made of, in place of numba's own runtime. Only kernels import this.

Memory comes from an *arena*: a list of blocks, each of which starts with the address of the one
before. It is freed when the kernel returns, or back to a `mark`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba import extending, types
from numba.core import cgutils, compiler

Arena = int  # the address of the newest block's address
ARENA, WORD = types.int64, ir.IntType(64)
intrinsic: Any = extending.intrinsic  # its callers leave out the first argument
_ALIGNMENT_BYTES = 64  # of a line of the cache
_UNUSED_PASSES = "inline_closure_likes", "nopython_rewrites"  # for closures, and sums of arrays


def kernel_part(function: Any = None, *, inline: bool = True) -> Any:
    """Only kernels can call it. One that is long, and called in several places, is not `inline`."""
    if function is None:
        return functools.partial(kernel_part, inline=inline)
    hidden: Any = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    hidden["pipeline_class"] = _Compiler
    part: Any = numba.njit(function, error_model="numpy", forceinline=inline, **hidden)
    if typed := getattr(part, "get_call_template", None):  # or it compiles for each constant
        part.get_call_template = lambda given, named: typed([*map(types.unliteral, given)], named)
    return part


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [own for own in passes.passes if own[0].name() not in _UNUSED_PASSES]
        passes.finalize()
        return [passes]


@intrinsic
def new_array(_: Any, arena: Any, shape: Any, dtype: Any) -> Any:
    """Like `np.empty`, for a tuple of lengths."""
    kind = types.Array(dtype.dtype, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        lengths = [
            context.cast(builder, length, own, types.int64)
            for length, own in zip(cgutils.unpack_tuple(builder, given[1]), shape, strict=True)
        ]
        item_bytes = WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        size = functools.reduce(builder.mul, lengths, item_bytes)
        return array_at(
            context, builder, kind, emit_room(context, builder, given[0], size), lengths
        )

    return kind(ARENA, shape, dtype), generate


@intrinsic
def mark(_: Any, arena: Any) -> Any:
    return types.int64(ARENA), lambda _, builder, __, given: builder.load(_at(builder, given[0]))


@intrinsic
def release(_: Any, arena: Any, marked: Any) -> Any:
    """Free all that was made since the `mark`."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        emit_release(builder, *given)
        return context.get_dummy_value()

    return types.none(ARENA, types.int64), generate


def emit_room(context: Any, builder: Any, arena: Any, size_bytes: Any) -> Any:
    """The aligned address of so many new bytes."""
    kind = ir.FunctionType(cgutils.voidptr_t, [WORD])
    malloc = cgutils.get_or_insert_function(builder.module, kind, "malloc")
    block = builder.call(malloc, [builder.add(size_bytes, WORD(_ALIGNMENT_BYTES))])
    block = builder.ptrtoint(block, WORD)
    with cgutils.if_unlikely(builder, builder.icmp_unsigned("==", block, WORD(0))):
        context.call_conv.return_user_exc(builder, MemoryError)
    builder.store(builder.load(_at(builder, arena)), _at(builder, block))
    builder.store(block, _at(builder, arena))
    return builder.and_(builder.add(block, WORD(_ALIGNMENT_BYTES)), WORD(-_ALIGNMENT_BYTES))


def emit_release(builder: Any, arena: Any, marked: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    free = cgutils.get_or_insert_function(builder.module, kind, "free")
    check, drop, done = (builder.append_basic_block() for _ in range(3))
    builder.branch(check)
    builder.position_at_end(check)
    block = builder.load(_at(builder, arena))
    builder.cbranch(builder.icmp_unsigned("==", block, marked), done, drop)
    builder.position_at_end(drop)
    builder.store(builder.load(_at(builder, block)), _at(builder, arena))
    builder.call(free, [builder.inttoptr(block, cgutils.voidptr_t)])
    builder.branch(check)
    builder.position_at_end(done)


def array_at(context: Any, builder: Any, kind: Any, address: Any, shape: Sequence[Any]) -> Any:
    """A contiguous array that owns nothing."""
    array, item = context.make_array(kind)(context, builder), context.get_data_type(kind.dtype)
    strides = [WORD(context.get_abi_sizeof(item))]
    for length in reversed(shape):
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(address, item.as_pointer())
    layout = {"shape": shape, "strides": strides[1:], "itemsize": strides[-1]}
    context.populate_array(array, data=data, meminfo=None, **layout)
    return array._getvalue()


def _at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, WORD.as_pointer())
