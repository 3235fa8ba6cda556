"""Two ways to estimate a family's scale and shape, at one step for each pass."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dstvc.arrays import Vector
from dstvc.families.base import Family, Outline

_PERFECT = 1e-12  # of the first dispersion: what is left of a perfect fit is rounding error
_ENOUGH = 1e5  # cells, past which a parameter is not worth more passes
_STEP = 1e-3
_STENCIL = _STEP * np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]])
_MOST_RISE, _MOST_FALL = 10.0, 1e4  # factors by which one step may change the dispersion


@dataclass(frozen=True)
class Scaled(Family):
    """A family whose dispersion is Pearson's χ² over its degrees of freedom.

    Standard errors then hold whatever the shape of y. `heaviest` bounds the typical weight.
    """

    heaviest: float = np.inf

    linear = False
    estimated = True

    def started(self, outline: Outline) -> Self:
        unit = float(self.variance(np.array(outline.mean)))
        return self._starting(outline, outline.variance / unit)

    def sums(self, y: Vector, eta: Vector, weight: Vector) -> Vector:
        information, residual = self.working(y, self.link.mean(eta), weight)
        return np.array([len(y), information @ residual**2])

    def stepped(self, sums: Vector, edf: float) -> tuple[Self, float]:
        count, pearson = sums[:2]
        factor = max(pearson / max(count - edf, 1.0), self.typical_weight / self.heaviest)
        drift = abs(np.log(factor)) * np.sqrt(min(count, _ENOUGH) / 2)
        return replace(self, dispersion=float(self.dispersion * factor)), float(drift)

    def _starting(self, outline: Outline, dispersion: float) -> Self:
        first = replace(super().started(outline), dispersion=outline.weight * dispersion or 1.0)
        return replace(first, heaviest=first.typical_weight / _PERFECT)


class Shaped(Scaled):
    """A family whose dispersion and shape maximise the restricted likelihood.

    A pass sums l at a stencil of parameters, for Newton's step. Its coordinates are the log of a
    typical cell's working variance and 1 / shape, which are nearly orthogonal and have no units.
    """

    shapes: ClassVar[tuple[float, float]]  # the least and the most
    shape_name: ClassVar[str]

    @property
    def parameters(self) -> dict[str, float]:
        return {"dispersion": self.dispersion, self.shape_name: self.shape}

    def sums(self, y: Vector, eta: Vector, weight: Vector) -> Vector:
        """Return the count, and then l and the sum of the working weights at each point."""
        mean, found = self.link.mean(eta), [float(len(y))]
        for one in (self._moved(*step) for step in _STENCIL):
            loglik = one.saturated(y, weight) - one.deviance(y, eta, weight) / (2 * one.scale)
            found += [loglik.sum(), one.working(y, mean, weight)[0].sum()]
        return np.array(found)

    def stepped(self, sums: Vector, edf: float) -> tuple[Self, float]:
        # −½ log|H| moves as if all working weights changed by one factor.
        count, at = sums[0], sums[1::2] - 0.5 * min(edf, sums[0] - 1) * np.log(sums[2::2])
        at = at - at[0]
        slope = (at[[1, 3]] - at[[2, 4]]) / (2 * _STEP)
        own = -(at[[1, 3]] + at[[2, 4]]) / _STEP**2
        cross, own[0] = (at[1] + at[3] - at[5]) / _STEP**2, max(own[0], 1e-9 * count)

        # The shape waits for a scale that is far off, at which l says little of it.
        near = abs(slope[0]) < own[0]
        pull, curvature = slope[1] - cross * slope[0] / own[0], own[1] - cross**2 / own[0]
        low, high = 1 / self.shapes[1], 1 / self.shapes[0]
        stride = (high - low) / 4
        turn = near * pull / max(curvature, abs(pull) / stride, 1e-300)
        turn = np.clip(1 / self.shape + turn, low, high) - 1 / self.shape
        # Newton's step is exact in the form −a s − b exp(−s), which l has if y is normal.
        fall = np.clip(1 - (slope[0] - cross * turn) / own[0], 1 / _MOST_RISE, _MOST_FALL)
        rise = max(-np.log(fall), np.log(self.typical_weight / self.heaviest))
        length = max(own[0], count / 20) * rise**2 + max(curvature, 0) * turn**2
        return self._moved(rise, turn), float(np.sqrt(length * min(_ENOUGH / count, 1)))

    def _moved(self, rise: float, turn: float) -> Self:
        turned = replace(self, shape=float(1 / (1 / self.shape + turn)))
        factor = np.exp(rise) * turned.typical_weight / self.typical_weight
        return replace(turned, dispersion=float(self.dispersion * factor))
