"""The spatial basis at a slab's sites, which every coefficient, stretch and map asks for again."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.bases.product import Bases
from dstvc.data.tile import SLAB_SITES
from dstvc.results.model import Model

_KEPT_NUMBERS = 2**24


@dataclass(frozen=True)
class Spots:
    bases: Bases
    points: Matrix

    @classmethod
    def of(cls, model: Model, points: Matrix) -> "Spots":
        """Return them, with all that the model has lately worked out at these points."""
        if len(points) > SLAB_SITES:
            return cls(model.design.bases, points)
        most = _KEPT_NUMBERS // (2 * SLAB_SITES * model.design.bases.shape[0])
        return model.kept(most, _spots, points.astype(float).tobytes(), points.shape)

    @cached_property
    def basis(self) -> Matrix:
        """Ê."""
        return self.bases.at_sites(self.points)

    @cached_property
    def near_knots(self) -> Matrix:
        return self.bases.near_knots(self.points)

    @cached_property
    def shortfall(self) -> tuple[Vector, Vector]:
        return self.bases.space.shortfall(self.points)


def _spots(model: Model, points: bytes, shape: tuple[int, ...]) -> Spots:
    return Spots(model.design.bases, np.frombuffer(points).reshape(shape))
