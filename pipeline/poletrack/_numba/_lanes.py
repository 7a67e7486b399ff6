"""Arithmetic on eight complex numbers at once in SIMD registers, for use inside a ``@kernel``.

Such a vector of `WIDTH` complex numbers is called *lanes*. The hot loops are recurrences and sums,
which a compiler vectorises only by keeping their state in memory. With the operations here, the
state stays in registers and a loop still reads like its formula. LLVM maps the operations to
whatever vector instructions the processor has. Each operation rounds in a fixed order, so results
do not depend on memory alignment.

The arithmetic operations accept a scalar in place of lanes. `load` and `store` access `WIDTH`
elements without a bounds check, so their array needs spare room at the end. It may be a complex
array made by `padded`, or *planes*: a real array made by `planes`, with the real parts in one row
and the imaginary parts in the other. Planes are faster in a loop that loads at every step, because
the parts need no shuffling.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model
from numpy.typing import NDArray

from poletrack._numba._jit import kernel, lean_kernel
from poletrack._numba._simd import WIDTH, copies, fused, intrinsic, sum_of_lanes

Complexes = NDArray[np.complex128]
Floats = NDArray[np.float64]
Indices = NDArray[np.int64]

MOST_NEPERS = 300.0
"""The maximum absolute real part of the argument of `exponential`, which clips larger values. With
this limit, a product of two results neither overflows nor becomes denormal.
"""

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INTERLEAVED = ir.VectorType(ir.DoubleType(), 2 * WIDTH)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: _LanesType) -> None:
        super().__init__(manager, numba_type, _PAIR)


_LANES = _LanesType()
_COMPLEXES = types.complex128[::1]
_PLANES = types.float64[:, ::1]


class _Parts(NamedTuple):
    real: ir.Value
    imag: ir.Value


def _shuffle(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), len(picks))(picks))


def _parts(context: Any, builder: ir.IRBuilder, value: ir.Value, numba_type: Any) -> _Parts:
    """Return the real and imaginary LLVM vectors of `value`. A scalar is copied to every lane."""
    if numba_type == _LANES:
        return _Parts(*cgutils.unpack_tuple(builder, value, 2))
    scalar = context.cast(builder, value, numba_type, types.complex128)
    return _Parts(*(copies(builder, part) for part in cgutils.unpack_tuple(builder, scalar, 2)))


def _arithmetic(formula: Callable[..., _Parts], *operands: Any) -> Any:
    """Return the signature and code generator of an intrinsic that applies `formula` lane-wise."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list[ir.Value]) -> ir.Value:
        parts = (_parts(context, builder, *each) for each in zip(values, operands, strict=True))
        return cgutils.make_anonymous_struct(builder, formula(builder, *parts))

    return _LANES(*operands), generate


def _plain(array: Any) -> Any:
    """Return an array's numba type, without the fixed shape that a field of a record has."""
    is_field = isinstance(array, types.NestedArray)
    return types.Array(array.dtype, array.ndim, "C") if is_field else array


def _addresses(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> list[ir.Value]:
    """Return vector pointers to the index ``values[1]`` of the array ``values[0]``.

    A complex array gives one pointer. An array with the real and imaginary parts in two rows gives
    a pointer into each row.
    """
    array = context.make_array(signature.args[0])(context, builder, values[0])
    first = builder.gep(array.data, [values[1]])
    if signature.args[0].ndim == 1:
        return [builder.bitcast(first, _INTERLEAVED.as_pointer())]
    second = builder.gep(first, [builder.extract_value(array.shape, 1)])
    return [builder.bitcast(each, _VECTOR.as_pointer()) for each in (first, second)]


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Return ``array[start : start + WIDTH]`` as a SIMD vector of complex numbers."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        parts = [
            builder.load(at, align=8) for at in _addresses(context, builder, signature, values)
        ]
        if array.ndim == 1:
            (both,) = parts
            parts = [_shuffle(builder, both, both, [*range(i, 2 * WIDTH, 2)]) for i in (0, 1)]
        return cgutils.make_anonymous_struct(builder, parts)

    return (_LANES(array, types.intp), generate) if _plain(array) in (_COMPLEXES, _PLANES) else None


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write the SIMD vector `lanes` to ``array[start : start + WIDTH]``."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        parts = [*_parts(context, builder, values[2], lanes)]
        if array.ndim == 1:
            picks = [i + part for i in range(WIDTH) for part in (0, WIDTH)]
            parts = [_shuffle(builder, parts[0], parts[1], picks)]
        for part, at in zip(parts, _addresses(context, builder, signature, values), strict=True):
            builder.store(part, at, align=8)

    signature = types.void(array, types.intp, lanes)
    return (signature, generate) if _plain(array) in (_COMPLEXES, _PLANES) else None


@intrinsic
def store_real(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write only the real parts of `lanes` to ``array[0, start : start + WIDTH]``.

    `array` holds real and imaginary parts in two rows, and its imaginary row is not changed.
    """

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        real = _parts(context, builder, values[2], lanes).real
        builder.store(real, _addresses(context, builder, signature, values)[0], align=8)

    return (types.void(array, types.intp, lanes), generate) if _plain(array) == _PLANES else None


@intrinsic
def spread(_: Any, a: Any) -> Any:
    """Return a SIMD vector with the scalar `a` in every lane."""
    return _arithmetic(lambda builder, a: a, a)


def _by_parts(operation: Any, a: Any, b: Any) -> Any:
    """Build an intrinsic that applies `operation` to the real and imaginary parts separately."""

    def formula(builder: ir.IRBuilder, a: _Parts, b: _Parts) -> _Parts:
        return _Parts(operation(builder, a.real, b.real), operation(builder, a.imag, b.imag))

    return _arithmetic(formula, a, b)


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    """Return ``a - b`` in each lane."""
    return _by_parts(ir.IRBuilder.fsub, a, b)


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """Return ``a + b`` in each lane."""
    return _by_parts(ir.IRBuilder.fadd, a, b)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    """Return the complex product ``a * b`` in each lane."""

    def formula(builder: ir.IRBuilder, a: _Parts, b: _Parts) -> _Parts:
        return _Parts(
            fused(builder, a.real, b.real, builder.fneg(builder.fmul(a.imag, b.imag))),
            fused(builder, a.real, b.imag, builder.fmul(a.imag, b.real)),
        )

    return _arithmetic(formula, a, b)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c`` in each lane, in complex arithmetic."""

    def formula(builder: ir.IRBuilder, a: _Parts, b: _Parts, c: _Parts) -> _Parts:
        return _Parts(
            fused(builder, a.real, b.real, fused(builder, builder.fneg(a.imag), b.imag, c.real)),
            fused(builder, a.real, b.imag, fused(builder, a.imag, b.real, c.imag)),
        )

    return _arithmetic(formula, a, b, c)


@intrinsic
def add_inverses(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``1/a + 1/b + c`` in each lane, where 1/0 counts as 0.

    Division is slow, so both reciprocals are computed with a single division.
    """

    def formula(builder: ir.IRBuilder, a: _Parts, b: _Parts, c: _Parts) -> _Parts:
        tiny, one = _VECTOR([1e-100] * WIDTH), _VECTOR([1.0] * WIDTH)
        a_squared, b_squared = (
            fused(builder, z.real, z.real, fused(builder, z.imag, z.imag, tiny)) for z in (a, b)
        )
        shared = builder.fdiv(one, builder.fmul(a_squared, b_squared))
        for z, other_squared in ((a, b_squared), (b, a_squared)):
            scale = builder.fmul(shared, other_squared)
            c = _Parts(
                fused(builder, z.real, scale, c.real),
                fused(builder, builder.fneg(z.imag), scale, c.imag),
            )
        return c

    return _arithmetic(formula, a, b, c)


@intrinsic
def scale_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b.real + c`` in each lane."""

    def formula(builder: ir.IRBuilder, a: _Parts, b: _Parts, c: _Parts) -> _Parts:
        return _Parts(
            fused(builder, a.real, b.real, c.real), fused(builder, a.imag, b.real, c.imag)
        )

    return _arithmetic(formula, a, b, c)


@intrinsic
def times_parts(_: Any, a: Any, b: Any) -> Any:
    """Return ``a.real * b.real + 1j * a.imag * b.imag`` in each lane.

    With ``b = 1 - 1j``, this gives the complex conjugate of `a`.
    """
    return _by_parts(ir.IRBuilder.fmul, a, b)


@intrinsic
def ramp(_: Any, first: Any, step: Any) -> Any:
    """Return a SIMD vector with ``first + step * j`` in lane j."""

    def formula(builder: ir.IRBuilder, first: _Parts, step: _Parts) -> _Parts:
        j = _VECTOR([float(j) for j in range(WIDTH)])
        return _Parts(*(fused(builder, j, b, a) for a, b in zip(first, step, strict=True)))

    return _arithmetic(formula, first, step)


@intrinsic
def flip(_: Any, a: Any) -> Any:
    """Return the lanes of `a` in reverse order."""

    def formula(builder: ir.IRBuilder, a: _Parts) -> _Parts:
        return _Parts(*(_shuffle(builder, part, part, [*range(WIDTH)][::-1]) for part in a))

    return _arithmetic(formula, a)


@intrinsic
def truncate(_: Any, a: Any, count: Any) -> Any:
    """Return `a` with every lane after the first `count` set to 0."""

    def formula(builder: ir.IRBuilder, a: _Parts, count: _Parts) -> _Parts:
        kept = builder.fcmp_ordered("<", _VECTOR([float(j) for j in range(WIDTH)]), count.real)
        return _Parts(*(builder.select(kept, part, _all(0.0)) for part in a))

    return _arithmetic(formula, a, count)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """Return the sum of the lanes of `a`, as a complex number."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list[ir.Value]) -> ir.Value:
        sums = [sum_of_lanes(builder, part) for part in _parts(context, builder, values[0], a)]
        return cgutils.make_anonymous_struct(builder, sums)

    return types.complex128(a), generate


@intrinsic
def exponential(_: Any, a: Any) -> Any:
    """Return ``exp(a)`` in each lane, with the real part of `a` clipped to +/- `MOST_NEPERS`.

    Range reduction writes the result as ``2^n exp(x) (cos y + i sin y)^2``, where x and y are small
    enough for Taylor series.
    """

    def formula(builder: ir.IRBuilder, a: _Parts) -> _Parts:
        nepers = a.real
        for keeps, limit in (("<", _all(MOST_NEPERS)), (">", _all(-MOST_NEPERS))):
            nepers = builder.select(builder.fcmp_ordered(keeps, nepers, limit), nepers, limit)
        n, x = _reduced(builder, nepers, math.log(2))
        y = builder.fmul(_reduced(builder, a.imag, 2 * math.pi)[1], _all(0.5))
        minus_square = builder.fneg(builder.fmul(y, y))
        cosine = _taylor(builder, minus_square, range(0, 22, 2))
        sine = builder.fmul(y, _taylor(builder, minus_square, range(1, 23, 2)))

        # Adding 2^52 puts the integer n + 1023 in the low bits. Shifting it into the exponent field
        # then gives 2^n.
        bits = ir.VectorType(ir.IntType(64), WIDTH)
        biased = builder.bitcast(builder.fadd(n, _all(2.0**52 + 1023)), bits)
        power_of_two = builder.bitcast(builder.shl(biased, bits([52] * WIDTH)), _VECTOR)
        size = builder.fmul(power_of_two, _taylor(builder, x, range(13)))
        real = builder.fmul(builder.fsub(cosine, sine), builder.fadd(cosine, sine))
        imag = builder.fmul(builder.fadd(sine, sine), cosine)
        return _Parts(builder.fmul(size, real), builder.fmul(size, imag))

    return _arithmetic(formula, a)


def _all(value: float) -> ir.Value:
    return _VECTOR([value] * WIDTH)


def _reduced(builder: ir.IRBuilder, x: ir.Value, period: float) -> tuple[ir.Value, ir.Value]:
    """Emit the range reduction of `x`: the nearest whole number of periods, and the remainder."""
    signature = ir.FunctionType(_VECTOR, [_VECTOR])
    nearest = cgutils.get_or_insert_function(builder.module, signature, f"llvm.rint.v{WIDTH}f64")
    periods = builder.call(nearest, [builder.fmul(x, _all(1 / period))])
    return periods, fused(builder, periods, _all(-period), x)


def _taylor(builder: ir.IRBuilder, x: ir.Value, orders: range) -> ir.Value:
    """Emit the sum ``sum_j x^j / orders[j]!``, by Horner's rule."""
    value = _all(1 / math.factorial(orders[-1]))
    for order in reversed(orders[:-1]):
        value = fused(builder, value, x, _all(1 / math.factorial(order)))
    return value


@kernel
def padded(count: int) -> Complexes:
    """Return complex zeros, with room to load or store a SIMD vector at any index up to `count`."""
    values = np.empty(count + WIDTH, np.complex128)
    for i in range(len(values)):
        values[i] = 0
    return values


@kernel
def planes(count: int) -> Floats:
    """Return zeros for `count` complex numbers, with real parts in row 0 and imaginary in row 1.

    There is room to load or store a SIMD vector at any index up to `count`.
    """
    values = np.empty((2, (count // WIDTH + 2) * WIDTH), np.float64)
    for i in range(values.shape[1]):
        values[0, i] = values[1, i] = 0
    return values


@lean_kernel
def get(values: Floats, i: int) -> complex:
    return complex(values[0, i], values[1, i])


@lean_kernel
def put(values: Floats, i: int, z: complex) -> None:
    values[0, i], values[1, i] = z.real, z.imag


@lean_kernel
def squared_modulus(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@lean_kernel
def inverse(z: complex) -> complex:
    """Return ``1 / z``, or NaN if `z` is zero, for which numba's complex division would raise."""
    scale = 1 / squared_modulus(z)
    return complex(z.real * scale, -z.imag * scale)


@lean_kernel
def half_swing(numbers: Floats, centre: float) -> float:
    """Return half of the maximum distance of the `numbers` from `centre`.

    Taking half of the distance prevents overflow.
    """
    # Positive floats sort in the same order as their bit patterns, and a maximum of integers can be
    # vectorised.
    largest = np.int64(0)
    for k in range(len(numbers)):
        largest = max(largest, np.float64(abs(numbers[k] / 2 - centre / 2)).view(np.int64))
    return np.int64(largest).view(np.float64)
