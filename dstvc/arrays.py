"""Names for the array types, which say what shape a function expects."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Vector: TypeAlias = NDArray[Any]
Matrix: TypeAlias = NDArray[Any]
Index: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]

_PIECE = 2**16


def as_single(values: Array) -> Array:
    """Return float32 values without the tiny ones, whose products would be subnormal and slow."""
    return flushed(np.array(values, np.float32))


def magnitude(values: Array) -> float:
    """Return the largest magnitude, or 1 if there is none: a unit that keeps float32 in range."""
    return float(max(values.max(initial=0), -values.min(initial=0))) or 1.0


def single_in_units(values: Array) -> tuple[Array, float]:
    """Return the values in float32, as multiples of the largest, and that unit."""
    unit, single = magnitude(values), np.empty(values.shape, np.float32)
    np.divide(values, unit, out=single, casting="same_kind")
    return flushed(single), unit


def flushed(single: Array) -> Array:
    """Return the contiguous values with zeros for tiny ones. Pieces need no large temporaries."""
    flat = single.ravel("K")
    for start in range(0, len(flat), _PIECE):
        piece = flat[start : start + _PIECE]
        piece[np.abs(piece) < 1e-15] = 0
    return single


def as_run(positions: Index) -> Index | slice:
    """Return consecutive positions as a slice, which copies nothing."""
    spans = positions.size and positions[-1] - positions[0] == positions.size - 1
    if spans and (positions[1:] > positions[:-1]).all():
        return slice(positions[0], positions[-1] + 1)
    return positions
