"""The fields within holes of any shape, taken one window of time after another.

Maps times one hat have a Gram matrix that knows just where the data end. Hats of several widths
together reach fields of any duration, as the levels of a multigrid method do.
"""

from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Array, Index, Matrix, as_single, single_in_units
from dstvc.linalg.dense import factor, inverted
from dstvc.linalg.windows import LACKING, Window
from dstvc.runtime.threads import each

_STALE = 3.0  # the factor by which the prior may move before the windows are factored again


@dataclass(frozen=True)
class Windowed:
    """The fields of some covariates in some windows, whose maps have them side by side."""

    covariates: list[int]
    windows: list[Window]
    _last: list["WindowRoot"] = field(default_factory=list, init=False, repr=False)

    @property
    def place(self) -> tuple[Index, Index]:
        """The covariate and the row of Γ, for each entry of a map."""
        count = len(self.covariates)
        rows = self.windows[0].maps.shape[1] // count
        return np.repeat(self.covariates, rows), np.tile(np.arange(rows), count)

    def root(self, precision: Matrix) -> "WindowRoot":
        """Return it for a prior with this precision for each entry of Γ, in usual information."""
        own = np.array([one.series for one in self.windows]) ** 2 @ precision.T
        if not self._last or np.abs(np.log(own / self._last[0].precision)).max() > np.log(_STALE):
            self._last[:] = [WindowRoot(self.windows, own)]
        return self._last[0]


class WindowRoot:
    """C for each window: C C' is the covariance of its maps, as far as a hole has raised that.

    With L L' for their precision and B for their variance without a hole, C is L⁻ᵀ − B L.
    """

    def __init__(self, windows: list[Window], precision: Matrix) -> None:
        self.precision = precision
        self._series = as_single(np.array([one.series for one in windows]))
        self._ends = np.cumsum([len(one.leaks) for one in windows])
        self.shape = (int(self._ends[-1]),)

        def transposed(k: int) -> Matrix:
            _, maps, leaks, _ = windows[k]
            prior, ones = _prior(windows[k], precision[k]), np.ones(len(leaks))
            lower, full = factor(prior, ones, leaks), inverted(factor(prior, ones))
            return as_single(as_single(inverted(lower) - (full @ lower).T @ full) @ maps)

        self._roots = each(transposed, range(len(windows)))

    def times(self, gammas: Array) -> Array:
        """Return C C' times a batch of Γ. Each window's C serves twice while it is in the cache."""
        gammas, size = single_in_units(gammas)
        maps = np.tensordot(self._series, gammas, (1, 2))
        for own, root in zip(maps, self._roots, strict=True):
            np.matmul(own @ root.T, root, out=own)
        return self._fields(maps, size)

    def colour(self, parts: Array) -> Array:
        """Return C times a batch, which has the windows side by side."""
        parts, size = single_in_units(parts)
        split = zip(np.hsplit(parts, self._ends[:-1]), self._roots, strict=True)
        return self._fields(np.array([one @ root for one, root in split]), size)

    def _fields(self, maps: Array, size: float) -> Array:
        """Return a batch of Γ from window × batch × row, in multiples of `size`."""
        fields = maps.reshape(len(maps), -1).T @ self._series
        return np.asarray(np.multiply(fields, size, dtype=float)).reshape(*maps.shape[1:], -1)


def depth_of(window: Window, precision: Matrix) -> float:
    """Return by how many times the hole raises a field's variance at most, under such a prior.

    Steps go with the root of that times the peak, and windows leave a depth of 1 / `LACKING`. So
    beside a peak it is the depth of a plain hole at which they would save as many steps.
    """
    prior, leaks = _prior(window, precision @ window.series**2), window.leaks
    root = inverted(factor(prior, np.ones(len(leaks)), leaks)) * np.sqrt(1 - leaks)
    steps, left = np.sqrt([1 + np.linalg.eigvalsh(root @ root.T)[-1], 1 / LACKING])
    return float((left + np.sqrt(window.peak) * max(steps - left, 0)) ** 2)


def _prior(window: Window, precision: Array) -> Matrix:
    rooted = window.maps * np.sqrt(precision)
    return np.asarray(rooted @ rooted.T)
