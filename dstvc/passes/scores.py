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
        self.from_knots = design.bases.from_knots
        self.fixed, self._varying = np.zeros(design.layout.fixed), np.zeros(design.layout.shape)
        self._whole = None if coefficients is None else design.centred_gamma(coefficients)
        self._back: Matrix | None = None

    def on_knots(self, back: Matrix) -> Array:
        """Return Γ as covariate × knot × column of `back`."""
        if self._whole is None:
            return np.zeros((len(self._varying), len(self.from_knots), back.shape[1]))
        return np.asarray(self.from_knots @ (self._whole @ back))

    def add_on_knots(self, score: Array, back: Matrix) -> None:
        """Add a score in the form of `on_knots`."""
        self._varying += self.from_knots.T @ score @ back.T

    def begin(self, back: Matrix) -> None:
        """Begin a stretch in which F̂ is the frames' times by `back`'."""
        self._end()
        self._back, self._gamma = back, self.on_knots(back)
        self._score = np.zeros(self._gamma.shape)

    def fitted(self, frame: Frame, x: Covariates) -> Array | None:
        if self._coefficients is None:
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
        return Scores(self._design.restored(self.fixed), self._varying)

    def _end(self) -> None:
        if self._back is not None:
            self.add_on_knots(self._score, self._back)
        self._back = None
