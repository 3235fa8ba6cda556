"""What the stages of a fit come to."""

from dataclasses import dataclass, replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.model.layout import Term
from dstvc.model.noise import Sites
from dstvc.noise.calibrate import Calibrator
from dstvc.passes.quadratic import Quadratic
from dstvc.passes.request import Request
from dstvc.passes.sites import SiteSums
from dstvc.reml.solution import Solution
from dstvc.select.selected import Selected


@dataclass(frozen=True)
class Outcome:
    """A fitted model, with the quadratic that it was solved on.

    If there is an `intercept`, it was fitted apart, given the slopes of `selected`.
    `variation` is the working response's sum of squares about its mean. Where there are `sites`,
    `sums` are theirs at the solution. `filter` is the correlation of an AR(1) filter.
    `coarse` says that the Gram matrix is approximate.
    """

    selected: Selected
    now: Quadratic
    converged: bool
    variation: float
    coarse: bool
    calibrator: Calibrator | None = None
    intercept: Selected | None = None
    sites: Sites | None = None
    sums: SiteSums | None = None
    filter: float = 0.0

    @property
    def mean(self) -> Vector:
        if self.intercept is None:
            return self.selected.solution.mean
        return np.asarray(self.selected.slopes + self.intercept.solution.mean)

    @property
    def solutions(self) -> list[Solution]:
        """That of the slopes, and then that of the `intercept` if there is one."""
        return [part.solution for part in (self.selected, self.intercept) if part is not None]

    @property
    def terms(self) -> set[Term]:
        return {term for solution in self.solutions for term in solution.terms}

    @property
    def request(self) -> Request:
        """That of a pass at the fitted coefficients."""
        return replace(self.now.request_at(self.mean), sites=self.sites)

    def residuals(self) -> Vector:
        """Return the sample's, standardised."""
        assert self.calibrator is not None
        return self.calibrator.cells.standardised(self.request)
