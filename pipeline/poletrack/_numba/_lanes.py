"""Eight complex numbers in SIMD registers, for use inside a ``@kernel``.

The hot loops are recurrences and sums, which a compiler vectorises only by keeping their
state in memory. With these few operations the state stays in registers and a loop still reads
like its formula. LLVM maps them to whatever vectors the processor has. Each operation rounds in a
fixed order, so results do not depend on memory alignment.

Arithmetic accepts a scalar in place of lanes. `load` and `store` touch `WIDTH` elements with no
bounds check, of a complex array made by `padded` or of `planes`. Planes hold the real and the
imaginary parts apart, which saves the shuffles in a loop that loads at every step.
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
"""The limit of `exponential`. A product of two of its results is still a normal number."""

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
    """The real and imaginary vectors of lanes, or of a scalar copied to every lane."""
    if numba_type == _LANES:
        return _Parts(*cgutils.unpack_tuple(builder, value, 2))
    scalar = context.cast(builder, value, numba_type, types.complex128)
    return _Parts(*(copies(builder, part) for part in cgutils.unpack_tuple(builder, scalar, 2)))


def _arithmetic(formula: Callable[..., _Parts], *operands: Any) -> Any:
    """The signature and code generator of an intrinsic that applies `formula` in every lane."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list[ir.Value]) -> ir.Value:
        parts = (_parts(context, builder, *each) for each in zip(values, operands, strict=True))
        return cgutils.make_anonymous_struct(builder, formula(builder, *parts))

    return _LANES(*operands), generate


def _plain(array: Any) -> Any:
    """Return the type of an array, without the fixed shape that it has as a field of a record."""
    is_field = isinstance(array, types.NestedArray)
    return types.Array(array.dtype, array.ndim, "C") if is_field else array


def _addresses(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> list[ir.Value]:
    """Where the lanes at ``values[1]`` of the array ``values[0]`` are: in one place, or in two."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    first = builder.gep(array.data, [values[1]])
    if signature.args[0].ndim == 1:
        return [builder.bitcast(first, _INTERLEAVED.as_pointer())]
    second = builder.gep(first, [builder.extract_value(array.shape, 1)])
    return [builder.bitcast(each, _VECTOR.as_pointer()) for each in (first, second)]


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """``array[start : start + WIDTH]`` as lanes."""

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
    """``array[start : start + WIDTH] = lanes``."""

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
    """As `store`, for planes, whose imaginary parts stay as they are."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        real = _parts(context, builder, values[2], lanes).real
        builder.store(real, _addresses(context, builder, signature, values)[0], align=8)

    return (types.void(array, types.intp, lanes), generate) if _plain(array) == _PLANES else None


@intrinsic
def spread(_: Any, a: Any) -> Any:
    """The scalar `a` in every lane."""
    return _arithmetic(lambda builder, a: a, a)


def _by_parts(operation: Any, a: Any, b: Any) -> Any:
    """Apply one instruction to the real parts, and to the imaginary parts."""

    def formula(builder: ir.IRBuilder, a: _Parts, b: _Parts) -> _Parts:
        return _Parts(operation(builder, a.real, b.real), operation(builder, a.imag, b.imag))

    return _arithmetic(formula, a, b)


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    """``a - b``."""
    return _by_parts(ir.IRBuilder.fsub, a, b)


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    """``a + b``."""
    return _by_parts(ir.IRBuilder.fadd, a, b)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    """``a * b``."""

    def formula(builder: ir.IRBuilder, a: _Parts, b: _Parts) -> _Parts:
        return _Parts(
            fused(builder, a.real, b.real, builder.fneg(builder.fmul(a.imag, b.imag))),
            fused(builder, a.real, b.imag, builder.fmul(a.imag, b.real)),
        )

    return _arithmetic(formula, a, b)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""

    def formula(builder: ir.IRBuilder, a: _Parts, b: _Parts, c: _Parts) -> _Parts:
        return _Parts(
            fused(builder, a.real, b.real, fused(builder, builder.fneg(a.imag), b.imag, c.real)),
            fused(builder, a.real, b.imag, fused(builder, a.imag, b.real, c.imag)),
        )

    return _arithmetic(formula, a, b, c)


@intrinsic
def add_inverses(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``1/a + 1/b + c``, where 1/0 counts as 0. Division is slow, so the two share one."""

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
    """``a * b.real + c``."""

    def formula(builder: ir.IRBuilder, a: _Parts, b: _Parts, c: _Parts) -> _Parts:
        return _Parts(
            fused(builder, a.real, b.real, c.real), fused(builder, a.imag, b.real, c.imag)
        )

    return _arithmetic(formula, a, b, c)


@intrinsic
def times_parts(_: Any, a: Any, b: Any) -> Any:
    """``a.real * b.real + 1j * a.imag * b.imag``: with ``b = 1 - 1j``, the conjugate of `a`."""
    return _by_parts(ir.IRBuilder.fmul, a, b)


@intrinsic
def ramp(_: Any, first: Any, step: Any) -> Any:
    """``first + step * j`` in lane j."""

    def formula(builder: ir.IRBuilder, first: _Parts, step: _Parts) -> _Parts:
        j = _VECTOR([float(j) for j in range(WIDTH)])
        return _Parts(*(fused(builder, j, b, a) for a, b in zip(first, step, strict=True)))

    return _arithmetic(formula, first, step)


@intrinsic
def flip(_: Any, a: Any) -> Any:
    """The lanes in reverse order."""

    def formula(builder: ir.IRBuilder, a: _Parts) -> _Parts:
        return _Parts(*(_shuffle(builder, part, part, [*range(WIDTH)][::-1]) for part in a))

    return _arithmetic(formula, a)


@intrinsic
def truncate(_: Any, a: Any, count: Any) -> Any:
    """`a` in the first `count` lanes, and 0 in the rest."""

    def formula(builder: ir.IRBuilder, a: _Parts, count: _Parts) -> _Parts:
        kept = builder.fcmp_ordered("<", _VECTOR([float(j) for j in range(WIDTH)]), count.real)
        return _Parts(*(builder.select(kept, part, _all(0.0)) for part in a))

    return _arithmetic(formula, a, count)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """The sum of the lanes."""

    def generate(context: Any, builder: ir.IRBuilder, _: Any, values: list[ir.Value]) -> ir.Value:
        sums = [sum_of_lanes(builder, part) for part in _parts(context, builder, values[0], a)]
        return cgutils.make_anonymous_struct(builder, sums)

    return types.complex128(a), generate


@intrinsic
def exponential(_: Any, a: Any) -> Any:
    """``exp(a)``, with the real part of `a` held within `MOST_NEPERS` of zero.

    It is ``2^n exp(x) (cos y + i sin y)^2``, for an x and a y small enough for Taylor's series.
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

        # Adding 2^52 leaves a whole number in the low bits, from where it shifts to the exponent.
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
    """The whole number of periods that is nearest to `x`, and what is left."""
    signature = ir.FunctionType(_VECTOR, [_VECTOR])
    nearest = cgutils.get_or_insert_function(builder.module, signature, f"llvm.rint.v{WIDTH}f64")
    periods = builder.call(nearest, [builder.fmul(x, _all(1 / period))])
    return periods, fused(builder, periods, _all(-period), x)


def _taylor(builder: ir.IRBuilder, x: ir.Value, orders: range) -> ir.Value:
    """``sum_j x^j / orders[j]!``."""
    value = _all(1 / math.factorial(orders[-1]))
    for order in reversed(orders[:-1]):
        value = fused(builder, value, x, _all(1 / math.factorial(order)))
    return value


@kernel
def padded(count: int) -> Complexes:
    """Zeros with room to load or store lanes at any index up to `count`."""
    values = np.empty(count + WIDTH, np.complex128)
    for i in range(len(values)):
        values[i] = 0
    return values


@kernel
def planes(count: int) -> Floats:
    """As `padded`, but with the real parts in row 0 and the imaginary parts in row 1."""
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
    """``1 / z``, which is NaN at zero where numba's complex division would raise."""
    scale = 1 / squared_modulus(z)
    return complex(z.real * scale, -z.imag * scale)


@lean_kernel
def half_swing(numbers: Floats, centre: float) -> float:
    """Half the greatest distance of the numbers from `centre`, which cannot overflow."""
    # The bits of positive numbers are in the same order as they, and their maximum vectorises.
    largest = np.int64(0)
    for k in range(len(numbers)):
        largest = max(largest, np.float64(abs(numbers[k] / 2 - centre / 2)).view(np.int64))
    return np.int64(largest).view(np.float64)
