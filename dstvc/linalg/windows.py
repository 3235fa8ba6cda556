"""Windows of time, each a hat over a few knots of an axis, in which some sites lack their data."""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.bases.moran import Basis
from dstvc.bases.product import Bases
from dstvc.linalg.moments import signed_square
from dstvc.runtime.threads import each

_WIDER = 4  # from one level of windows to the next
_LACKING = 0.1  # of a site's information in its best window, below which it lies in a hole
_MOST_NUMBERS = 2**24  # in the Gram matrices of one axis


@dataclass(frozen=True)
class Windows:
    """Those that meet a hole, as unit vectors over the slots, with the Gram matrices of their maps.

    Those are in units of a column's usual information. `full` is their diagonal without any hole.
    """

    series: Matrix
    grams: Array
    full: Vector

    @classmethod
    def of(cls, bases: Bases, axis: int, frame: Frame, weights: Matrix) -> "Windows | None":
        """Return None if there are none, or too many. The axis must be one that `is_local`."""
        hats, slots = _hats(bases.time[axis]), np.r_[0, bases.slots(axis)]
        series = np.zeros((len(hats), bases.shape[1]))
        series[:, slots] = hats / np.linalg.norm(hats, axis=1, keepdims=True)
        by_site = (weights @ np.square(frame.times @ series.T)).T / weights.sum()
        met = np.flatnonzero((by_site < _LACKING * by_site.max(axis=0)).any(axis=1))
        if not 0 < len(met) * bases.shape[0] ** 2 <= _MOST_NUMBERS:
            return None

        def of_maps(own: Vector) -> Matrix:
            seen = own > 0
            return signed_square(frame.sites[seen].T, own[seen])

        full = (by_site @ frame.sites**2).max(axis=0)
        return cls(series[met], np.array(each(of_maps, by_site[met])), full)


def is_local(basis: Basis, slots: Index) -> bool:
    """Return whether so many of an axis's vectors can draw a hat at each of its knots."""
    return basis.kernel == "exponential" and len(slots) + 1 == len(basis.knots)


def _hats(basis: Basis) -> Matrix:
    """Return hats of all widths, as sums of the constant and the basis's vectors."""
    count, hats, width = len(basis.knots), [], 1
    while 2 * width <= count:
        middles, step = np.linspace(0, count - 1, round((count - 1) / width) + 1, retstep=True)
        hats.append(np.maximum(1 - np.abs(np.arange(count) - middles[:, None]) / step, 0))
        width *= _WIDER
    at_knots = np.column_stack([np.ones(count), basis.at(basis.knots)])
    return np.asarray(np.linalg.solve(at_knots, np.vstack(hats).T).T)
