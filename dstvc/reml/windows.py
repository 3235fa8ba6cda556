"""The fields within holes of any shape, taken one window of time after another.

Maps times one hat have a Gram matrix that knows just where the data end. Hats of several widths
together reach fields of any duration, as the levels of a multigrid method do.
"""

from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Array, Matrix, as_single, single_in_units
from dstvc.linalg.dense import factor, inverted
from dstvc.linalg.windows import Window
from dstvc.runtime.threads import each

_STALE = 3.0  # the factor by which the prior may move before the windows are factored again


@dataclass(frozen=True)
class Windowed:
    """One covariate's fields in some windows."""

    covariate: int
    windows: list[Window]
    _last: list["WindowRoot"] = field(default_factory=list, init=False, repr=False)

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
        self.precision, self._series = precision, np.array([one.series for one in windows])
        self._ends = np.cumsum([len(one.leaks) for one in windows])
        self.shape = (int(self._ends[-1]),)

        def transposed(k: int) -> Matrix:
            _, maps, leaks = windows[k]
            prior, ones = _prior(windows[k], precision[k]), np.ones(len(leaks))
            lower, full = factor(prior, ones, leaks), inverted(factor(prior, ones))
            return as_single(as_single(inverted(lower) - (full @ lower).T @ full) @ maps)

        self._roots = each(transposed, range(len(windows)))

    def whiten(self, gammas: Array) -> Array:
        """Return C' times a batch of Γ, with the windows side by side."""
        maps, size = single_in_units((self._series @ gammas.swapaxes(1, 2)).swapaxes(0, 1))
        parts = [one @ root.T for one, root in zip(maps, self._roots, strict=True)]
        return np.asarray(size * np.hstack(parts, dtype=float))

    def colour(self, parts: Array) -> Array:
        parts, size = single_in_units(parts)
        split = np.hsplit(parts, self._ends[:-1])
        maps = [one @ root for one, root in zip(split, self._roots, strict=True)]
        return np.asarray(np.stack(maps, axis=1).swapaxes(1, 2) @ (size * self._series))


def depth_of(window: Window, precision: Matrix) -> float:
    """Return by how many times the hole raises a field's variance at most, under such a prior."""
    prior, leaks = _prior(window, precision @ window.series**2), window.leaks
    root = inverted(factor(prior, np.ones(len(leaks)), leaks)) * np.sqrt(1 - leaks)
    return 1 + float(np.linalg.eigvalsh(root @ root.T)[-1])


def _prior(window: Window, precision: Array) -> Matrix:
    rooted = window.maps * np.sqrt(precision)
    return np.asarray(rooted @ rooted.T)
