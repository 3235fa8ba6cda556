"""A family's own parameters, such as a dispersion, which take one step for each pass."""

import numpy as np

from dstvc.passes.reader import Reading

DRIFT = 0.02  # a step, in standard errors, too small to take


class Parameters:
    """`family` has those that the next pass is to use."""

    def __init__(self, first: Reading) -> None:
        self.family = first.request.families[0]

    def guess(self, now: Reading, guesses: int) -> None:
        """Take rough ones from the reading at the last of so many guesses.

        Too low a dispersion would let a fine interaction in to make up for it. The first guess
        starts from y itself, so its means are too high to show one.
        """
        if self.family.estimated and guesses >= 2:
            self.family = self.family.guessed(now.totals["parameters"])

    def step(self, now: Reading, edf: float | None) -> float:
        """Take a step, and return its length in standard errors.

        The reading's residuals are those of the last solution, if any, so its `edf` goes with them.
        """
        if not self.family.estimated:
            return 0.0
        if edf is None:
            return np.inf
        proposed, drift = now.request.families[0].stepped(now.totals["parameters"], edf)
        if drift > DRIFT:
            self.family = proposed
        return drift
