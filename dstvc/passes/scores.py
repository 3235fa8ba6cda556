"""Products with [X Z] over a tile. Z is never formed: all comes from products on the margins."""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.model.design import Design
from dstvc.passes.covariates import Covariates


@dataclass(frozen=True)
class Scores:
    """X'v, and Z'v as a stack of Γ for X's varying columns."""

    fixed: Vector
    varying: Array

    def __add__(self, other: "Scores") -> "Scores":
        return Scores(self.fixed + other.fixed, self.varying + other.varying)

    def vector(self, design: Design) -> Vector:
        """Return [X Z]'v."""
        return np.concatenate([self.fixed, np.tensordot(design.mixing, self.varying, 1).ravel()])


class ScoreTally:
    """Evaluates some `coefficients` at a tile's slabs, and sums the scores of what comes of that.

    Both work on the knots in space, and within a stretch on the narrow form of the time bases.
    """

    def __init__(self, design: Design, coefficients: Vector | None) -> None:
        self._design, self._coefficients = design, coefficients
        self._from_knots = design.bases.from_knots()
        shape = len(design.varying), len(self._from_knots), design.bases.shape[1]
        self.fixed = np.zeros(design.layout.fixed)
        self.varying, self.gamma = np.zeros(shape), np.zeros(shape)
        if coefficients is not None:
            self.gamma = self._from_knots @ design.centred_gamma(coefficients)
        self._back: Matrix | None = None

    def begin(self, back: Matrix) -> None:
        """Begin a stretch in which F̂ is the frames' times by `back`'."""
        self._end()
        self._back, self._score = back, np.zeros((*self.varying.shape[:2], back.shape[1]))
        self._gamma = None if self._coefficients is None else self.gamma @ back

    def fitted(self, frame: Frame, x: Covariates) -> Array | None:
        if self._gamma is None or self._coefficients is None:
            return None
        eta: Array = np.einsum("p...,p...->...", frame.field(self._gamma), x.varying)
        if self._design.constant.size:
            eta += x.constant_part(self._coefficients)
        return eta

    def add(self, frame: Frame, x: Covariates, values: Array, for_z: Array | None) -> None:
        self.fixed += x.score(values)
        if for_z is not None:
            self._score += frame.project(x.varying * for_z)

    def sums(self) -> Scores:
        self._end()
        return Scores(self._design.restored(self.fixed), self._from_knots.T @ self.varying)

    def _end(self) -> None:
        if self._back is not None:
            self.varying += self._score @ self._back.T
        self._back = None
