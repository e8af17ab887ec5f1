"""Arrays as bare pointers, for kernels that hand many arrays to small functions.

numba passes an array as seven or more numbers, and compiles a test for a negative index into every
access. A pointer is one number and has neither a length nor that test, so it compiles much sooner.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_NAMED_TUPLE: Any = types.BaseNamedTuple


def address(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> ir.Value:
    """Where the data of an array or of a pointer begins."""
    if isinstance(kind, types.CPointer):
        return value
    return context.make_array(kind)(context, builder, value).data


def _bare_type(kind: Any) -> Any:
    if isinstance(kind, _NAMED_TUPLE):
        return types.BaseTuple.from_types([_bare_type(each) for each in kind], kind.instance_class)
    if isinstance(kind, types.Array):
        if kind.layout != "C":
            raise TypeError("only a contiguous array can become a pointer")
        return types.CPointer(types.uint8 if kind.dtype == types.boolean else kind.dtype)
    return kind


def _bare_value(context: Any, builder: ir.IRBuilder, kind: Any, value: ir.Value) -> ir.Value:
    if isinstance(kind, _NAMED_TUPLE):
        members = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        found = [_bare_value(context, builder, *member) for member in members]
        return context.make_tuple(builder, _bare_type(kind), found)
    return address(context, builder, kind, value) if isinstance(kind, types.Array) else value


@intrinsic
def _bare(_: Any, kind: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return _bare_value(context, builder, kind, args[0])

    return _bare_type(kind)(kind), emit


@intrinsic
def _past(_: Any, pointer: Any, count: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.gep(args[0], [args[1]])

    return pointer(pointer, types.int64), emit


def emit_prefetch(builder: ir.IRBuilder, place: ir.Value) -> None:
    word = ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    llvm = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(llvm, [builder.bitcast(place, cgutils.voidptr_t), word(0), word(3), word(1)])


@intrinsic
def _fetch(_: Any, pointer: Any, index: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        emit_prefetch(builder, builder.gep(args[0], [args[1]]))

    return types.void(pointer, types.int64), emit


# bare(x): an array, or a named tuple with arrays, as pointers. Booleans become bytes. It must be an
# argument of the kernel, which keeps it alive.
bare: Any = _bare
past: Any = _past  # past(pointer, k): the pointer k elements further on
fetch: Any = _fetch  # fetch(pointer, k): start to bring that element into the cache
