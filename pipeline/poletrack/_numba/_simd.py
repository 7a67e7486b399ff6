"""Vectorised sums that round the same way wherever they are compiled.

A compiler vectorises a sum only if it is allowed to reorder the terms, and it may then choose a
different order in each caller. These sums fix the order explicitly, so that results do not depend
on which process computed them.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

WIDTH = 8
"""The number of lanes in a SIMD vector, which is the number of values processed at once."""

intrinsic: Any = extending.intrinsic  # Callers omit an intrinsic's first parameter.


@intrinsic
def dots(_: Any, xs: Any, ys: Any) -> Any:
    """Return the tuple of dot products ``(x @ y for x in xs for y in ys)``.

    `xs` and `ys` are tuples of contiguous float64 arrays, all of the same length.
    """
    if not all(array == types.float64[::1] for array in (*xs, *ys)):
        return None
    result = types.UniTuple(types.float64, len(xs) * len(ys))
    width = max(4, 16 // result.count)  # enough separate sums to keep the multipliers busy

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list[ir.Value]) -> ir.Value:
        left, right = (_arrays(context, builder, xs[0], arrays) for arrays in values)
        length = left[0].nitems
        whole = builder.and_(length, length.type(-width))
        bulk = _sum_products(builder, left, right, length.type(0), whole, width)
        tail = _sum_products(builder, left, right, whole, length, 1)
        totals = map(builder.fadd, bulk, tail)
        return context.make_tuple(builder, result, list(totals))

    return result(xs, ys), generate


def _sum_products(
    builder: ir.IRBuilder, xs: list[Any], ys: list[Any], start: ir.Value, stop: ir.Value, width: int
) -> list[ir.Value]:
    """Emit a loop that sums the products of each array in `xs` with each array in `ys`.

    The loop runs from `start` to `stop`, `width` elements at a time. Return the sums.
    """
    vector = ir.VectorType(ir.DoubleType(), width)
    sums = [cgutils.alloca_once_value(builder, vector([0.0] * width)) for _ in product(xs, ys)]
    with cgutils.for_range_slice(builder, start, stop, start.type(width)) as (k, _):
        left, right = ([_load(builder, array, k, vector) for array in side] for side in (xs, ys))
        for total, (x, y) in zip(sums, product(left, right), strict=True):
            _accumulate(builder, total, x, y)
    return [_total(builder, total) for total in sums]


@intrinsic(prefer_literal=True)
def power_sums(_: Any, xs: Any, ys: Any, sign: Any, count: Any, lowest: Any, stop: Any) -> Any:
    """Return the sums of ``t^m (xs[0] ys[0] + sign xs[1] ys[1])`` for m in range(lowest, stop).

    Each sum runs over `count` elements, and ``t = (k + 1/2) / count - 1/2`` at element k. `lowest`
    and `stop` must be compile-time constants. If `xs` and `ys` hold only one array each, the second
    product is left out. The arrays must be padded with zeros to a multiple of `WIDTH`.
    """
    if not all(isinstance(order, types.IntegerLiteral) for order in (lowest, stop)):
        return None
    result = types.UniTuple(types.float64, stop.literal_value - lowest.literal_value)
    vector = ir.VectorType(ir.DoubleType(), WIDTH)

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list[ir.Value]) -> ir.Value:
        left, right = (_arrays(context, builder, xs[0], arrays) for arrays in values[:2])
        length, double = values[3], vector.element
        spacing = copies(builder, builder.fdiv(double(1), builder.sitofp(length, double)))
        places = builder.fmul(spacing, vector([j + 0.5 for j in range(WIDTH)]))
        times = cgutils.alloca_once_value(builder, builder.fsub(places, vector([0.5] * WIDTH)))
        sums = [cgutils.alloca_once_value(builder, vector([0.0] * WIDTH)) for _ in result]
        with cgutils.for_range_slice(builder, length.type(0), length, length.type(WIDTH)) as (k, _):
            x, y = ([_load(builder, array, k, vector) for array in side] for side in (left, right))
            term, t = builder.fmul(x[0], y[0]), builder.load(times)
            if len(x) > 1:
                term = fused(builder, builder.fmul(x[1], y[1]), copies(builder, values[2]), term)
            for _ in range(lowest.literal_value):
                term = builder.fmul(term, t)
            builder.store(builder.fadd(builder.load(sums[0]), term), sums[0])
            square = builder.fmul(t, t)
            for m in range(1, len(sums), 2):
                _accumulate(builder, sums[m], term, t)
                if m + 1 < len(sums):
                    term = builder.fmul(term, square)
                    builder.store(builder.fadd(builder.load(sums[m + 1]), term), sums[m + 1])
            builder.store(builder.fadd(t, builder.fmul(spacing, vector([WIDTH] * WIDTH))), times)
        return context.make_tuple(builder, result, [_total(builder, total) for total in sums])

    return result(xs, ys, types.float64, types.intp, lowest, stop), generate


def fused(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    """Emit ``a * b + c`` for vectors, as a fused multiply-add if the processor has that."""
    signature, name = ir.FunctionType(a.type, [a.type] * 3), f"llvm.fmuladd.v{a.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), [a, b, c])


def copies(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """Emit a vector that holds `value` in each of `WIDTH` lanes."""
    first = builder.insert_element(
        ir.VectorType(value.type, WIDTH)(None), value, cgutils.int32_t(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, WIDTH)([0] * WIDTH))


def _arrays(context: Any, builder: ir.IRBuilder, array_type: Any, arrays: ir.Value) -> list[Any]:
    make = context.make_array(array_type)
    return [make(context, builder, array) for array in cgutils.unpack_tuple(builder, arrays)]


def _load(builder: ir.IRBuilder, array: Any, k: ir.Value, vector: ir.VectorType) -> ir.Value:
    address = builder.bitcast(builder.gep(array.data, [k]), vector.as_pointer())
    return builder.load(address, align=8)


def _accumulate(builder: ir.IRBuilder, total: ir.Value, x: ir.Value, y: ir.Value) -> None:
    builder.store(fused(builder, x, y, builder.load(total)), total)


def _total(builder: ir.IRBuilder, address: ir.Value) -> ir.Value:
    return sum_of_lanes(builder, builder.load(address))


def sum_of_lanes(builder: ir.IRBuilder, vector: ir.Value) -> ir.Value:
    """Emit the sum of a vector's elements, by repeatedly adding its two halves."""
    while (half := vector.type.count // 2) > 0:
        picks = (ir.VectorType(cgutils.int32_t, half)([*range(i, i + half)]) for i in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, pick) for pick in picks))
    return builder.extract_element(vector, cgutils.int32_t(0))
