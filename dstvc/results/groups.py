"""The groups' fitted effects, and what they add to a prediction and to its variance."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.linalg.inverse import Inverse
from dstvc.model.groups import Effects


@dataclass(frozen=True)
class Groups:
    """Given the coefficients, the effects' errors have the covariance `scale` times the `inverse`.

    Each row of `directions` is an independent error of the model's columns, by which the effects
    fall by that column of `shifts`. The rows span all that moves the effects, or else are `drawn`
    at random. `errors` has the standard errors of the effects in the data's units, and `edf` each
    factor's effective number of parameters.
    """

    effects: Effects
    scale: float
    inverse: Inverse
    directions: Matrix
    shifts: Matrix
    drawn: bool
    errors: Vector
    edf: Vector

    def variance(
        self, codes: list[Index], x: Array, alone: Vector, along: Callable[[Vector], Array]
    ) -> Vector:
        """Return the variance of predictions, which without their effects is `alone`.

        `along` gives their change for a change in the model's columns.
        """
        rows, x = self.effects.matrix(codes, x), x.reshape(len(x), -1)
        before, after = np.zeros((2, len(alone)))
        for direction, shift in zip(self.directions, self.shifts.T, strict=True):
            change = along(direction).ravel()
            before += change**2
            after += (change - rows @ shift) ** 2
        # Rows that are drawn, or that hold a tail's draws, can overstate what they span.
        spanned = alone if self.drawn else np.minimum(before, alone)
        total = alone - spanned + after * (spanned + 1e-300) / (before + 1e-300)
        total += self.scale * self.inverse.forms(rows)
        for (factor, covariance, _), code in zip(self.effects.parts, codes, strict=True):
            own = x[list(factor.columns)] * (code == factor.shape[0])
            total += self.scale * np.einsum("in,in->n", covariance @ own, own)
        return np.asarray(total)
