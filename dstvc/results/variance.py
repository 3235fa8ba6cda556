"""The posterior variance of a linear combination at each cell of a frame."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dstvc.arrays import Array, Matrix
from dstvc.bases.frame import Frame
from dstvc.results.head import Head
from dstvc.results.model import Loadings, Model, Pattern
from dstvc.results.stretch import Stretch
from dstvc.results.tail import Spread, Tail, unit_of


class Variance:
    """For loadings on the given fixed effects and varying covariates, as in a `Pattern`."""

    def __init__(
        self,
        model: Model,
        fixed: Sequence[int],
        varying: Sequence[int],
        numbers: tuple[float, ...] | None = None,
        spatial: bool = False,
    ) -> None:
        pattern = Pattern(tuple(fixed), tuple(varying), numbers, spatial)
        layout, posterior = model.design.layout, model.posterior
        self._head = Head(model, pattern)
        self._tail = Tail(model, pattern) if unit_of(model) else None
        doubt = np.zeros(layout.size)
        doubt[posterior.doubtful] = posterior.doubtful_sd**2
        gamma = layout.gamma(doubt)
        self._doubt = {p: gamma[p] for p in pattern.varying if gamma[p].any()}

    @classmethod
    def of(cls, model: Model, loadings: Loadings) -> "Variance":
        return model.kept(8, cls, *loadings.pattern)

    def at(self, frame: Frame, loadings: Loadings) -> Array:
        squared = Frame(frame.sites**2, frame.times**2, frame.cells)

        def spread(variances: Matrix) -> Array:
            return np.asarray(squared.field(variances[None])[0])

        total: Array = np.maximum(self._head.at(frame, loadings), 0)
        total = total + self._in_doubt(spread, loadings)
        return total if self._tail is None else total + self._tail.at(frame, spread, loadings)

    def on_grid(self, sites: Matrix, stretch: Stretch, loadings: Loadings) -> Array:
        """Return it at all sites × the stretch's times, for loadings that are `timeless`."""
        total: Array = np.maximum(self._head.on_grid(sites, stretch, loadings), 0)
        if self._doubt:
            total += self._in_doubt(partial(stretch.spread_variances, sites), loadings)
        if self._tail is not None:
            total += self._tail.on_grid(sites, stretch, loadings)
        return total

    def _in_doubt(self, spread: Spread, loadings: Loadings) -> Array | float:
        return sum(
            np.square(loadings.varying[p]) * spread(doubt) for p, doubt in self._doubt.items()
        )


def parts_of_error(model: Model, loadings: Loadings) -> list[tuple[Model, Loadings]]:
    """Return the independent parts of a prediction's error, which takes φ for the slopes alone."""
    (working, excess), design = model.split, model.design
    if excess is None:
        return [(working, loadings)]
    # A slope's error counts as far as its covariate lies from what the intercept can follow.
    apart = {p: design.mixing[p, p] * loadings.fixed[design.varying[p]] for p in model.varies if p}
    return [(working, loadings), (excess, Loadings(loadings.fixed, apart))]
