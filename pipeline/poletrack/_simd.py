"""Vectorised dot products that round the same way wherever they are compiled.

A compiler vectorises a sum only if it may reorder it, and then it may do so differently in each
caller. Here the order is written out, so rows do not depend on which process found them.
"""

from itertools import product
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

intrinsic: Any = extending.intrinsic  # Callers do not pass the first parameter.


@intrinsic
def dots(_: Any, xs: Any, ys: Any) -> Any:
    """For two tuples of contiguous float64 arrays of one length, every ``x @ y``, x by x."""
    if not all(array == types.float64[::1] for array in (*xs, *ys)):
        return None
    result = types.UniTuple(types.float64, len(xs) * len(ys))
    width = max(4, 16 // result.count)  # enough separate sums to keep the multipliers busy

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list[ir.Value]) -> ir.Value:
        left, right = (
            [
                context.make_array(xs[0])(context, builder, array)
                for array in cgutils.unpack_tuple(builder, arrays)
            ]
            for arrays in values
        )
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
    """Emit the loop from `start` to `stop`, `width` elements at a step, and return its sums."""
    vector = ir.VectorType(ir.DoubleType(), width)
    signature = ir.FunctionType(vector, [vector] * 3)
    fused = cgutils.get_or_insert_function(builder.module, signature, f"llvm.fmuladd.v{width}f64")
    sums = [cgutils.alloca_once_value(builder, vector([0.0] * width)) for _ in product(xs, ys)]
    with cgutils.for_range_slice(builder, start, stop, start.type(width)) as (k, _):

        def load(array: Any) -> ir.Value:
            address = builder.bitcast(builder.gep(array.data, [k]), vector.as_pointer())
            return builder.load(address, align=8)

        for total, (x, y) in zip(sums, product(map(load, xs), map(load, ys)), strict=True):
            builder.store(builder.call(fused, [x, y, builder.load(total)]), total)

    totals = []
    for total in map(builder.load, sums):
        lanes = [builder.extract_element(total, cgutils.int32_t(i)) for i in range(width)]
        while len(lanes) > 1:
            lanes = list(map(builder.fadd, lanes[: len(lanes) // 2], lanes[len(lanes) // 2 :]))
        totals += lanes
    return totals
