"""The SIMD operations as LLVM instructions, which run on any processor."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from rmbc._kernels.simd_numpy import WIDTH

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_ALIGNMENT = ir.IntType(32)(8)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Vector")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _as_vector(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    empty = ir.VectorType(value.type, WIDTH)(ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _define_operator(operations: tuple[Any, Any], instruction: str) -> None:
    pairs = [(_VECTOR, _VECTOR), (_VECTOR, types.float64), (types.float64, _VECTOR)]

    def typer(context: Any) -> Any:
        return lambda left, right: _VECTOR if (left, right) in pairs else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_as_vector(builder, argument) for argument in arguments)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for operation in operations:
        type_callable(operation)(typer)
        for pair in pairs:
            lower_builtin(operation, *pair)(generate)


_define_operator((operator.add, operator.iadd), "fadd")
_define_operator((operator.sub, operator.isub), "fsub")
_define_operator((operator.mul, operator.imul), "fmul")
_define_operator((operator.truediv, operator.itruediv), "fdiv")


def _on_vectors(build: Callable[..., Any], result: Any, *arguments: Any) -> Any:
    """Type and generate an operation whose arguments are vectors, or floats to broadcast."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return build(builder, *(_as_vector(builder, value) for value in values))

    return result(*(kind if kind == _VECTOR else types.float64 for kind in arguments)), generate


def _on_memory(build: Callable[..., Any], result: Any, array: Any, index: Any, *rest: Any) -> Any:
    """Type and generate an access; `build` gets the address and the room left in the row."""
    if array.layout != "C" or array.dtype != types.float64:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(array)(context, builder, values[0])
        indices = cgutils.unpack_tuple(builder, values[1]) if array.ndim > 1 else [values[1]]
        first = cgutils.get_item_pointer(context, builder, array, view, indices)
        room = builder.sub(builder.extract_value(view.shape, array.ndim - 1), indices[-1])
        return build(builder, builder.bitcast(first, _DOUBLES.as_pointer()), room, *values[2:])

    position = types.UniTuple(types.intp, array.ndim) if array.ndim > 1 else types.intp
    return result(array, position, *rest), generate


def _inside(builder: Any, room: Any) -> Any:
    return builder.icmp_signed("<", _BITS(list(range(WIDTH))), _as_vector(builder, room))


@intrinsic
def load_whole(typing: Any, array: Any, index: Any) -> Any:
    """Read eight values that are known to lie inside the row."""
    return _on_memory(lambda builder, at, room: builder.load(at, align=8), _VECTOR, array, index)


@intrinsic
def store_whole(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Write eight values that are known to lie inside the row."""

    def build(builder: Any, at: Any, room: Any, lanes: Any) -> None:
        builder.store(lanes, at, align=8)

    return _on_memory(build, types.void, array, index, _VECTOR)


@intrinsic
def load(typing: Any, array: Any, index: Any, fill: Any) -> Any:
    """Read eight values, with `fill` past the end of the row."""

    def build(builder: Any, at: Any, room: Any, filler: Any) -> Any:
        slot = cgutils.alloca_once(builder, _DOUBLES)
        fits = builder.icmp_signed(">=", room, room.type(WIDTH))
        with builder.if_else(fits, likely=True) as (whole, ragged):
            with whole:
                builder.store(builder.load(at, align=8), slot)
            with ragged:
                arguments = at, _ALIGNMENT, _inside(builder, room), _as_vector(builder, filler)
                builder.store(
                    _call(builder, "llvm.masked.load.v8f64.p0", _DOUBLES, *arguments), slot
                )
        return builder.load(slot)

    return _on_memory(build, _VECTOR, array, index, types.float64)


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Write eight values, or as many as the row has room for."""

    def build(builder: Any, at: Any, room: Any, lanes: Any) -> None:
        fits = builder.icmp_signed(">=", room, room.type(WIDTH))
        with builder.if_else(fits, likely=True) as (whole, ragged):
            with whole:
                builder.store(lanes, at, align=8)
            with ragged:
                arguments = lanes, at, _ALIGNMENT, _inside(builder, room)
                _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), *arguments)

    return _on_memory(build, types.void, array, index, _VECTOR)


@intrinsic
def broadcast(typing: Any, value: Any) -> Any:
    """Put one float in every lane."""
    return _on_vectors(lambda builder, lanes: lanes, _VECTOR, value)


@intrinsic
def where_less(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Return `then if left < right else otherwise`, lane by lane."""

    def build(builder: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", left, right), then, otherwise)

    return _on_vectors(build, _VECTOR, left, right, then, otherwise)


@intrinsic
def any_less(typing: Any, left: Any, right: Any) -> Any:
    """Tell whether `left < right` in some lane."""

    def build(builder: Any, left: Any, right: Any) -> Any:
        flags = builder.bitcast(builder.fcmp_ordered("<", left, right), ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", flags, flags.type(0))

    return _on_vectors(build, types.boolean, left, right)


@intrinsic
def horizontal_sum(typing: Any, values: Any) -> Any:
    """Add the lanes up."""

    def build(builder: Any, lanes: Any) -> Any:
        for half in (4, 2, 1):
            partners = ir.VectorType(ir.IntType(32), WIDTH)([lane ^ half for lane in range(WIDTH)])
            lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, partners))
        return builder.extract_element(lanes, ir.IntType(32)(0))

    return _on_vectors(build, types.float64, values)


@intrinsic
def sqrt(typing: Any, values: Any) -> Any:
    """Take square roots."""
    return _on_vectors(
        lambda builder, lanes: _call(builder, "llvm.sqrt.v8f64", _DOUBLES, lanes), _VECTOR, values
    )


@intrinsic
def low_bits_as_exponent(typing: Any, values: Any) -> Any:
    """Return 2^(k - 1023), where k is the integer in the lowest bits of each lane."""

    def build(builder: Any, lanes: Any) -> Any:
        shifted = builder.shl(builder.bitcast(lanes, _BITS), _BITS([52] * WIDTH))
        return builder.bitcast(shifted, _DOUBLES)

    return _on_vectors(build, _VECTOR, values)


@intrinsic
def binary_exponent(typing: Any, values: Any) -> Any:
    """Return floor(log2 x) of positive normal floats."""

    def build(builder: Any, lanes: Any) -> Any:
        biased = builder.lshr(builder.bitcast(lanes, _BITS), _BITS([52] * WIDTH))
        # An integer in the lowest bits of 2^52 adds itself to it.
        raised = builder.bitcast(builder.or_(biased, _BITS([(1023 + 52) << 52] * WIDTH)), _DOUBLES)
        return builder.fsub(raised, _DOUBLES([2.0**52 + 1023] * WIDTH))

    return _on_vectors(build, _VECTOR, values)


@intrinsic
def significand(typing: Any, values: Any) -> Any:
    """Return x / 2^floor(log2 x) of positive normal floats."""

    def build(builder: Any, lanes: Any) -> Any:
        fraction = builder.and_(builder.bitcast(lanes, _BITS), _BITS([2**52 - 1] * WIDTH))
        return builder.bitcast(builder.or_(fraction, _BITS([1023 << 52] * WIDTH)), _DOUBLES)

    return _on_vectors(build, _VECTOR, values)
