"""The bases at a set of cells: from coefficients to values at the cells, and back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Array, Index, Matrix, as_run, as_single

# A product over all sites × times costs less than one over the listed cells down to this fill.
_SPARSE = 1 / 24


@dataclass(frozen=True)
class Frame:
    """Ê and F̂, with the cells as pairs of their rows: all pairs, unless `cells` lists them.

    Values at the cells have the shape (sites, times), or (cells,) where they are listed.
    """

    sites: Matrix
    times: Matrix
    cells: tuple[Index, Index] | None = None

    def field(self, gamma: Array) -> Array:
        """Return Ê Γ F̂' at the cells, for a stack of Γ."""
        (sites, rows), (times, slots) = self.sites.shape, self.times.shape
        if self._scattered:
            assert self.cells is not None
            if rows == 1:
                by_time = (gamma[:, 0] @ self.times.T)[:, self.cells[1]]
                return np.asarray(by_time * self.sites[self._site_of_cell, 0])
            by_site = (self.sites @ _side_by_side(gamma)).reshape(sites, -1, slots)
            values = np.einsum("nbm,nm->bn", by_site[self._site_of_cell], self._times_of_cells)
            return np.asarray(values)
        if self._sites_first:
            half = (self.sites @ gamma).reshape(-1, slots)
            values = half * self.times.T if slots == 1 else half @ self.times.T
        elif rows == 1:
            values = self.sites * (gamma[:, 0] @ self.times.T)[:, None]
        else:
            values = self.sites @ (gamma @ self.times.T)
        if self.cells is None:
            return np.asarray(values.reshape(-1, sites, times))
        return np.asarray(values.reshape(-1, sites * times).take(self._flat, axis=1))

    def project(self, values: Array) -> Array:
        """Return Ê' values F̂ for a stack of values: the transpose of `field`."""
        (sites, rows), (times, slots) = self.sites.shape, self.times.shape
        if self._scattered:
            if rows == 1:
                return np.stack([(self.sites.T @ self.sparse(v)) @ self.times for v in values])
            by_site = np.hstack([self.sparse(v) @ self.times for v in values])
            return np.asarray((self.sites.T @ by_site).reshape(rows, -1, slots).swapaxes(0, 1))
        if self.cells is not None:
            sums = [np.bincount(self._flat, v, sites * times) for v in values]
            values = np.array(sums, values.dtype).reshape(-1, sites, times)
            if times < sites:  # One product reads Ê once for the whole stack.
                by_site = values @ self.times if self._sites_first else values
                by_row = np.tensordot(by_site, self.sites, (1, 0)).swapaxes(1, 2)
                return by_row if self._sites_first else np.asarray(by_row @ self.times)
        if self._sites_first:
            by_site = (values.reshape(-1, times) @ self.times).reshape(-1, sites, slots)
            return np.asarray(self.sites.T @ by_site)
        return np.asarray((self.sites.T @ values) @ self.times)

    def at_cells(self, by_site: Array, by_time: Array) -> Array:
        """Return the product of a value for each site and one for each time."""
        if self.cells is None:
            return np.outer(by_site, by_time)
        return np.asarray(by_site[self.cells[0]] * by_time[self.cells[1]])

    def part(self, rows: int, slots: Index | slice) -> "Frame":
        """Return the frame with the first `rows` columns of Ê and some of F̂."""
        run = slots if isinstance(slots, slice) else as_run(slots)
        times = self.times[:, run] if isinstance(run, slice) else self.times.take(run, axis=1)
        return replace(self, sites=self.sites[:, :rows], times=times)

    @cached_property
    def by_vector(self) -> Matrix:
        """Ê', with each vector's values in a run."""
        return np.ascontiguousarray(self.sites.T)

    @property
    def single(self) -> "Frame":
        """The frame in float32."""
        return Frame(as_single(self.sites), as_single(self.times), self.cells)

    @property
    def _sites_first(self) -> bool:
        """Whether Ê Γ is the cheaper product to begin with."""
        (sites, rows), (times, slots) = self.sites.shape, self.times.shape
        return bool(rows > 1 and sites * slots * (rows + times) <= rows * times * (slots + sites))

    @cached_property
    def _flat(self) -> Index:
        assert self.cells is not None
        return np.asarray(self.cells[0] * len(self.times) + self.cells[1])

    @property
    def _scattered(self) -> bool:
        full = len(self.sites) * len(self.times)
        return self.cells is not None and len(self.cells[0]) < _SPARSE * full

    @cached_property
    def _site_of_cell(self) -> Index | slice:
        assert self.cells is not None
        in_order = np.array_equal(self.cells[0], np.arange(len(self.sites)))
        return slice(None) if in_order else self.cells[0]

    @cached_property
    def _times_of_cells(self) -> Matrix:
        assert self.cells is not None
        return self.times[self.cells[1]]

    @cached_property
    def _by_site(self) -> tuple[Index, Index, Index]:
        assert self.cells is not None
        order = np.argsort(self.cells[0], kind="stable")
        starts = np.searchsorted(self.cells[0][order], np.arange(len(self.sites) + 1))
        return order, self.cells[1][order], starts

    def sparse(self, values: Array) -> csr_array:
        """Return values at listed cells as a sparse sites × times matrix."""
        order, times, starts = self._by_site
        return csr_array((values[order], times, starts), (len(self.sites), len(self.times)))


def _side_by_side(stack: Array) -> Matrix:
    return stack.swapaxes(0, 1).reshape(stack.shape[1], -1)
