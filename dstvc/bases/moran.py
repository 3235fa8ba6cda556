"""Moran eigenvector bases: exact for few points, by Nyström on knots for many."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dstvc.arrays import Index, Matrix, Vector
from dstvc.bases.geometry import EARTH_RADIUS, Geometry, distances, similarity, stretched
from dstvc.bases.points import centres, even_sample
from dstvc.runtime.threads import each
from dstvc.thresholds import GAP, KNOT_RANGE

SPECTRA = ("auto", "positive", "full")
TIE = 1e-7  # eigenvalues that differ by less than this share of the largest are one

_SAMPLE, _PARTS = 16_384, 4


@dataclass(frozen=True)
class Basis:
    """The functions e(x) = k(x, knots) · loadings − shift, of mean 0 and mean square 1.

    `eigenvalues` are those of the centred kernel with a zero diagonal, largest first. `reach` is
    the furthest that an observed point lies from a knot. Distances to the north are multiplied
    by `stretch`.

    A fit may adapt a basis that has a `budget`, which is its highest rank. If it `grows`, the fit
    may raise that too, and it is `coarse` if the data asked for more than could be afforded.

    The fit then adds two tables. A row of `carry` has a lag, and the share of a value that lasts so
    long. A row of `losses` has a remoteness from the data, and the share of each vector's variance
    that is lost there.
    """

    geometry: Geometry
    kernel: str
    range: float
    spectrum: str
    knots: Matrix
    loadings: Matrix
    shift: Vector
    eigenvalues: Vector
    points: int
    reach: float
    stretch: float = 1.0
    budget: int = 0
    carry: Matrix | None = None
    losses: Matrix | None = None
    grows: bool = False
    coarse: bool = False

    @classmethod
    def empty(cls, geometry: Geometry, dimensions: int) -> "Basis":
        knots, none = np.empty((0, dimensions)), np.empty(0)
        return cls(geometry, "exponential", 1.0, "full", knots, np.empty((0, 0)), none, none, 1, 0)

    @property
    def rank(self) -> int:
        return len(self.eigenvalues)

    def similarities(self, points: Matrix) -> Matrix:
        """Return the kernel between the points and the knots."""
        return similarity(self.kernel, self.to_knots(points), self.range)

    def to_knots(self, points: Matrix) -> Matrix:
        return distances(self.geometry, points, self.knots, self.stretch)

    def features(self, points: Matrix) -> Matrix:
        """Return what the basis is linear in: it is this times `from_features`, less `shift`."""
        return self.similarities(points)

    @property
    def from_features(self) -> Matrix:
        return self.loadings

    def at(self, points: Matrix) -> Matrix:
        """Return the basis at any points, as points × rank."""
        values = np.empty((len(points), self.rank))
        for start in range(0, len(points), 1024):
            rows = slice(start, start + 1024)
            np.matmul(self.similarities(points[rows]), self.loadings, out=values[rows])
            values[rows] -= self.shift
        if self.carry is not None and (gaps := self._gaps(points[:, 0]))[0].size:
            inside, sides, lags = gaps
            shares = np.interp(lags, *self.carry.T)
            weights = shares * (1 - shares[::-1] ** 2) / (1 - shares.prod(axis=0) ** 2)
            at_knots = self.similarities(self.knots) @ self.loadings - self.shift
            values[inside] = np.einsum("ij,ijl->jl", weights, at_knots[sides])
        return values

    def _gaps(self, times: Vector) -> tuple[Index, Index, Matrix]:
        """Return which times lie outside the data, with the knot on either side and its lag."""
        knots = self.knots[:, 0]
        found = np.flatnonzero((times < knots[0]) | (times > knots[-1]) | (not self.reach))
        if not found.size:
            return found, np.empty((2, 0), np.intp), np.empty((2, 0))
        after = np.searchsorted(knots, times[found])
        edges = np.concatenate([[-np.inf], knots, [np.inf]])
        lags = np.array([times[found] - edges[after], edges[after + 1] - times[found]])
        apart = lags.min(axis=0) > 1e-9 * np.ptp(knots)
        sides = np.clip([after - 1, after], 0, len(knots) - 1)
        return found[apart], sides[:, apart], lags[:, apart]

    def local(self, positions: Vector) -> tuple[Index, Matrix, Matrix]:
        """Return the basis at positions on a line or circle, plus `shift`, as rows of a table.

        These are the rows that each position mixes, their shares, and the table. Between its kinks
        the exponential kernel is a sum of two exponentials, so its values at the kinks fix it.
        """
        return self._local(self._kinks(positions), positions)

    def _local(self, kinks: Vector, positions: Vector) -> tuple[Index, Matrix, Matrix]:
        if 1 < len(kinks) < len(positions):
            return self._between(kinks, positions)
        points, place = np.unique(positions, return_inverse=True)
        return place[:, None], np.ones((len(place), 1)), self.at(points[:, None]) + self.shift

    def factored(self, positions: Vector) -> tuple[Matrix, Matrix]:
        """Return (U, V) with the basis at positions on a line or circle equal to U V' − shift.

        A short stretch holds few kinks, and then U is narrow.
        """
        kinks = self._kinks(positions)
        narrow = 1 < len(kinks) < self.rank
        rows, shares, table = (self._between if narrow else self._local)(kinks, positions)
        if len(table) < self.rank:
            by_row = np.zeros((len(table), len(rows)))
            np.put_along_axis(by_row, rows.T, shares.T, axis=0)
            return by_row.T, table.T
        return mixing(rows, shares, len(table)) @ table, np.eye(self.rank)

    def _kinks(self, positions: Vector) -> Vector:
        """Return the positions' ends and the kinks between, if those fix the basis there."""
        carries = self.carry is not None and self._gaps(positions)[0].size
        if carries or self.kernel != "exponential" or not positions.size:
            return np.empty(0)
        kinks = self.knots[:, 0]
        if self.geometry == "circle":
            kinks = np.append(kinks, (kinks + 0.5) % 1)
        low, high = positions.min(), positions.max()
        return np.unique(np.append(kinks[(low < kinks) & (kinks < high)], [low, high]))

    def _between(self, kinks: Vector, positions: Vector) -> tuple[Index, Matrix, Matrix]:
        right = np.clip(np.searchsorted(kinks, positions), 1, len(kinks) - 1)
        rows = np.array([right - 1, right])
        apart = np.abs(positions - kinks[rows]) / self.range
        # sinh(after) / sinh(before + after) and its mirror image, in a form that cannot overflow.
        shares = np.exp(-np.minimum(apart, 200)) * np.expm1(-2 * apart[::-1])
        shares /= np.expm1(-2 * apart.sum(axis=0))
        return rows.T, shares.T, self.similarities(kinks[:, None]) @ self.loadings

    def shortfall(self, points: Matrix) -> tuple[Vector, Vector]:
        """Return two measures of how far each point is from the data, for `missed`.

        The first is the share of a smooth field's variance that is lost as the basis fades. The
        second is the remoteness: the variance of kriging, or the lag that is carried over.
        """
        faded, remote = np.zeros((2, len(points)))
        if self.carry is not None:
            inside, _, lags = self._gaps(points[:, 0])
            remote[inside] = 1 / np.sum(1 / lags, axis=0)
            return faded, remote
        step = max(1024, 2**17 // max(len(self.knots), 1))
        for start in range(0, len(points) if self.rank else 0, step):
            apart = distances(self.geometry, self.knots, points[start : start + step], self.stretch)
            beyond = apart.min(axis=0) - self.reach
            far = np.flatnonzero(beyond > 0)
            new, apart, beyond = start + far, apart.take(far, axis=1).T, beyond[far]
            if self.reach and self.losses is None:
                faded[new] = 1 - similarity(self.kernel, beyond, self.range)
            elif new.size:
                near = similarity(self.kernel, apart, self.range)
                weights = near @ self.precision
                faded[new] = 1 - weights.sum(axis=1)
                remote[new] = np.maximum(1 - np.einsum("ij,ij->i", weights, near), 0)
                remote[new] *= beyond / (beyond + self.reach)
        return faded**2, remote

    def missed(self, shortfall: tuple[Vector, Vector], shares: Vector) -> Vector:
        """Return the share of a field's variance that is lost, given the vectors' shares of it."""
        faded, remote = shortfall
        if not remote.any():
            return faded
        if self.losses is not None:
            # A series that drifts can go further than it has within the record.
            most = 1 if self.carry is None else np.inf
            lost = np.maximum.accumulate(np.minimum(self.losses[:, 1:] @ shares, most))
            return np.asarray(np.interp(remote, self.losses[:, 0], lost))
        # Without that table, a vector loses what a knot's neighbours cannot tell of it.
        left_out = np.mean(1 / np.abs(self.precision.diagonal()))
        rough = shares @ np.minimum((left_out / (self.eigenvalues + 1)) ** 2, 1)
        return np.asarray(np.minimum(faded + rough * remote / left_out, 1))

    @cached_property
    def precision(self) -> Matrix:
        """The inverse of the knots' kernel."""
        return np.linalg.inv(self.similarities(self.knots) + 1e-9 * np.eye(len(self.knots)))

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def mixing(rows: Index, shares: Matrix, size: int) -> csr_array:
    """Return the matrix that takes those shares of those rows of a table."""
    starts = rows.shape[1] * np.arange(len(rows) + 1)
    return csr_array((shares.ravel(), rows.ravel(), starts), (len(rows), size))


def moran_basis(
    points: Matrix,
    geometry: Geometry,
    *,
    exact: bool,
    rank: int,
    kernel: str = "exponential",
    range_: float | None = None,
    spectrum: str = "auto",
    short: int = 64,
    stretch: float = 1.0,
) -> Basis:
    """Return at most `rank` vectors for distinct points in lexical order.

    On a `short` axis "auto" keeps every vector, and leaves the choice to the likelihood.
    """
    if len(points) < 2:
        return Basis.empty(geometry, points.shape[1])
    if spectrum == "auto" and not exact:
        spectrum = "full"
    elif spectrum == "auto" and len(points) > short:
        spectrum = "positive"
    sample = points if exact else points[even_sample(points, max(_SAMPLE, 4 * rank))]
    knots = points if exact else _knots(points, sample, geometry, max(rank + 1, 16), stretch)
    between = distances(geometry, knots, knots, stretch)
    range_ = range_ or spanning_range(between, clusters=points.shape[1] > 1) * (
        1 if exact else KNOT_RANGE
    )
    gram = similarity(kernel, between, range_)
    mean = gram.mean(axis=0)
    # The constant's eigenvalue becomes 0, below every one that is kept.
    centred = gram - mean - mean[:, None] + mean.mean()
    values, vectors = _eigen(centred, 1.0 if exact and spectrum == "positive" else None)
    loadings = vectors * np.sqrt(len(knots)) / values
    basis = Basis(
        geometry, kernel, range_, spectrum, knots, loadings, mean @ loadings, values - 1,
        len(points), 0.0, stretch,
    )  # fmt: skip
    if not exact:
        basis = _extended(basis, sample)
    return leading(basis, rank)


def spanning_range(between: Matrix, *, clusters: bool = False) -> float:
    """Return the longest edge of the minimum spanning tree, short of gaps and remote islands.

    Among the longest tenth of the edges, one that is over three times the next shorter is a gap,
    and so are all longer ones. With `clusters` the gaps must leave a mainland, with a quarter of
    the points: stations whose coordinates jitter are no islands.
    """
    tree = _spanning_tree(between)
    edges = np.sort(tree.data)
    longest = edges[-(max(1, len(edges) // 10) + 1) :]
    for edge in longest[:-1][longest[1:] > GAP * (1 + 1e-6) * longest[:-1]]:
        pieces = connected_components(tree - tree.multiply(tree > edge), directed=False)[1]
        if len(edges) > 2 and (not clusters or 4 * np.bincount(pieces).max() >= len(pieces)):
            return float(edge)
    return float(edges[-1])


def _spanning_tree(between: Matrix) -> csr_array:
    """Return it by Prim's steps. On a dense matrix SciPy's sort of all edges costs far more."""
    size = len(between)
    parent, length, outside = np.zeros(size, np.intp), between[0].copy(), np.arange(size) > 0
    for _ in range(size - 1):
        joins = np.where(outside, length, np.inf).argmin()
        outside[joins] = False
        nearer = outside & (between[joins] < length)
        parent[nearer], length[nearer] = joins, between[joins, nearer]
    return csr_array((length[1:], (np.arange(1, size), parent[1:])), between.shape)


def tied_groups(values: Vector) -> Index:
    """Return where each run of equal values starts in a falling sequence, and then its length."""
    steps = -np.diff(values) > TIE * np.abs(values).max(initial=0)
    return np.concatenate([[0], np.flatnonzero(steps) + 1, [len(values)]])


def _knots(points: Matrix, sample: Matrix, geometry: Geometry, size: int, stretch: float) -> Matrix:
    if points.shape[1] == 1:
        closed = geometry == "circle"
        share = np.linspace(0, len(points) - (not closed), size, endpoint=not closed)
        return points[np.unique(np.rint(share).astype(np.intp) % len(points))]
    knots = stretched(centres(stretched(sample, stretch), size), 1 / stretch)
    if geometry == "sphere":
        knots *= EARTH_RADIUS / np.linalg.norm(knots, axis=1, keepdims=True)
    return knots


def _eigen(matrix: Matrix, above: float | None = None) -> tuple[Vector, Matrix]:
    """Return the eigenpairs that stand clear of rounding, or are `above` a value, largest first."""
    if above is None:
        values, vectors = eigh(matrix, driver="evd")
    else:
        values, vectors = eigh(matrix, subset_by_value=(above, np.inf))
    keep = np.flatnonzero(values > 1e-8 * values.max(initial=1e-4))[::-1]
    return values[keep], vectors[:, keep]


def _extended(on_knots: Basis, sample: Matrix) -> Basis:
    """Return the eigenvectors over all points of the kernel that the knots' basis interpolates."""
    root = np.sqrt((on_knots.eigenvalues + 1) / len(on_knots.knots))
    loadings = on_knots.loadings * root

    def sums(points: Matrix) -> tuple[Vector, Matrix, float]:
        total, squares, reach = np.zeros(len(root)), np.zeros((len(root), len(root))), 0.0
        for start in range(0, len(points), 1024):
            apart = on_knots.to_knots(points[start : start + 1024])
            reach = max(reach, float(apart.min(axis=1).max()))
            features = similarity(on_knots.kernel, apart, on_knots.range) @ loadings
            total += features.sum(axis=0)
            squares += features.T @ features
        return total, squares, reach

    totals, squares, reaches = zip(*each(sums, np.array_split(sample, _PARTS)), strict=True)
    mean, reach = np.sum(totals, axis=0) / len(sample), max(reaches)
    values, vectors = _eigen(np.sum(squares, axis=0) / len(sample) - np.outer(mean, mean))
    turn = vectors / np.sqrt(values)
    return replace(
        on_knots,
        loadings=loadings @ turn,
        shift=mean @ turn,
        eigenvalues=values * on_knots.points - 1,
        reach=reach,
    )


def leading(basis: Basis, rank: int) -> Basis:
    """Keep the leading vectors without parting tied ones, in a form free of LAPACK's choices."""
    values = basis.eigenvalues
    if basis.spectrum == "positive":
        values = values[values > TIE]
    if not values.size:
        return Basis.empty(basis.geometry, basis.knots.shape[1])
    groups = tied_groups(values + 1)
    groups = groups[groups <= max(rank, groups[1])]
    size = groups[-1]
    loadings, shift = basis.loadings[:, :size], basis.shift[:size]
    reference = np.random.default_rng(0).normal(size=(np.diff(groups).max(), len(loadings))).T
    signs = np.copysign(1, reference[:, 0] @ loadings)
    loadings, shift = loadings * signs, shift * signs
    for start, stop in (pair for pair in pairwise(groups) if pair[1] > pair[0] + 1):
        turn, triangle = np.linalg.qr(loadings[:, start:stop].T @ reference[:, : stop - start])
        turn *= np.sign(triangle.diagonal())
        loadings[:, start:stop] = loadings[:, start:stop] @ turn
        shift[start:stop] = shift[start:stop] @ turn
    values = np.repeat(values[groups[:-1]], np.diff(groups))
    spectrum = basis.spectrum
    if spectrum == "auto" and values[0] <= TIE:
        spectrum = "full"
    return replace(basis, loadings=loadings, shift=shift, eigenvalues=values, spectrum=spectrum)
