"""Complex lanes in two precisions, so that one kernel serves both.

A number is either plain complex lanes, or a pair of them whose sum carries 32 digits (Dekker 1971).
Rows of pairs have one more dimension, and the kernel is compiled for the rows that it is given.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from dcavity.solvers.jit.compiled import callee_options, inline
from dcavity.solvers.jit.lanes import LANES, ROW, empty_rows, imag, join, load, real, splat, store

ROUNDING = {1: 2.0**-53, 2: 2.0**-104}  # by the number of doubles to a number


def empty_numbers(count: int, parts: int) -> np.ndarray:
    rows = empty_rows(count * parts)
    return rows if parts == 1 else rows.reshape(count, parts, ROW)


# The lanes' own operators may be fused, which would spoil these two.
@intrinsic
def _exact_sum(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        total = builder.fadd(*args)
        second = builder.fsub(total, args[0])
        lost = builder.fsub(args[0], builder.fsub(total, second)), builder.fsub(args[1], second)
        return cgutils.pack_array(builder, [total, builder.fadd(*lost)])

    return types.UniTuple(a, 2)(a, b), emit


@intrinsic
def _exact_product(_: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> ir.Value:
        product = builder.fmul(*args)
        kind = ir.FunctionType(product.type, 3 * [product.type])
        fma = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fma.v{LANES}f64")
        lost = builder.call(fma, [*args, builder.fneg(product)])
        return cgutils.pack_array(builder, [product, lost])

    return types.UniTuple(a, 2)(a, b), emit


@intrinsic
def _keep_loops_rolled(_: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, *_: Any) -> None:
        builder.function.attributes.add("optsize")

    return types.void(), emit


# Most loops here are short, so unrolling them would only slow both the compiler and the code.
keep_loops_rolled: Any = _keep_loops_rolled
exact_sum: Any = _exact_sum  # the rounded result, and what the rounding lost
exact_product: Any = _exact_product


def _either(plain: Callable[..., Any], paired: Callable[..., Any]) -> Any:
    """A function for kernels, which chooses by the precision of its first argument."""

    def compiled_only(*_: Any) -> None:
        raise TypeError("this function works inside kernels only")

    options: Any = {"forceinline": True} | callee_options()

    @overload(compiled_only, jit_options=options, strict=False)
    def _(*args: Any) -> Callable[..., Any]:
        is_paired = isinstance(args[0], types.BaseTuple) or getattr(args[0], "ndim", 0) == 3
        return paired if is_paired else plain

    return compiled_only


def _put_pair(rows: np.ndarray, k: int, value: Any) -> None:
    store(rows, 2 * k, value[0])
    store(rows, 2 * k + 1, value[1])


def _less(c: Any, a: Any, b: Any) -> Any:
    # In this order it is four fused multiply-adds.
    return join(
        real(c) - real(a) * real(b) + imag(a) * imag(b),
        imag(c) - real(a) * imag(b) - imag(a) * real(b),
    )


@inline
def _add_products(high: Any, low: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """high + low + a b + c d as a pair, for real lanes."""
    ab, cd = exact_product(a, b), exact_product(c, d)
    both = exact_sum(ab[0], cd[0])
    total = exact_sum(high, both[0])
    return exact_sum(total[0], low + (ab[1] + cd[1] + both[1]) + total[1])


def _less_pair(c: Any, a: Any, b: Any) -> Any:
    low = less(less(c[1], a[0], b[1]), a[1], b[0])
    re, im, x, y = real(a[0]), imag(a[0]), real(b[0]), imag(b[0])
    real_part = _add_products(real(c[0]), real(low), -re, x, im, y)
    imag_part = _add_products(imag(c[0]), imag(low), -re, y, -im, x)
    return join(real_part[0], imag_part[0]), join(real_part[1], imag_part[1])


def _times_pair(a: Any, b: Any) -> Any:
    return less((zero(), zero()), (zero() - a[0], zero() - a[1]), b)


def _reciprocal_pair(a: Any) -> Any:
    # One step of Newton's method doubles the digits.
    rough = (1.0 / a[0], zero())
    excess = less((zero() - 1.0, zero()), (zero() - a[0], zero() - a[1]), rough)
    return less(rough, rough, excess)


@inline
def zero() -> Any:
    return join(splat(0.0), splat(0.0))


get = _either(
    lambda rows, k: load(rows, k), lambda rows, k: (load(rows, 2 * k), load(rows, 2 * k + 1))
)
put = _either(lambda rows, k, value: store(rows, k, value), _put_pair)
widened = _either(lambda rows, value: value, lambda rows, value: (value, zero()))  # as in `rows`
rounded = _either(lambda a: a, lambda a: a[0])
less = _either(_less, _less_pair)  # c − a b
# a + b for plain lanes b, whose own digits are all that count.
plus = _either(lambda a, b: a + b, lambda a, b: less(a, (zero() - 1.0, zero()), (b, zero())))
times = _either(lambda a, b: a * b, _times_pair)
reciprocal = _either(lambda a: 1.0 / a, _reciprocal_pair)
