"""Listed cells in the order of time, cut into periods over which F̂ has a low rank.

Where sites are seen about once, a product then takes a few maps to each site, and not one for each
slot.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from dstvc.arrays import Array, Index, Matrix, as_single
from dstvc.bases.frame import Frame
from dstvc.plan import plan

_MOST_NUMBERS = 2**25  # in Ê at the cells
_LEAST_RANK = 6  # twice that of a constant and the two knots around a time


@dataclass(frozen=True)
class Period:
    """A mesh of its own, with a site for each cell. Its `times` are a run of the whole mesh's.

    `exact` is F̂ there in float64.
    """

    frame: Frame
    weights: Array
    times: slice
    exact: Matrix
    _known: dict[tuple[bytes, ...], tuple[list[Matrix], Matrix]] = field(
        default_factory=dict, init=False
    )

    def local(self, slots: list[Index]) -> tuple[list[Matrix], Matrix]:
        """Return each U', where a set of F̂'s slots is U V', and all V' as one block diagonal."""
        if (key := tuple(one.tobytes() for one in slots)) not in self._known:
            typed = as_single if self.weights.dtype == np.float32 else np.ascontiguousarray
            found = [spanned(self.exact[:, one]) for one in slots]
            turn = block_diag(np.empty((0, 0)), *(back.T for _, back in found))
            self._known[key] = [typed(short.T) for short, _ in found], typed(turn)
        return self._known[key]

    def single(self, unit: float) -> "Period":
        return replace(self, frame=self.frame.single, weights=as_single(self.weights / unit))


def periods_of(frame: Frame, weights: Array) -> list[Period] | None:
    """Return None unless they halve the cost of a product."""
    (sites, rows), slots, length = frame.sites.shape, frame.times.shape[1], plan().period_cells
    if frame.cells is None:
        return None
    site, time = frame.cells
    if (
        len(site) * rows > _MOST_NUMBERS
        or len(site) < 4 * length
        or len(site) * _LEAST_RANK > sites * slots
    ):
        return None
    runs = np.array_split(np.argsort(time, kind="stable"), len(site) // length)
    spans = [slice(time[run[0]], time[run[-1]] + 1) for run in runs]
    ranks = [spanned(frame.times[span])[1].shape[1] for span in spans]
    if 2 * (length + slots) * sum(ranks) > sites * slots:
        return None

    def period(run: Index, span: slice) -> Period:
        cells, times = (np.arange(len(run)), time[run] - span.start), frame.times[span]
        at_cells = np.asfortranarray(frame.sites[site[run]])  # `Frame.by_vector` is then no copy
        return Period(Frame(at_cells, times, cells), weights[:, run], span, times)

    return [period(run, span) for run, span in zip(runs, spans, strict=True)]


def spanned(times: Matrix) -> tuple[Matrix, Matrix]:
    """Return (U, V) with F̂ = U V' to eleven digits, so that products agree with the blocks."""
    _, values, vectors = np.linalg.svd(times, full_matrices=False)
    vectors = vectors[values >= 1e-11 * values[0]].T
    return times @ vectors, vectors
