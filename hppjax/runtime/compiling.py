"""From a kernel's Python to an object file that needs nothing but the C library.

As a script it compiles the kernel that its argument names, stores it, and prints it.
"""

import gc
import importlib
import os
import sys
from typing import Any

if __name__ == "__main__":
    gc.disable()
    sys.modules["scipy"] = None  # type: ignore[assignment]  # numba would load its BLAS, unused

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils, codegen
from numba.core.compiler_lock import global_compiler_lock

from hppjax.runtime.kernels import ENTRY, Kernel, llvm, sealed, store, target_machine
from hppjax.runtime.numba_parts import ARENA, WORD, array_at, emit_release

# The words of an `XLA_FFI_Buffer` that hold these.
_DATA, _SHAPE = 3, 5
_VERSIONS = ("numba._version", "llvmlite._version")


def compile_and_store(kernel: Kernel, parts: list[Any] | None = None) -> bytes:
    """`parts` are from `_collected_parts`, in a process that needs numba for nothing else."""
    with global_compiler_lock:
        entry_module, library = _with_entry(kernel)
        texts = [library.get_llvm_str()] if parts is None else map(str, parts)
        object_file = _optimised([str(entry_module), *texts])
    packages = {"hppjax", kernel.function.split(":")[0].split(".")[0]}
    sources = [
        source
        for name, module in list(sys.modules.items())
        if name.split(".")[0] in packages or name in _VERSIONS
        if (source := getattr(module, "__file__", None))
    ]
    store(kernel, entry := sealed(object_file, [__file__, *sources]))
    return entry


def _collected_parts() -> list[Any]:
    """Numba would optimise and assemble each part, and again in each of its callers. Stop that."""
    parts: list[Any] = []
    library: Any = codegen.JITCodeLibrary
    library.add_ir_module = lambda _, module: parts.append(module)
    library.finalize = library.add_linking_library = lambda *_: None
    library.get_pointer_to_function = lambda *_: 0
    codegen.JITCPUCodegen.set_env = lambda *_: None  # type: ignore[method-assign]
    return parts


def _with_entry(kernel: Kernel) -> tuple[Any, Any]:
    """A C function that unpacks XLA's buffers for the kernel, and numba's library of that."""
    module_name, name = kernel.function.split(":")
    function = getattr(importlib.import_module(module_name), name)
    given, found = (
        types.Tuple(
            [types.Array(numba.from_dtype(np.dtype(kind)), rank, "C") for kind, rank in arrays]
        )
        for arrays in (kernel.given, kernel.found)
    )
    kinds = ARENA, numba.typeof(kernel.options), given, found, types.int64, types.int64
    compiled = function.get_compile_result(types.none(*kinds))
    context, library = compiled.target_context, compiled.library

    module, address = context.create_module(ENTRY), WORD.as_pointer()
    signature = ir.FunctionType(ir.IntType(32), [address, address, WORD, WORD])
    entry = ir.Function(module, signature, ENTRY)
    builder = ir.IRBuilder(entry.append_basic_block())
    arena = cgutils.alloca_once_value(builder, WORD(0))
    arguments = [
        builder.ptrtoint(arena, WORD),
        context.get_constant_generic(builder, kinds[1], kernel.options),
        _unpacked(context, builder, given, entry.args[0]),
        _unpacked(context, builder, found, entry.args[1]),
        *entry.args[2:],
    ]
    called = context.declare_function(module, compiled.fndesc)
    status, _ = context.call_conv.call_function(builder, called, types.none, kinds, arguments)
    emit_release(builder, arguments[0], WORD(0))
    builder.ret(builder.zext(status.is_error, ir.IntType(32)))
    return module, library


def _unpacked(context: Any, builder: Any, kinds: Any, buffers: Any) -> Any:
    def word(address: Any, index: int) -> Any:
        return builder.load(builder.gep(address, [WORD(index)]))

    arrays = []
    for index, kind in enumerate(kinds):
        buffer = builder.inttoptr(word(buffers, index), buffers.type)
        lengths = builder.inttoptr(word(buffer, _SHAPE), buffers.type)
        shape = [word(lengths, axis) for axis in range(kind.ndim)]
        arrays.append(array_at(context, builder, kind, word(buffer, _DATA), shape))
    return context.make_tuple(builder, kinds, arrays)


def _optimised(texts: list[str]) -> bytes:
    module, *others = map(llvm().parse_assembly, texts)
    for other in others:
        module.link_in(other)
    for item in (*module.functions, *module.global_variables):
        if not item.is_declaration and item.name != ENTRY:
            item.linkage = "internal"
    machine, tuning = target_machine(3), llvm().create_pipeline_tuning_options(speed_level=3)
    tuning.loop_vectorization = tuning.slp_vectorization = False  # packs are vectors already
    builder = llvm().create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


if __name__ == "__main__":
    sys.stdout.buffer.write(compile_and_store(Kernel.named(sys.argv[1]), _collected_parts()))
    sys.stdout.flush()
    os._exit(0)  # freeing it all would take a second
