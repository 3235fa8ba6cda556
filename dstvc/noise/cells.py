"""A sample's rows, with the design's columns at them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, eye_array

from dstvc.arrays import Array, Index, Matrix, Vector, as_single, single_in_units
from dstvc.bases.frame import Frame
from dstvc.bases.points import distinct
from dstvc.data.tile import Tile
from dstvc.model.design import Design
from dstvc.passes.covariates import Covariates
from dstvc.passes.request import Request
from dstvc.passes.working import working


@dataclass(frozen=True)
class Cells:
    """The columns at the rows: `varying` has those of X that have a Γ.

    `constant` has the others, measured from `Design.origin`, so that a category's are sparse.
    """

    design: Design
    tile: Tile
    varying: Matrix
    constant: csr_array

    @classmethod
    def of(cls, design: Design, tile: Tile) -> "Cells":
        assert tile.cells is not None
        x = Covariates.of(design, tile, np.ones(tile.shape, bool))
        first, count = len(design.varying), len(tile.cells[0])
        constant = csr_array(
            (design.rise[x.levels].ravel(), (x.levels.ravel(), np.arange(x.levels.size) % count)),
            (design.layout.fixed, count),
        )
        numbers = x.dense[first:] - design.origin[design.dense[first:], None]
        numbers = csr_array(
            (numbers.ravel(), np.tile(np.arange(count, dtype=np.int32), len(numbers)),
             count * np.arange(len(numbers) + 1, dtype=np.int32)),
            (len(numbers), count),
        )  # fmt: skip
        if design.sparse.size:
            constant += (
                eye_array(design.layout.fixed, format="csr")[:, design.dense[first:]] @ numbers
            )
            numbers = constant[design.constant]
        return cls(design, tile, x.varying, numbers)

    @cached_property
    def frame(self) -> Frame:
        bases, tile = self.design.bases, self.tile
        return Frame(bases.at_sites(tile.sites), bases.at_times(tile.times), tile.cells)

    @property
    def site(self) -> Index:
        assert self.tile.cells is not None
        return self.tile.cells[0]

    @property
    def time(self) -> Index:
        assert self.tile.cells is not None
        return self.tile.cells[1]

    @cached_property
    def starts(self) -> Index:
        """Where each site's rows begin, and then their number."""
        return np.searchsorted(self.site, np.arange(len(self.tile.sites) + 1))

    @cached_property
    def step(self) -> Index:
        """Each row's place in the order of time, which a linear axis decides before a cycle."""
        axes = self.design.coding.schema.axes
        keys = [self.tile.times[:, q] for q in np.argsort([not axis.period for axis in axes])]
        return np.argsort(np.lexsort(keys))[self.time] if axes else self.time

    @cached_property
    def _in_time(self) -> Index:
        """The rows in that order within each site."""
        return np.argsort(self.site * len(self.tile.times) + self.step, kind="stable")

    def series(self, axis: int) -> Index:
        """Return a number for each row's series along a time axis.

        Other coordinates, such as the hour beside the month, make series of their own.
        """
        axes, times = self.design.coding.schema.axes, self.tile.times
        others = [q for q, other in enumerate(axes) if other.coord != axes[axis].coord]
        return np.asarray(self.site * len(times) + distinct(times[:, others])[1][self.time])

    def by_site(self, values: Matrix) -> Matrix:
        """Return each site's sum, for each row of values."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def persistence(self, values: Vector) -> float:
        """Return the correlation of each row's value with that of its site's next, or else 0."""
        ordered, within = values[self._in_time], np.diff(self.site) == 0
        before, after = ordered[:-1][within], ordered[1:][within]
        size = np.sqrt((before @ before) * (after @ after))
        return float(np.clip(before @ after / max(size, 1e-300), 0, 1 - 1e-6))

    def column(self, k: int) -> Vector:
        """Return a column of X."""
        design = self.design
        if k in design.varying:
            return np.asarray(self.varying[design.varying.index(k)])
        row = self.constant[[np.searchsorted(design.constant, k)]].toarray()[0]
        return np.asarray(row + design.origin[k])

    def fitted(self, coefficients: Array, *, single: bool = False) -> Array:
        """Return [X Z] times a vector, or times each row. `single` values have float32's digits."""
        design, rows = self.design, np.atleast_2d(coefficients)
        fixed = rows[:, design.constant]
        origin = (fixed @ design.origin[design.constant])[:, None]
        total = np.add(fixed @ self.constant, origin, order="C")
        gammas = np.stack([design.centred_gamma(row) for row in rows], axis=1)
        for x, gamma in zip(self.varying, gammas, strict=True):
            depth, slots = _used(gamma.any(axis=0))
            if depth == slots.stop == 1:
                total += x * gamma[:, 0, :1]
                continue
            frame, size = self._frame(single).part(depth, slots), np.abs(gamma).max()
            gamma = gamma[:, :depth, slots] / size
            total += size * x * frame.field(as_single(gamma) if single else gamma)
        return np.asarray(total.reshape(*coefficients.shape[:-1], -1))

    def _frame(self, single: bool) -> Frame:
        return self._single_frame if single else self.frame

    @cached_property
    def _single_frame(self) -> Frame:
        return self.frame.single

    def labelled(self, request: Request) -> csr_array:
        """Return U for the request's groups."""
        effects, sites = request.effects, request.sites
        assert effects is not None
        x = np.zeros((1 + max(max(f.columns) for f in effects.factors), len(self.site)))
        for k in {k for factor in effects.factors for k in factor.columns}:
            x[k] = self.column(k)
        known = None if sites is None else sites.find(self.tile.sites)
        return effects.matrix(effects.codes(self.tile, known), x)

    def working(self, request: Request) -> tuple[Vector, Vector]:
        """Return the working weights and residuals at the request's coefficients."""
        tile, count = self.tile, len(self.site)
        known = None if request.sites is None else request.sites.find(tile.sites)
        eta = None if request.coefficients is None else self.fitted(request.coefficients)
        if eta is not None and request.effects is not None:
            eta = eta + self.labelled(request) @ request.effects.values
        given, weighted, _ = working(tile, np.ones(count, bool), eta, request, known, sums=False)
        weight = np.ones(count) if given is None else np.maximum(given, 1e-300)
        return weight, weighted / weight

    def standardised(self, request: Request) -> Vector:
        """Return the residuals times the root of their weight, less each site's mean."""
        weight, residual = self.working(request)
        means = self.by_site(weight * residual) / self.by_site(weight)
        repeated = np.diff(self.starts) > 1
        return np.asarray(np.sqrt(weight) * (residual - (means * repeated)[self.site]))

    def scores(self, weighted: Matrix, columns: Index, *, single: bool = False) -> Matrix:
        """Return [X Z]' times each row, for some columns that begin with all of X."""
        design, layout = self.design, self.design.layout
        found, active = np.zeros((len(weighted), layout.size)), np.zeros(layout.size, bool)
        active[columns] = True
        found[:, design.constant] = weighted @ self.constant.T
        found[:, design.constant] += np.outer(weighted.sum(axis=1), design.origin[design.constant])
        found[:, list(design.varying)] = weighted @ self.varying.T
        weighted, size = _scaled(weighted, single)
        for p, x in enumerate(design.mixing @ self.varying):
            rows, slots = _used(layout.gamma(active)[p])
            if rows == 1 and slots.stop == 1:
                continue
            x, unit = _scaled(x, single)
            sums = self._frame(single).part(rows, slots).project(x * weighted)
            for result, one in zip(found, sums, strict=True):
                layout.gamma(result)[p][:rows, slots] = size * unit * one.astype(float)
        return found[:, columns]


def _scaled(values: Array, single: bool) -> tuple[Array, float]:
    """Return the values in float32 if they are to be `single`, and the unit that they are in."""
    return single_in_units(values) if single else (values, 1.0)


def _used(entries: Matrix) -> tuple[int, slice]:
    """Return how many rows of a Γ hold the entries, and the run of slots that does."""
    rows, slots = (1 + int(np.flatnonzero(entries.any(axis=k)).max(initial=0)) for k in (1, 0))
    return rows, slice(slots)
