"""The fields within holes of any shape, taken one window of time after another.

A window is a hat over a few knots of a time axis. Maps times that hat have a Gram matrix of their
own, which knows just where the data end. Windows of several widths together reach fields of any
duration, as the levels of a multigrid method do.
"""

from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector, as_single
from dstvc.bases.moran import Basis
from dstvc.linalg.dense import factor, inverted
from dstvc.linalg.gram import Gram
from dstvc.linalg.moments import signed_square
from dstvc.runtime.threads import each

_WIDER = 4  # from one level of windows to the next
_LACKING = 0.1  # of a site's information in its best window, below which it lies in a hole
_STALE = 3.0  # the factor by which the prior may move before the windows are factored again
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
    def of(cls, gram: Gram, axis: int) -> "Windows | None":
        """Return None if there are none, or too many. The axis must have a vector for each knot."""
        bases, frame = gram.layout.bases, gram.margins[0].frame
        weights, slots = gram.margins[0].weights[0], np.r_[0, bases.slots(axis)]
        hats = _hats(bases.time[axis])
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


@dataclass(frozen=True)
class Windowed:
    """One covariate's fields in some windows."""

    covariate: int
    windows: Windows
    _last: list["WindowRoot"] = field(default_factory=list, init=False, repr=False)

    def root(self, precision: Matrix) -> "WindowRoot":
        """Return it for a prior with this precision for each entry of Γ, in the Grams' units."""
        own = self.windows.series**2 @ precision.T
        if not self._last or np.abs(np.log(own / self._last[0].precision)).max() > np.log(_STALE):
            self._last[:] = [WindowRoot(self.windows, own)]
        return self._last[0]


class WindowRoot:
    """C for each window: C C' is the covariance of its maps, as far as a hole has raised that.

    With L L' for their precision and B for their variance without a hole, C is L⁻ᵀ − B L.
    """

    def __init__(self, windows: Windows, precision: Matrix) -> None:
        self.precision, self._series, self.shape = precision, windows.series, precision.shape

        def root(k: int) -> Matrix:
            lower = factor(windows.grams[k], np.ones(len(windows.full)), precision[k])
            return as_single(inverted(lower).T - lower / (windows.full + precision[k])[:, None])

        self._roots = np.array(each(root, range(len(precision))))

    def whiten(self, gammas: Array) -> Array:
        """Return C' times a batch of Γ, as batch × window × map."""
        return _times(self._series @ gammas.swapaxes(1, 2), self._roots)

    def colour(self, parts: Array) -> Array:
        return np.asarray(_times(parts, self._roots.swapaxes(1, 2)).swapaxes(1, 2) @ self._series)


def is_local(basis: Basis, slots: Index) -> bool:
    """Return whether so many of an axis's vectors can draw a hat at each of its knots."""
    return basis.kernel == "exponential" and len(slots) + 1 == len(basis.knots)


def _times(values: Array, matrices: Array) -> Array:
    """Return each window's rows times its float32 matrix."""
    size = np.abs(values).max() or 1.0
    found = as_single(values.swapaxes(0, 1) / size) @ matrices
    return np.asarray(np.multiply(found.swapaxes(0, 1), size, dtype=float))


def _hats(basis: Basis) -> Matrix:
    """Return hats of all widths, as sums of the constant and the basis's vectors."""
    count, hats, width = len(basis.knots), [], 1
    while 2 * width <= count:
        middles, step = np.linspace(0, count - 1, round((count - 1) / width) + 1, retstep=True)
        hats.append(np.maximum(1 - np.abs(np.arange(count) - middles[:, None]) / step, 0))
        width *= _WIDER
    at_knots = np.column_stack([np.ones(count), basis.at(basis.knots)])
    return np.asarray(np.linalg.solve(at_knots, np.vstack(hats).T).T)
