"""SIMD numbers for numba: LANES real or complex values, one for each λ, that act as one.

They are LLVM vectors, which LLVM maps to whatever registers the processor has. In memory, a row
of complex lanes is LANES real parts followed by LANES imaginary parts.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
ROW = 2 * LANES
_CACHE_LINE = 8  # doubles

_INDEX = ir.IntType(32)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_PAIR = ir.ArrayType(_VECTOR, 2)


def empty_rows(count: int) -> np.ndarray:
    """Rows of complex lanes, aligned so that no vector straddles two cache lines."""
    pool = np.empty(count * ROW + _CACHE_LINE)
    skip = -pool.ctypes.data // 8 % _CACHE_LINE
    return pool[skip : skip + count * ROW].reshape(count, ROW)


class _Lanes(types.Type):
    pass


_REAL, _COMPLEX = _Lanes("RealLanes"), _Lanes("ComplexLanes")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, _VECTOR if kind == _REAL else _PAIR)


class _Real:
    """A vector under construction: arithmetic on it emits instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        if value.type != _VECTOR:
            first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), value, _INDEX(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)([0] * LANES))
        self.builder, self.value = builder, value

    def _emit(self, instruction: str, other: "_Real") -> "_Real":
        emit = getattr(self.builder, instruction)
        return _Real(self.builder, emit(self.value, other.value, flags=("contract",)))

    def __add__(self, other: "_Real") -> "_Real":
        return self._emit("fadd", other)

    def __sub__(self, other: "_Real") -> "_Real":
        return self._emit("fsub", other)

    def __mul__(self, other: "_Real") -> "_Real":
        return self._emit("fmul", other)

    def __truediv__(self, other: "_Real") -> "_Real":
        return self._emit("fdiv", other)

    def __neg__(self) -> "_Real":
        return _Real(self.builder, self.builder.fneg(self.value))

    def call(self, name: str) -> "_Real":
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        llvm = cgutils.get_or_insert_function(self.builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return _Real(self.builder, self.builder.call(llvm, [self.value]))

    def larger(self, other: "_Real") -> "_Real":
        greater = self.builder.fcmp_ordered(">", self.value, other.value)
        return _Real(self.builder, self.builder.select(greater, self.value, other.value))


def _unpack(builder: ir.IRBuilder, value: ir.Value) -> Any:
    if value.type == _PAIR:
        return tuple(_Real(builder, builder.extract_value(value, k)) for k in (0, 1))
    return _Real(builder, value)


def _pack(builder: ir.IRBuilder, result: Any) -> ir.Value:
    if isinstance(result, _Real):
        return result.value
    return cgutils.pack_array(builder, [part.value for part in result])


def _define(
    function: Any, arguments: tuple[Any, ...], result: Any, rule: Callable[..., Any]
) -> None:
    @type_callable(function)
    def _(_: Any) -> Any:
        if len(arguments) == 1:
            return lambda a: result if (a,) == arguments else None
        return lambda a, b: result if (a, b) == arguments else None

    @lower_builtin(function, *arguments)
    def _(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _pack(builder, rule(*(_unpack(builder, value) for value in values)))


def _function(name: str, arguments: tuple[Any, ...], result: Any, rule: Callable[..., Any]) -> Any:
    def compiled_only(*_: Any) -> None:
        raise TypeError(f"{name} works inside kernels only")

    compiled_only.__name__ = name
    _define(compiled_only, arguments, result, rule)
    return compiled_only


def _over(x: _Real, z: tuple[_Real, _Real]) -> tuple[_Real, _Real]:
    ratio = x / (z[0] * z[0] + z[1] * z[1])
    return z[0] * ratio, -(z[1] * ratio)


def _times(a: tuple[_Real, _Real], b: tuple[_Real, _Real]) -> tuple[_Real, _Real]:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


for _x in (types.float64, _REAL):
    for _operation in (operator.add, operator.sub, operator.mul, operator.truediv):
        _define(_operation, (_x, _REAL), _REAL, _operation)
    _define(operator.mul, (_x, _COMPLEX), _COMPLEX, lambda x, z: (x * z[0], x * z[1]))
_define(operator.truediv, (types.float64, _COMPLEX), _COMPLEX, _over)
_define(operator.sub, (_COMPLEX, types.float64), _COMPLEX, lambda z, x: (z[0] - x, z[1]))
_define(operator.add, (_COMPLEX, _COMPLEX), _COMPLEX, lambda a, b: (a[0] + b[0], a[1] + b[1]))
_define(operator.sub, (_COMPLEX, _COMPLEX), _COMPLEX, lambda a, b: (a[0] - b[0], a[1] - b[1]))
_define(operator.mul, (_COMPLEX, _COMPLEX), _COMPLEX, _times)
_define(operator.neg, (_REAL,), _REAL, operator.neg)
_define(abs, (_REAL,), _REAL, lambda x: x.call("fabs"))

splat = _function("splat", (types.float64,), _REAL, lambda x: x)
sqrt = _function("sqrt", (_REAL,), _REAL, lambda x: x.call("sqrt"))
larger = _function("larger", (_REAL, _REAL), _REAL, _Real.larger)
join = _function("join", (_REAL, _REAL), _COMPLEX, lambda x, y: (x, y))
real = _function("real", (_COMPLEX,), _REAL, lambda z: z[0])
imag = _function("imag", (_COMPLEX,), _REAL, lambda z: z[1])
conj = _function("conj", (_COMPLEX,), _COMPLEX, lambda z: (z[0], -z[1]))
abs2 = _function("abs2", (_COMPLEX,), _REAL, lambda z: z[0] * z[0] + z[1] * z[1])


def _halves(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> list[ir.Value]:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    vectors = builder.bitcast(data, _VECTOR.as_pointer())
    first = builder.add(args[1], args[1])
    return [builder.gep(vectors, [builder.add(first, first.type(k))]) for k in (0, 1)]


@intrinsic
def _load(_: Any, rows: Any, row: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, *call: Any) -> ir.Value:
        halves = _halves(context, builder, *call)
        return cgutils.pack_array(builder, [builder.load(half, align=8) for half in halves])

    return _COMPLEX(rows, types.int64), emit


@intrinsic
def _store(_: Any, rows: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        for k, half in enumerate(_halves(context, builder, signature, args)):
            builder.store(builder.extract_value(args[2], k), half, align=8)

    return types.void(rows, types.int64, _COMPLEX), emit


@intrinsic
def _prefetch(_: Any, rows: Any, row: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, *call: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        llvm = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        for half in _halves(context, builder, *call):
            address = builder.bitcast(half, cgutils.voidptr_t)
            builder.call(llvm, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(rows, types.int64), emit


@intrinsic
def _lane(_: Any, value: Any, index: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.extract_element(*args)

    return types.float64(_REAL, types.int64), emit


@intrinsic
def _item(_: Any, array: Any, index: Any) -> Any:
    wide = types.float64 if array.dtype == types.float64 else types.int64

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        value = builder.load(builder.gep(data, [args[1]]))
        return context.cast(builder, value, array.dtype, wide)

    return wide(array, types.int64), emit


# Called as load(rows, k), store(rows, k, value), prefetch(rows, k) and lane(value, k).
# item(array, k) is array[k] without the test for a negative k, which costs much in inner loops.
item: Any = _item
load: Any = _load
store: Any = _store
prefetch: Any = _prefetch
lane: Any = _lane
