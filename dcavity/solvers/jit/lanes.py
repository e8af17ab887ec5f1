"""SIMD numbers for numba: LANES real or complex values, one for each λ, that act as one.

They are LLVM vectors, in single or double precision, which LLVM maps to whatever registers the
processor has. In memory, a row of complex lanes is LANES real parts, then LANES imaginary parts.
A row of dtype complex64 is as long as one of doubles, and holds WIDE single-precision lanes.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dcavity.solvers.jit.pointers import address, emit_prefetch

LANES = 8
ROW = WIDE = 2 * LANES
_CACHE_LINE = 8  # doubles

_INDEX = ir.IntType(32)
_VECTORS = {
    types.float32: ir.VectorType(ir.FloatType(), LANES),
    types.float64: ir.VectorType(ir.DoubleType(), LANES),
    types.complex64: ir.VectorType(ir.FloatType(), WIDE),
}


def empty_rows(count: int) -> np.ndarray:
    """Rows of complex lanes, aligned so that no vector straddles two cache lines."""
    pool = np.empty(count * ROW + _CACHE_LINE)
    skip = -pool.ctypes.data // 8 % _CACHE_LINE
    return pool[skip : skip + count * ROW].reshape(count, ROW)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, kind: str) -> None:
        self.dtype, self.kind = dtype, kind
        super().__init__(f"Lanes({kind}, {dtype})")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        vector = _VECTORS[lanes.dtype]
        super().__init__(manager, lanes, vector if lanes.kind == "r" else ir.ArrayType(vector, 2))


class _Real:
    """A vector under construction: arithmetic on it emits instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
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
        # Unlike a flip of the sign, this fuses with a multiplication.
        return _Real(self.builder, self.value.type(None)) - self

    def call(self, name: str) -> "_Real":
        vector = self.value.type
        full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        kind = ir.FunctionType(vector, [vector])
        llvm = cgutils.get_or_insert_function(self.builder.module, kind, full_name)
        return _Real(self.builder, self.builder.call(llvm, [self.value]))

    def is_negative(self) -> "_Real":
        vector = self.value.type
        below = self.builder.fcmp_ordered("<", self.value, vector(None))
        return _Real(self.builder, self.builder.select(below, vector(1.0), vector(None)))

    def exponent(self, as_power: bool) -> "_Real":
        """For positive doubles: e = ⌊log₂ x⌋, or else 2 to the power of −e."""
        builder, words = self.builder, ir.VectorType(ir.IntType(64), LANES)
        biased = builder.lshr(builder.bitcast(self.value, words), words(52))
        if as_power:
            bits = builder.shl(builder.sub(words(2046), biased), words(52))
            return _Real(builder, builder.bitcast(bits, self.value.type))
        small = builder.trunc(builder.sub(biased, words(1023)), ir.VectorType(_INDEX, LANES))
        return _Real(builder, builder.sitofp(small, self.value.type))

    def only_if(self, value: "_Real") -> "_Real":
        zero = self.value.type(None)
        holds = self.builder.fcmp_ordered("!=", self.value, zero)
        return _Real(self.builder, self.builder.select(holds, value.value, zero))

    def larger(self, other: "_Real") -> "_Real":
        greater = self.builder.fcmp_ordered(">", self.value, other.value)
        return _Real(self.builder, self.builder.select(greater, self.value, other.value))


def _define(function: Any, kinds: str, rule: Callable[..., Any]) -> None:
    """Teach numba a function. In `kinds`, "sc:c" takes a scalar and complex lanes to complex lanes.

    Real lanes are "r". A scalar takes the precision of the lanes beside it.
    """
    arguments, result = kinds.split(":")

    def result_type(*given: Any) -> _Lanes | None:
        found = "".join("s" if a in _VECTORS else getattr(a, "kind", "?") for a in given)
        dtypes = {a.dtype for a in given if isinstance(a, _Lanes)} or {types.float64}
        return _Lanes(dtypes.pop(), result) if found == arguments and len(dtypes) == 1 else None

    @type_callable(function)
    def _(_: Any) -> Any:
        return (lambda a: result_type(a)) if len(arguments) == 1 else lambda a, b: result_type(a, b)

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        dtype, operands = signature.return_type.dtype, []
        for kind, given, value in zip(arguments, signature.args, values, strict=True):
            if kind == "s":
                scalar = context.cast(builder, value, given, _scalar(dtype))
                value = _broadcast(builder, scalar, _VECTORS[dtype].count)
            parts = cgutils.unpack_tuple(builder, value, 2) if kind == "c" else [value]
            reals = [_Real(builder, part) for part in parts]
            operands.append(reals if kind == "c" else reals[0])
        found = rule(*operands)
        return (
            cgutils.pack_array(builder, [x.value for x in found]) if result == "c" else found.value
        )

    for dtype in _VECTORS:
        signature = (types.Float if kind == "s" else _Lanes(dtype, kind) for kind in arguments)
        if arguments != "s" or dtype == types.float64:
            lower_builtin(function, *signature)(emit)


def _scalar(dtype: Any) -> Any:
    return getattr(dtype, "underlying_float", dtype)


def _broadcast(builder: ir.IRBuilder, scalar: ir.Value, count: int = LANES) -> ir.Value:
    first = builder.insert_element(ir.VectorType(scalar.type, count)(None), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, count)(None))


def _function(name: str, kinds: str, rule: Callable[..., Any]) -> Any:
    def compiled_only(*_: Any) -> None:
        raise TypeError(f"{name} works inside kernels only")

    compiled_only.__name__ = name
    _define(compiled_only, kinds, rule)
    return compiled_only


def _over(x: _Real, z: list[_Real]) -> tuple[_Real, _Real]:
    ratio = x / (z[0] * z[0] + z[1] * z[1])
    return z[0] * ratio, -(z[1] * ratio)


for _x in "sr":
    for _operation in (operator.add, operator.sub, operator.mul, operator.truediv):
        _define(_operation, f"{_x}r:r", _operation)
    _define(operator.mul, f"{_x}c:c", lambda x, z: (x * z[0], x * z[1]))
_define(operator.truediv, "sc:c", _over)
_define(operator.sub, "cs:c", lambda z, x: (z[0] - x, z[1]))
_define(operator.add, "cc:c", lambda a, b: (a[0] + b[0], a[1] + b[1]))
_define(operator.sub, "cc:c", lambda a, b: (a[0] - b[0], a[1] - b[1]))
_define(operator.mul, "cc:c", lambda a, b: (a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]))
_define(operator.neg, "r:r", operator.neg)
_define(abs, "r:r", lambda x: x.call("fabs"))

splat = _function("splat", "s:r", lambda x: x)
sqrt = _function("sqrt", "r:r", lambda x: x.call("sqrt"))
larger = _function("larger", "rr:r", _Real.larger)
is_negative = _function("is_negative", "r:r", _Real.is_negative)  # 1 or 0
only_if = _function("only_if", "rr:r", _Real.only_if)  # 0 where the first is 0, even for a NaN
binary_exponent = _function("binary_exponent", "r:r", lambda x: x.exponent(False))
inverse_binary_power = _function("inverse_binary_power", "r:r", lambda x: x.exponent(True))
join = _function("join", "rr:c", lambda x, y: (x, y))
real = _function("real", "c:r", lambda z: z[0])
imag = _function("imag", "c:r", lambda z: z[1])
conj = _function("conj", "c:c", lambda z: (z[0], -z[1]))
abs2 = _function("abs2", "c:r", lambda z: z[0] * z[0] + z[1] * z[1])


def _halves(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> list[ir.Value]:
    data = address(context, builder, signature.args[0], args[0])
    vectors = builder.bitcast(data, _VECTORS[signature.args[0].dtype].as_pointer())
    first = builder.add(args[1], args[1])
    return [builder.gep(vectors, [builder.add(first, first.type(k))]) for k in (0, 1)]


@intrinsic
def _load(_: Any, rows: Any, row: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, *call: Any) -> ir.Value:
        halves = _halves(context, builder, *call)
        return cgutils.pack_array(builder, [builder.load(half, align=4) for half in halves])

    return _Lanes(rows.dtype, "c")(rows, types.int64), emit


@intrinsic
def _store(_: Any, rows: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        convert = builder.fptrunc if rows.dtype == types.float32 else builder.fpext
        for k, half in enumerate(_halves(context, builder, signature, args)):
            part = convert(builder.extract_value(args[2], k), _VECTORS[rows.dtype])
            builder.store(part, half, align=4)

    return types.void(rows, types.int64, value), emit


def _quarters(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> list[ir.Value]:
    narrow = _VECTORS[types.float32].as_pointer()
    halves = _halves(context, builder, signature, args)
    return [builder.gep(builder.bitcast(half, narrow), [args[2]]) for half in halves]


@intrinsic
def _load_half(_: Any, rows: Any, row: Any, half: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, *call: Any) -> ir.Value:
        parts = [builder.load(part, align=4) for part in _quarters(context, builder, *call)]
        doubles = [builder.fpext(part, _VECTORS[types.float64]) for part in parts]
        return cgutils.pack_array(builder, doubles)

    return _Lanes(types.float64, "c")(rows, types.int64, types.int64), emit


@intrinsic
def _store_half(_: Any, rows: Any, row: Any, half: Any, value: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> None:
        for k, place in enumerate(_quarters(context, builder, signature, args)):
            part = builder.fptrunc(builder.extract_value(args[3], k), _VECTORS[types.float32])
            builder.store(part, place, align=4)

    return types.void(rows, types.int64, types.int64, value), emit


@intrinsic
def _exchange(_: Any, reals: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        data = address(context, builder, reals, args[0])
        place = builder.gep(builder.bitcast(data, args[2].type.as_pointer()), [args[1]])
        old = builder.load(place, align=4)
        builder.store(args[2], place, align=4)
        return old

    return value(reals, types.int64, value), emit


@intrinsic
def _prefetch(_: Any, rows: Any, row: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, *call: Any) -> None:
        lines = 1 if rows.dtype == types.float32 else 2
        for half in _halves(context, builder, *call)[:lines]:
            emit_prefetch(builder, half)

    return types.void(rows, types.int64), emit


@intrinsic
def _lane(_: Any, value: Any, index: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        return builder.extract_element(*args)

    return _scalar(value.dtype)(value, types.int64), emit


@intrinsic
def _item(_: Any, array: Any, index: Any) -> Any:
    wide = array.dtype if array.dtype in _VECTORS else types.int64

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        data = address(context, builder, array, args[0])
        value = builder.load(builder.gep(data, [args[1]]))
        return context.cast(builder, value, array.dtype, wide)

    return wide(array, types.int64), emit


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, order: list[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.VectorType(_INDEX, len(order))(order))


@intrinsic
def _four_pairs(_: Any, doubles: Any, indices: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        pairs = builder.bitcast(args[0], ir.VectorType(ir.DoubleType(), 2).as_pointer())
        loaded = []
        for k in range(4):
            index = builder.zext(builder.load(builder.gep(args[1], [_INDEX(k)])), ir.IntType(64))
            loaded.append(builder.load(builder.gep(pairs, [index]), align=8))
        low = _shuffle(builder, loaded[0], loaded[1], [0, 1, 2, 3])
        high = _shuffle(builder, loaded[2], loaded[3], [0, 1, 2, 3])
        return _shuffle(builder, low, high, list(range(LANES)))

    return _Lanes(types.float64, "r")(doubles, indices), emit


@intrinsic
def _four_twice(_: Any, doubles: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        four = builder.bitcast(args[0], ir.VectorType(ir.DoubleType(), 4).as_pointer())
        loaded = builder.load(four, align=8)
        return _shuffle(builder, loaded, loaded, [0, 0, 1, 1, 2, 2, 3, 3])

    return _Lanes(types.float64, "r")(doubles), emit


load: Any = _load  # load(rows, k)
store: Any = _store  # store(rows, k, value), converted to the precision of the rows
load_half: Any = _load_half  # load_half(rows, k, half): LANES of the WIDE lanes, as doubles
store_half: Any = _store_half  # store_half(rows, k, half, value)
exchange: Any = _exchange  # exchange(reals, k, value): store real lanes, and return the old ones
prefetch: Any = _prefetch  # prefetch(rows, k)
lane: Any = _lane  # lane(value, k)
item: Any = _item  # item(array, k): array[k] without the costly test for a negative k
# These two take pointers, and serve a sparse matrix that multiplies two interleaved vectors.
four_pairs: Any = _four_pairs  # four_pairs(doubles, indices): the pairs at the next four indices
four_twice: Any = _four_twice  # four_twice(doubles): the next four, each in two lanes
