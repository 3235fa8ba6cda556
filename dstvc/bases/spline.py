"""The columns of a curve: a natural cubic spline, less its constant and its line."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array

from dstvc.arrays import Array, Matrix, Vector

_CLOSEST = 1e-7  # of the range: knots any nearer are one value that has been rounded twice


@dataclass(frozen=True)
class Spline:
    """Each column has `values` at the `knots`, and goes on in a straight line beyond them.

    The sum of squared coefficients is in proportion to the integral of the squared second
    derivative. Over the observations the columns are orthogonal, to each other and to any line.
    """

    knots: Vector
    values: Matrix  # knot × column

    @classmethod
    def of(cls, sample: Vector, ends: Vector, rank: int) -> "Spline":
        """Return at most `rank` − 1 columns."""
        knots = _knots(np.union1d(sample, ends), rank)
        knots = knots[np.diff(knots, prepend=-np.inf) > _CLOSEST * np.ptp(knots)]
        if len(knots) < 3:
            return cls(knots, np.empty((len(knots), 0)))
        # With m the second derivatives at the inner knots, the integral is m'Tm and the slopes
        # of the chords differ by Tm.
        steps = np.diff(knots) / np.ptp(knots)
        inner = np.diag(steps[1:-1] / 6, 1)
        turns = np.linalg.cholesky(np.diag(steps[:-1] + steps[1:]) / 3 + inner + inner.T)
        slopes = np.pad(turns.cumsum(axis=0), ((1, 0), (0, 0)))
        values = np.pad((steps[:, None] * slopes).cumsum(axis=0), ((1, 0), (0, 0)))

        def line(x: Vector) -> Matrix:
            return np.column_stack([np.ones(len(x)), (x - knots[0]) / np.ptp(knots)])

        # A rare value may be known from the range alone.
        rows = np.concatenate([sample, np.setdiff1d(ends, sample)])
        values -= line(knots) @ np.linalg.lstsq(line(rows), cls(knots, values).at(rows).T)[0]
        _, sizes, turn = np.linalg.svd(cls(knots, values).at(rows).T, full_matrices=False)
        values = values @ turn.T * (np.sqrt(len(rows)) / np.linalg.norm(sizes))
        return cls(knots, values * np.where(values[-1] < 0, -1, 1))

    @property
    def rank(self) -> int:
        return int(self.values.shape[1])

    def at(self, x: Array) -> Array:
        """Return the columns, along a first axis."""
        if not self.rank:
            return np.empty((0, *np.shape(x)))
        knots, flat = self.knots, np.ravel(x)
        piece = np.searchsorted(knots[1:-1], flat, "right")
        step = np.diff(knots)[piece]
        after = (flat - knots[piece]) / step
        # A piece blends the values and the second derivatives at its two knots.
        blend, squared = np.empty((len(flat), 4)), step * step / 6
        for k, share in enumerate([1 - after, after]):
            inside = np.clip(share, 0, 1)
            blend[:, k], blend[:, 2 + k] = share, (inside * inside * inside - share) * squared
        places = np.arange(len(knots))[:, None] + [0, 1, len(knots), len(knots) + 1]
        rows = csr_array(
            (blend.ravel(), places.take(piece, axis=0).ravel(), 4 * np.arange(len(flat) + 1)),
            (len(flat), 2 * len(knots)),
        )
        values = np.asarray(rows @ self._at_knots)
        return np.moveaxis(values.reshape(*np.shape(x), self.rank), -1, 0)

    def of_cells(self, values: Mapping[str, Array], name: str) -> Array:
        """Return the columns for a tile's variable. What is missing counts as the first knot."""
        x = values[name]
        return self.at(np.where(np.isfinite(x), x.astype(float), self.knots[0]))

    @cached_property
    def _at_knots(self) -> Matrix:
        """The values, and below them the second derivatives, which are zero at the ends."""
        bends = CubicSpline(self.knots, self.values, bc_type="natural")(self.knots[1:-1], 2)
        return np.vstack([self.values, np.pad(bends, ((1, 1), (0, 0)))])

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def _knots(distinct: Vector, pieces: int) -> Vector:
    """Return some of the values: half follow their quantiles, and half are evenly spaced.

    Quantiles alone would leave long tails to one piece. A gap, as before an outlier, earns at most
    one piece.
    """
    if len(distinct) <= pieces + 1:
        return distinct
    gaps = np.sort(np.diff(distinct))[::-1]
    # With the k widest gaps at the limit, the others share the rest of the even pieces.
    left = np.arange(pieces / 2, 0, -1)
    limits = np.cumsum(gaps[::-1])[::-1][: len(left)] / left
    lengths = np.minimum(np.diff(distinct), limits.min())
    measure = np.cumsum([0, *(lengths / lengths.sum() + 1 / len(lengths))])
    places = np.interp(np.linspace(0, measure[-1], pieces + 1), measure, np.arange(len(distinct)))
    return np.asarray(distinct[np.rint(places).astype(np.intp)])
