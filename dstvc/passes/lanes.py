"""Sixteen numbers as one value for Numba, which the processor's vector registers hold.

Numba vectorises a loop only if it can tell that its arrays do not overlap, which rules out a loop
that adds to many sums at once. Code on `Lanes` is vector code as written. They have + − ×, also
with a number on the left. Numba's cache watches `kernel.py` alone: delete it after a change here.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

LANES = 16

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"Lanes{LANES}")


_lanes = Lanes()
register_model(Lanes)(partial(models.PrimitiveModel, be_type=_VECTOR))

# A definition takes Numba's types, and returns a signature with the code's generator.
_defined: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic


def _pointer(context: Any, builder: Any, kind: Any, array: Any, row: Any, column: Any) -> Any:
    array = context.make_array(kind)(context, builder, array)
    before = builder.mul(row, builder.extract_value(array.shape, kind.ndim - 1))
    first = builder.gep(array.data, [builder.add(before, column)])
    return builder.bitcast(first, _VECTOR.as_pointer())


@_defined
def load(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Return the lanes that begin at a place in a C-contiguous float64 array, unchecked."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=8)

    return _lanes(array, types.intp, types.intp), generate


@_defined
def store(_: Any, array: Any, row: Any, column: Any, value: Any) -> Any:
    """Write lanes where `load` reads them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _pointer(context, builder, array, *arguments[:3]), align=8)

    return types.void(array, types.intp, types.intp, value), generate


@_defined
def add(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Add lanes to the start of a row."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place = _pointer(context, builder, array, arguments[0], arguments[1], arguments[1].type(0))
        total = builder.fadd(builder.load(place, align=8), arguments[2], flags=["contract"])
        builder.store(total, place, align=8)

    return types.void(array, types.intp, value), generate


@_defined
def gather(_: Any, flat: Any, places: Any, first: Any, shift: Any) -> Any:
    """Return flat[places[first + lane] + shift] in each lane, from float32 or float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source, index = (
            builder.gep(context.make_array(kind)(context, builder, array).data, [start])
            for kind, array, start in zip(signature.args, arguments, arguments[:1:-1], strict=False)
        )
        found = ir.VectorType(context.get_value_type(flat.dtype), LANES)(None)
        for lane in map(ir.IntType(32), range(LANES)):
            place = builder.gep(source, [builder.load(builder.gep(index, [lane]))])
            found = builder.insert_element(found, builder.load(place), lane)
        return found if flat.dtype == types.float64 else builder.fpext(found, _VECTOR)

    return _lanes(flat, places, types.intp, types.intp), generate


@_defined
def prefetch(_: Any, flat: Any, place: Any) -> Any:
    """Ask for a place to be brought into the cache. One outside the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        given = [address, *map(ir.IntType(32), (0, 3, 1))]  # to read, to keep, and data
        kind = ir.FunctionType(ir.VoidType(), [one.type for one in given])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), given)

    return types.void(flat, types.intp), generate


@_defined
def every(_: Any, number: Any) -> Any:
    """Return a number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))

    return _lanes(types.float64), generate


@_defined
def where_above(_: Any, left: Any, right: Any, value: Any, otherwise: Any) -> Any:
    """Return the value where left > right, which NaN never is."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return _lanes(left, right, value, otherwise), generate


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @_defined
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return _lanes(left, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        if right != _lanes:
            return None
        if left == _lanes:
            return lambda left, right: apply(left, right)
        return lambda left, right: apply(every(left), right)

    overload(operation)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
