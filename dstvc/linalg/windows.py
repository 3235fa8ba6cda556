"""Windows of time, each a hat over a few knots of an axis, in which some sites lack their data."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Index, Matrix, Vector, as_single
from dstvc.bases.product import Bases
from dstvc.linalg.holes import Hole
from dstvc.linalg.margins import Margins
from dstvc.linalg.moments import gram_of
from dstvc.runtime.threads import each

_WIDER = 4  # from one level of windows to the next
LACKING = 0.1  # of the information in the best window, below which a site or a map is in a hole
_TAPERED = 4  # one in so many of a hat's vectors. More would lose fine fields, and fewer ripple
_RECTANGLES = 2  # more are mostly parts of one hole, and miss the fields that cross them
_MOST_NUMBERS = 2**26  # in the Gram matrices of one axis, of which about a fifth is kept


class Window(NamedTuple):
    """A unit vector over the slots, and the sums of maps that lie in a hole while it lasts.

    `maps` has those as rows. Each would have a column's usual information, and keeps its `leak`.
    The best-informed sum, which is not among them, has `peak` times that information.
    """

    series: Vector
    maps: Matrix
    leaks: Vector
    peak: float


@dataclass(frozen=True)
class Windows:
    """Those that the `used` vectors of an axis can draw, on a grid with rectangular `holes`.

    Their maps are sums of the vectors in the first `rows` of a Γ.
    """

    bases: Bases
    axis: int
    used: Index
    rows: int
    margins: Margins
    holes: list[Hole]

    @cached_property
    def every(self) -> list[Window] | None:
        """Those that meet a hole, or None if they are too many."""
        met = np.flatnonzero(self._lacking(self._by_site))
        if not self.can_hold(len(met), self.rows):
            return None
        return self._windows(met, lambda k: self.margins.of_maps(self.shares[k], self.rows))

    @cached_property
    def worst(self) -> list[Window]:
        """The emptiest one of each width, were the rectangles filled, if those serve well."""
        weights = self.margins.weights[0]
        empty = np.zeros(weights.shape, bool)
        for hole in self.holes if len(self.holes) <= _RECTANGLES else ():
            empty[np.ix_(hole.sites.inside, hole.times.inside)] = True
        usual = weights.sum(axis=1) / np.maximum(np.sum(~empty, axis=1), 1)
        by_site = self.shares @ np.where(empty, usual[:, None], weights).T
        worst = self.most_lacking(self._lacking(by_site))
        return self._windows(worst, lambda k: gram_of(self.sites, by_site[k]))

    @staticmethod
    def can_hold(windows: int, rows: int) -> bool:
        return windows * rows**2 <= _MOST_NUMBERS

    def most_lacking(self, lacking: Index) -> Index:
        """Return the window of each width that lacks the most sites, if it lacks any."""
        widths = self._hats[1]
        found = [np.argmax(lacking * (widths == width)) for width in np.unique(widths[lacking > 0])]
        return np.array(found, int)

    def _windows(self, numbers: Index, gram: Callable[[int], Matrix]) -> list[Window]:
        if not numbers.size:
            return []
        # A column's usual information is what it has in its best window.
        unit = np.maximum((self._by_site @ self.sites**2).max(axis=0), 1e-300) ** -0.5
        return self.of_grams(numbers, gram, unit)

    def of_grams(self, numbers: Index, gram: Callable[[int], Matrix], unit: Vector) -> list[Window]:
        """Return those among some that have a hole. `unit` scales each map to its usual size."""

        def window(k: int) -> Window:
            leaks, maps = np.linalg.eigh(gram(k) * unit * unit[:, None])
            inside = leaks < LACKING
            maps = as_single(maps.T[inside] * unit)
            return Window(self._hats[0][k], maps, leaks[inside].clip(0), max(leaks[-1], 1))

        return [one for one in each(window, numbers) if one.leaks.size]

    @property
    def sites(self) -> Matrix:
        return self.margins.frame.sites[:, : self.rows]

    @staticmethod
    def _lacking(by_site: Matrix) -> Index:
        return np.asarray(np.sum(by_site < LACKING * by_site.max(axis=0), axis=1))

    @cached_property
    def _by_site(self) -> Matrix:
        return np.asarray(self.shares @ self.margins.weights[0].T)

    @cached_property
    def shares(self) -> Matrix:
        """What a unit of weight at each time adds to each window's information."""
        times, weights = self.margins.frame.times, self.margins.weights[0]
        return np.asarray(np.square(self._hats[0] @ times.T) / weights.sum())

    @cached_property
    def _hats(self) -> tuple[Matrix, Vector]:
        """Hats as nearly as the slots can draw them, from the narrowest on, and their widths."""
        basis, used = self.bases.time[self.axis], self.used
        count, hats, widths = len(basis.knots), [], []
        width = count / (1 + len(used))
        while 2 * width <= count:
            middles, step = np.linspace(0, count - 1, round((count - 1) / width) + 1, retstep=True)
            hats.append(np.maximum(1 - np.abs(np.arange(count) - middles[:, None]) / step, 0))
            widths += [width] * len(middles)
            width *= _WIDER
        at_knots = np.column_stack([np.ones(count), basis.at(basis.knots)[:, used]])
        series = np.zeros((len(widths), self.bases.shape[1]))
        slots = np.r_[0, self.bases.slots(self.axis).start + used]
        series[:, slots] = np.linalg.lstsq(at_knots, np.vstack(hats).T)[0].T
        # A spectrum that ends abruptly would give each hat ripples far beyond its hole.
        tapered = min(len(slots) // _TAPERED, count - len(slots))
        series[:, slots[::-1][:tapered]] *= np.sin(np.linspace(0, np.pi / 2, tapered + 2)[1:-1])
        return series / np.linalg.norm(series, axis=1, keepdims=True), np.array(widths)
