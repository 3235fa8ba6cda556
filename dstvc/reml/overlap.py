"""What log|H| loses because columns of different patches compete for the same observations.

The preconditioner's log|H| and diag(H⁻¹) leave that out. Probes measure it at one θ, and a smooth
function with the measured gradient carries it to nearby θ, so that Newton's steps have an objective
without noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from dstvc.arrays import Index, Vector


@dataclass(frozen=True)
class Overlap:
    """The loss is size · growth^power / power, where growth is Σ weights · filled / size.

    A column's `filled` is information / (information + knee), which rises from 0 to 1. The loss
    grows as the number of pairs of filled columns, until they use up the observations.
    """

    weights: Vector
    knee: Vector
    size: float
    power: float
    borrowed: bool = False  # from a model with other terms, which serves a rough search alone

    @classmethod
    def measured(cls, excess: Vector, edf: Vector, information: Vector) -> "Overlap":
        """Return the overlap where the preconditioner's `edf` is too large by `excess`."""
        knee = 1 + information
        filled = information / (information + knee)
        weights = excess / np.maximum(filled * (1 - filled), 1e-12)
        used = excess.sum() / max(edf @ (1 - edf), 1e-12)
        return cls(weights, knee, float(weights @ filled) + 1e-12, 2 - min(used, 1))

    def at(self, positions: Index) -> "Overlap":
        """Return it for the columns at these positions. One at −1 is new, and overlaps none."""
        weights, knee = np.append(self.weights, 0)[positions], np.append(self.knee, 1)[positions]
        return replace(self, weights=weights, knee=knee, borrowed=True)

    def growth(self, information: Vector) -> float:
        return float(self.weights @ self._filled(information) + 1e-12) / self.size

    def loss(self, information: Vector) -> float:
        return float(self.size * self.growth(information) ** self.power / self.power)

    def excess(self, information: Vector) -> Vector:
        """Return the loss's derivative in each column's log prior variance."""
        filled, factor = self._filled(information), self.growth(information) ** (self.power - 1)
        return np.asarray(factor * self.weights * filled * (1 - filled))

    def curvature(self, information: Vector) -> Vector:
        """Return c such that c c' is the part of the information that patches leave out."""
        return self.excess(information) / float(np.sqrt(2 * self.power * self.loss(information)))

    def holds(self, information: Vector) -> bool:
        """Return whether θ is still near enough to where the overlap was measured."""
        growth = self.growth(information)
        return 0.65 < growth < 1.5 or self.size * max(growth, 1) ** 2 < 0.5

    def is_fresh(self, information: Vector) -> bool:
        """Return whether the doubt about `power` moves the loss by too little to matter."""
        near = not self.borrowed and self.holds(information)
        return bool(near and self.size * np.log(self.growth(information)) ** 2 < 8)

    def _filled(self, information: Vector) -> Vector:
        return np.asarray(information / (information + self.knee))
