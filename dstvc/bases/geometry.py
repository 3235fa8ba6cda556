"""Distances on an axis, and the kernels that turn them into similarities."""

from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from dstvc.arrays import Matrix

EARTH_RADIUS = 6371.0088  # km
KERNELS = ("exponential", "gaussian", "spherical")

# Points are rows: any coordinates if flat, (x, y, z) in km on the sphere, and a phase in [0, 1)
# on the circle.
Geometry = Literal["flat", "sphere", "circle"]


def distances(geometry: Geometry, a: Matrix, b: Matrix, stretch: float = 1.0) -> Matrix:
    """Return the distance from each row of `a` to each row of `b`, along the surface.

    With a `stretch`, a step to the north counts so many times, and the line is a straight one.
    """
    if stretch != 1:
        return np.asarray(cdist(stretched(a, stretch), stretched(b, stretch)))
    straight: Matrix = cdist(a, b)
    if geometry == "circle":
        np.minimum(straight, 1 - straight, out=straight)
    if geometry == "sphere":
        straight *= 0.5 / EARTH_RADIUS
        np.arcsin(np.minimum(straight, 1, out=straight), out=straight)
        straight *= 2 * EARTH_RADIUS
    return straight


def stretched(points: Matrix, stretch: float) -> Matrix:
    return np.column_stack([points[:, :-1], stretch * points[:, -1]])


def similarity(kernel: str, distance: Matrix, range_: float) -> Matrix:
    """Return the kernel at the distances, which it overwrites."""
    if kernel == "spherical":
        ratio = np.minimum(distance / range_, 1)
        return np.asarray(1 - ratio * (1.5 - 0.5 * ratio * ratio))
    distance *= -1 / range_
    if kernel == "gaussian":
        distance *= -distance
    # Subnormal numbers would slow every later matrix product a hundredfold.
    return np.asarray(np.exp(np.maximum(distance, -200, out=distance), out=distance))


def on_sphere(longitude: Matrix, latitude: Matrix) -> Matrix:
    """Return (x, y, z) in km, rounded so that all spellings of one place are one point."""
    east, north = np.radians(longitude % 360), np.radians(latitude)
    unit = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)
    return np.asarray(EARTH_RADIUS * unit.round(12) + 0.0)


def unrolled(geometry: Geometry, points: Matrix) -> Matrix:
    """Return coordinates in which straight distances rank neighbours as `distances` does."""
    if geometry != "circle":
        return points
    angle = 2 * np.pi * points
    return np.asarray(np.hstack([np.cos(angle), np.sin(angle)]) / (2 * np.pi))
