"""Calls from a kernel to BLAS and LAPACK.

The routines' addresses differ between processes, so a cached kernel takes them as an argument.
"""

from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from dcavity.solvers.exact.lapack import address

# The letters that the routines take as options.
ADJOINT, LOWER, PLAIN, VECTORS = map(ord, "CLNV")


class Routines(NamedTuple):
    gemm: int
    herk: int
    heevd: int
    is_complex: bool


@cache
def routines(is_complex: bool) -> Routines:
    names = ("zgemm", "zherk", "zheevd") if is_complex else ("dgemm", "dsyrk", "dsyevd")
    gemm, herk, heevd = map(address, names)
    return Routines(gemm, herk, heevd, is_complex)


def _call(_: Any, routine: Any, arguments: Any) -> Any:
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


# call(routine, (a, b, ...)): pointers are passed as they are, and numbers by reference.
call: Any = intrinsic(_call)
call.py_func = _call  # so that the kernel cache notices a change
