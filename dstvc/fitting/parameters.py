"""A family's own parameters, such as a dispersion, which take one step for each pass."""

from dataclasses import replace

import numpy as np

from dstvc.passes.quadratic import Quadratic
from dstvc.thresholds import MOST_BLUR

DRIFT = 0.02  # a step, in standard errors, too small to take


class Parameters:
    """`family` has those that the next pass is to use."""

    def __init__(self, first: Quadratic) -> None:
        self.family = first.request.families[0]

    def guess(self, now: Quadratic, guesses: int) -> None:
        """Take rough parameters from the pass that followed so many guesses.

        Too low a dispersion would let a fine interaction in to make up for it. The first guess
        starts from y itself, so its means are too high to show one.
        """
        if self.family.estimated and guesses >= 2:
            self.family = self.family.guessed(now.totals["parameters"])

    def step(self, now: Quadratic, edf: float | None) -> float:
        """Take a step, and return its length in standard errors.

        The residuals are those of the last solution, if any, so its `edf` goes with them.
        """
        if self.family.blurs and now.lean is not None:
            return self._blur(now)
        if not self.family.estimated:
            return 0.0
        if edf is None:
            return np.inf
        proposed, drift = now.request.families[0].stepped(now.totals["parameters"], edf)
        if drift > DRIFT:
            self.family = proposed
        return drift

    def _blur(self, now: Quadratic) -> float:
        """Take the variance that the groups' effects leave in a typical cell's η.

        At their modes alone, labels with few answers would understate the sd and the slopes.
        """
        effects, weight = now.request.effects, now.bare.problem.gram.fixed[0, 0]
        assert effects is not None
        assert now.lean is not None
        edf = len(effects.values) - sum(
            np.trace(np.linalg.solve(covariance, now.lean.inverse.total(start, *factor.shape)))
            for (factor, covariance, _), start in zip(effects.parts, effects.starts, strict=False)
        )
        blur = float(np.clip(edf / weight, 0, MOST_BLUR))
        # It moves a typical η by a quarter as much, and their mean has the variance 1 / weight.
        drift = abs(blur - now.request.families[0].blur) * np.sqrt(weight) / 4
        if drift > DRIFT:
            self.family = replace(self.family, blur=blur)
        return float(drift)
