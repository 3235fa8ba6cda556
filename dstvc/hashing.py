"""Numbers that look random, and that depend on coordinates or values alone."""

import numpy as np

from dstvc.arrays import Array, Matrix, Vector


def hashed(points: Matrix) -> Vector:
    """Return a number for each row, which looks random and which a float64 holds exactly."""
    result = np.zeros(len(points))
    for column in np.ascontiguousarray(points.T + 0.0, float).view(np.uint64):
        result = mixed(result.astype(np.uint64) ^ column)
    return result


def mixed(bits: Array) -> Array:
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for _ in range(3):
        bits ^= bits >> np.uint64(32)
        bits *= np.uint64(0xD6E8FEB86659FD93)
    return np.asarray(bits >> np.uint64(11), float)
