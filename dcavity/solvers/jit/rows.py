"""A SIMD number for numba that holds one entry of each of 16 vectors, with +, − and ×.

It is a row of an array with 16 columns. In single precision it fills one 512-bit register, where
the complex numbers of `lanes` would take two instructions for everything.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dcavity.solvers.jit.lanes import ROW

_VECTORS = {
    types.float32: ir.VectorType(ir.FloatType(), ROW),
    types.float64: ir.VectorType(ir.DoubleType(), ROW),
}


class _Row(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Row({dtype})")


@register_model(_Row)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, row: _Row) -> None:
        super().__init__(manager, row, _VECTORS[row.dtype])


def _define(operation: Any, instruction: str) -> None:
    @type_callable(operation)
    def _(_: Any) -> Any:
        return lambda a, b: a if isinstance(a, _Row) and a == b else None

    @lower_builtin(operation, _Row, _Row)
    def _(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return getattr(builder, instruction)(*args, flags=("contract",))


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


def _address(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
    rows = signature.args[0]
    data = context.make_array(rows)(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTORS[rows.dtype].as_pointer()), [args[1]])


@intrinsic
def _read(_: Any, rows: Any, index: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, *call: Any) -> ir.Value:
        return builder.load(_address(context, builder, *call), align=4)

    return _Row(rows.dtype)(rows, types.int64), emit


@intrinsic
def _write(_: Any, rows: Any, index: Any, row: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        value = builder.fpext(args[2], _VECTORS[rows.dtype])
        builder.store(value, _address(context, builder, signature, args), align=4)

    return types.void(rows, types.int64, row), emit


@intrinsic
def _spread(_: Any, number: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        index = ir.IntType(32)
        first = builder.insert_element(_VECTORS[number](None), args[0], index(0))
        return builder.shuffle_vector(first, first, ir.VectorType(index, ROW)(None))

    return _Row(number)(number), emit


read: Any = _read  # read(rows, k)
write: Any = _write  # write(rows, k, row), which may widen it to double precision
spread: Any = _spread  # spread(number): a row of 16 copies
