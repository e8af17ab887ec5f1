"""Call a Fortran routine, such as one of BLAS, from a kernel that has its address."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _call(_: Any, routine: Any, arguments: Any) -> Any:
    """``call(routine, (a, b, ...))`` passes pointers as they are, and numbers by reference."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, args[1]), strict=True):
            if not isinstance(kind, types.CPointer):
                # In little-endian order, these also read as a letter, a narrow integer or a real.
                wide = types.int64 if isinstance(kind, types.Integer) else types.complex128
                value = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, wide))
            pointers.append(builder.bitcast(value, cgutils.voidptr_t))
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(args[0], prototype.as_pointer()), pointers)

    return types.void(routine, arguments), emit


call: Any = intrinsic(_call)
