"""Names for the array types, which say what shape a function expects."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Vector: TypeAlias = NDArray[Any]
Matrix: TypeAlias = NDArray[Any]
Index: TypeAlias = NDArray[Any]
Mask: TypeAlias = NDArray[Any]


def as_single(values: Array) -> Array:
    """Return float32 values without the tiny ones, whose products would be subnormal and slow."""
    values = np.array(values, np.float32)
    values[np.abs(values) < 1e-15] = 0
    return values


def single_in_units(stack: Array) -> tuple[Array, float]:
    """Return a stack in float32, as multiples of its largest value, and that unit."""
    unit = float(max(stack.max(), -stack.min())) or 1.0
    return np.array([as_single(one / unit) for one in stack]), unit


def as_run(positions: Index) -> Index | slice:
    """Return consecutive positions as a slice, which copies nothing."""
    spans = positions.size and positions[-1] - positions[0] == positions.size - 1
    if spans and (positions[1:] > positions[:-1]).all():
        return slice(positions[0], positions[-1] + 1)
    return positions
