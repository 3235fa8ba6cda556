"""The bases of all axes together.

With Ê = [1, E] at the sites and F̂ = [1, F_1, …, F_Q] at the times, the varying part of a
coefficient is Ê Γ F̂'. The first column of Γ is its spatial process, the first row its time
processes, and the rest its interactions. A column of F̂ is called a slot.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from dstvc.arrays import Matrix, Vector
from dstvc.bases.geometry import unrolled
from dstvc.bases.moran import Basis, mixing
from dstvc.bases.recent import Alive


@dataclass(frozen=True)
class Bases:
    space: Basis
    time: tuple[Basis, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of Γ."""
        return 1 + self.space.rank, 1 + sum(basis.rank for basis in self.time)

    def slots(self, axis: int) -> slice:
        """Return the columns of F̂ that belong to a time axis."""
        start = 1 + sum(basis.rank for basis in self.time[:axis])
        return slice(start, start + self.time[axis].rank)

    def at_sites(self, sites: Matrix) -> Matrix:
        """Return Ê."""
        return self._alive[0].of(sites, self._at_sites)

    def at_times(self, times: Matrix) -> Matrix:
        """Return F̂, for times with a column for each axis."""
        return self._alive[1].of(times, self._at_times)

    @cached_property
    def _alive(self) -> tuple[Alive, Alive]:
        return Alive(), Alive()

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _at_sites(self, sites: Matrix) -> Matrix:
        values = np.ones((len(sites), self.shape[0]))
        for start in range(0, len(sites), 1024):
            values[start : start + 1024, 1:] = self.space.at(sites[start : start + 1024])
        return values

    def _at_times(self, times: Matrix) -> Matrix:
        rows, shares = [np.zeros((len(times), 1), np.intp)], [np.ones((len(times), 1))]
        tables = [np.ones((1, 1))]
        for axis, basis in enumerate(self.time):
            row, share, table = basis.local(times[:, axis])
            rows.append(row + sum(map(len, tables)))
            shares.append(share)
            tables.append(table)
        table = block_diag(*tables)
        table[0, 1:] = -self.shifts
        return np.asarray(mixing(np.hstack(rows), np.hstack(shares), len(table)) @ table)

    @property
    def shifts(self) -> Vector:
        return np.concatenate([np.empty(0), *(basis.shift for basis in self.time)])

    def at_stretch(self, times: Matrix) -> tuple[Matrix, Matrix]:
        """Return (U, V) with F̂ = U V'. Over a short stretch of time, U is narrow."""
        parts = [basis.factored(times[:, axis]) for axis, basis in enumerate(self.time)]
        edges = np.cumsum([1, *(part[1].shape[1] for part in parts)])
        back = np.zeros((self.shape[1], edges[-1]))
        back[0, 0], back[1:, 0] = 1, -self.shifts
        for axis, (_, own) in enumerate(parts):
            back[self.slots(axis), edges[axis] : edges[axis + 1]] = own
        return np.vstack([np.ones(len(times)), *(part[0].T for part in parts)]).T, back

    def near_knots(self, sites: Matrix) -> Matrix:
        """Return [1, kernel to the knots]: Ê is this times `from_knots`, which may come last."""
        values = np.empty((len(sites), 1 + len(self.space.from_features)))
        values[:, 0] = 1
        for start in range(0, len(sites), 128):
            values[start : start + 128, 1:] = self.space.features(sites[start : start + 128])
        return values

    @cached_property
    def from_knots(self) -> Matrix:
        loadings = self.space.from_features
        matrix = np.zeros((1 + len(loadings), self.shape[0]))
        matrix[0, 0], matrix[0, 1:], matrix[1:, 1:] = 1, -self.space.shift, loadings
        return matrix

    def time_places(self, times: Matrix) -> Matrix:
        """Return coordinates in which one step, on any axis, changes its basis about as much."""
        places = [np.zeros((len(times), 0))]
        for axis, basis in enumerate(self.time):
            if basis.rank:
                points = times[:, [axis]]
                if basis.geometry == "flat":
                    # Counted in knots, so that a long gap takes up no room.
                    points = np.interp(
                        points, basis.knots[:, 0], np.linspace(0, 1, len(basis.knots))
                    )
                places.append(basis.rank * unrolled(basis.geometry, points))
        return np.hstack(places) if len(places) > 1 else np.zeros((len(times), 1))
