"""The fields within holes of any shape, taken one window of time after another.

Maps times one hat have a Gram matrix that knows just where the data end. Hats of several widths
together reach fields of any duration, as the levels of a multigrid method do.
"""

from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Array, Matrix, as_single
from dstvc.linalg.dense import factor, inverted
from dstvc.linalg.windows import Windows
from dstvc.runtime.threads import each

_STALE = 3.0  # the factor by which the prior may move before the windows are factored again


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


def _times(values: Array, matrices: Array) -> Array:
    """Return each window's rows times its float32 matrix."""
    size = np.abs(values).max() or 1.0
    found = as_single(values.swapaxes(0, 1) / size) @ matrices
    return np.asarray(np.multiply(found.swapaxes(0, 1), size, dtype=float))
