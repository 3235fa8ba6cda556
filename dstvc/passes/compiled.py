"""A large Gaussian grid's sums by the compiled kernel. They are those of `Tally.add`."""

from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.points import renumbered
from dstvc.data.tile import Tile
from dstvc.model.noise import at_sites
from dstvc.passes.covariates import Covariates
from dstvc.passes.heavy import Heavy, floor_of
from dstvc.passes.knots import OnKnots
from dstvc.passes.local import Local
from dstvc.passes.request import Request
from dstvc.passes.sites import SiteSums
from dstvc.passes.tally import Tally

_FEWEST_SITES = 32
_SITES = 496  # that meet the knots in one product. Rows of 512 would share their place in the cache
_MOST_COLUMNS, _MOST_SLOTS = 12, 1024  # past which NumPy's matrix products are quicker
_STRETCH = 8192


def compiles(request: Request, tile: Tile) -> bool:
    """Return whether the kernel has all that this pass needs."""
    design, coding = request.design, request.design.coding
    plain = design.family.linear and request.families[0].limit == np.inf
    numbers = not (design.penalised or coding.levels) and len(design.dense) <= _MOST_COLUMNS
    grid = tile.cells is None and len(tile.sites) >= _FEWEST_SITES
    return plain and numbers and grid and not (request.mesh is not None and request.mesh.listed)


def add_compiled(tally: Tally, tile: Tile) -> None:
    for _, stretch in tile.stretches(_STRETCH):
        local = Local.of(tally.request.design.bases, stretch.times)
        if local.width <= _MOST_SLOTS:
            _Stretch(tally, stretch, local).add()
        else:
            tally.add(stretch)


class _Stretch:
    """Feeds the kernel with one stretch of a tile, and the tally with what comes back."""

    def __init__(self, tally: Tally, tile: Tile, local: Local):
        # Numba takes a second to load, which small fits are spared.
        self._kernel: Any = import_module("dstvc.passes.kernel")
        self._tally, self._tile, self._local = tally, tile, local
        self._time = tuple(np.ascontiguousarray(local.slots.T)), np.ascontiguousarray(local.shares)
        request, design, coding = tally.request, tally.request.design, tally.request.design.coding
        columns, varying = design.dense, len(design.varying)
        schema, one = coding.schema, np.ones((1, 1), np.float32)
        self._variables = tile.flat(
            [
                one if schema.weights is None else tile.values[schema.weights],
                *(tile.values[design.names[k]] for k in columns[1:]),
                tile.values[schema.y],
                0 * one if schema.offset is None else tile.values[schema.offset],
            ],
        )
        self._centre = np.append(coding.centre[columns], coding.level)
        self._scale = np.append(1 / coding.spread[columns], 1)
        self._scores = [one for one in (tally.scores, tally.probed) if one is not None]
        self._constants = np.zeros((len(self._scores), len(columns)))
        for row, given in zip(self._constants, (request.coefficients, request.probe), strict=False):
            row[varying:] = 0 if given is None else given[columns[varying:]]

        nodes, self._pairs = np.zeros(len(tile.times), np.intp), np.tril_indices(len(columns))
        self._site_node = np.zeros(len(tile.sites), np.intp)
        self._known = None if request.sites is None else request.sites.find(tile.sites)
        if tally.weights is None:
            self._pairs = np.arange(len(columns)), np.zeros(len(columns), np.intp)
        else:
            nodes = tally.weights.time_nodes(tile.times)
            self._site_node = tally.weights.site_nodes(tile.sites)
        # Sites of one node add to the same sums, which then stay in the cache.
        self._order = np.argsort(self._site_node, kind="stable")
        self._nodes, self._node = renumbered(nodes)
        self._peaks: list[Matrix] = []
        self._mass = 0.0

    def add(self) -> None:
        tile, tally, design = self._tile, self._tally, self._tally.request.design
        ways = [OnKnots(one, self._local, rough=one is tally.probed) for one in self._scores]
        shape = len(ways), len(design.varying), self._local.width
        fields = np.zeros((*shape, 0))
        for start in range(0, len(tile.sites), _SITES):
            sites = self._order[start : start + _SITES]
            if fields.shape[-1] != len(sites):
                fields = np.zeros((*shape, len(sites)))
            exact = design.bases.near_knots(tile.sites[sites])
            nears = [way.typed(exact) for way in ways]
            fields[0, 0, 0] = 0  # which held the last sites' levels
            for way, near, own in zip(ways, nears, fields, strict=True):
                way.write(near, own)
            for way, near, own in zip(ways, nears, self._add_sites(sites, fields), strict=True):
                way.add(near, own)
        for way in ways:
            way.end()
        if tally.weights is not None and not tally.weights.exact:
            self._add_heavy()

    def _add_sites(self, sites: Index, fields: Array) -> Array:
        """Add some sites' cells, given their fields. Return their scores, in the same shape."""
        tally, request, design = self._tally, self._tally.request, self._tally.request.design
        level, precision, known = np.zeros(len(sites)), np.ones(len(sites)), None
        if request.sites is not None and self._known is not None:
            known = self._known[sites]
            if request.coefficients is not None:
                level = at_sites(request.sites.level, known, 0)
                precision = at_sites(request.sites.precision, known, 1)
        fields[0, 0, 0] += level
        scores, products, own, totals, peaks = self._summed(sites, fields, precision)

        scores[:, :, 0] = own[: len(scores), : scores.shape[1]]
        by_x = np.zeros((4, design.layout.fixed, len(sites)))
        by_x[:3, design.dense] = own
        by_x[3, design.dense] = products.sum(axis=0)[self._pairs[1] == 0]
        for one, sums in zip(self._scores, by_x, strict=False):
            one.fixed += sums.sum(axis=1)
        tally.count("count", int(totals[0].sum()))
        for name in "squares", "bounded":
            tally.count(name, totals[1].sum())
        if known is not None:
            table = np.column_stack([totals[0], own[0, 0], totals[1], by_x[3].T])
            tally.by_site.append(SiteSums(known, table))
            if tally.probed is not None:
                tally.probed_sites.add(known, own[1, :1])
        if tally.weights is not None:
            if request.coefficients is not None:
                tally.count(
                    "response", np.vstack([by_x[3, 0], totals[2], by_x[2]]) @ (1 / precision)
                )
            if design.constant.size:
                self._add_constants(sites, known, products)
            self._peaks.append(peaks)
            squared = (self._pairs[0] == self._pairs[1]) & (self._pairs[0] < len(design.varying))
            self._mass += sum(products[:, pair].sum() for pair in np.flatnonzero(squared))
        return np.asarray(scores)

    def _summed(self, sites: Index, fields: Array, precision: Vector) -> list[Array]:
        """Return the kernel's sums. Sites without weight fill its last lanes."""
        kernel, pairs = self._kernel, np.column_stack(self._pairs)
        if spare := -len(sites) % kernel.LANES:
            sites, precision = np.pad(sites, (0, spare), "edge"), np.pad(precision, (0, spare))
            fields = np.pad(fields, [(0, 0)] * 3 + [(0, spare)])
        (variables, steps), columns = self._variables, self._constants.shape[1]
        rows = fields[..., 0].size, len(self._nodes) * len(pairs), 3 * columns + 3
        rooms = *rows, rows[0], kernel.SPELL * len(variables), columns, columns
        # Only the constant columns need each site's products at each node.
        kept = rows[0], rows[1] if columns > fields.shape[1] else len(pairs), rows[2]
        sums = tuple(np.empty((count, len(sites))) for count in kept)
        table = np.empty((0, 0, 0)) if self._tally.weights is None else self._tally.weights.table
        peaks = np.empty((-(-len(self._node) // kernel.SPELL), len(sites)))
        kernel.sum_sites(
            variables, np.outer(steps[:, 0], sites).ravel(), steps[:, 1].copy(), self._centre,
            self._scale, precision, *self._time, self._node, pairs, self._constants,
            fields.shape[1], tuple(map(kernel.room, rooms)),
            np.ascontiguousarray(fields).reshape(-1, len(sites)), sums, peaks,
            (table, self._site_node[sites], self._nodes),
        )  # fmt: skip
        shapes = fields.shape[:3], (-1, len(pairs)), (3, columns), (3,), (-1,)
        return [
            found.reshape(*shape, len(sites))[..., : len(sites) - spare]
            for found, shape in zip(
                [*sums[:2], sums[2][:-3], sums[2][-3:], peaks], shapes, strict=True
            )
        ]

    def _add_constants(self, sites: Index, known: Index | None, products: Array) -> None:
        weights, request = self._tally.weights, self._tally.request
        assert weights is not None
        design, nodes = request.design, self._site_node[sites]
        varying, pair = len(design.varying), np.empty((len(design.dense),) * 2, np.intp)
        pair[self._pairs] = pair[self._pairs[::-1]] = np.arange(products.shape[1])
        weights.constants.squares[np.ix_(design.dense, design.dense)] += products.sum((0, 2))[pair]
        by_pair = products.transpose(1, 2, 0)
        crossed = by_pair[pair[varying:, :varying]]
        if request.sites is not None and known is not None:
            means = at_sites(request.sites.means, known, 0)[:, design.dense[varying:]]
            crossed -= means.T[:, None, :, None] * by_pair[pair[0, :varying]]
        weights.constants.add_grid(nodes, self._nodes, crossed)

    def _add_heavy(self) -> None:
        tile, request, weights = self._tile, self._tally.request, self._tally.weights
        assert weights is not None
        # The heaviest cells lie in the spells with the highest peaks.
        peaks, length = np.hstack(self._peaks).ravel(), self._kernel.SPELL
        floor = max(
            weights.floor, floor_of(peaks[peaks > weights.floor], len(request.design.dense))
        )
        spell, site = np.divmod(np.flatnonzero(peaks > floor)[:, None], len(tile.sites))
        time, schema = spell * length + np.arange(length), request.design.coding.schema
        cells = (self._order[site] * len(tile.times) + time)[time < len(tile.times)]
        rows = tile.rows(np.sort(cells))
        mask, name = rows.complete(schema), schema.weights
        weight = np.ones(rows.shape) if name is None else rows.values[name].astype(float)
        if request.sites is not None and request.coefficients is not None:
            weight *= rows.by_site(
                at_sites(request.sites.precision, request.sites.find(rows.sites), 1)
            )
        x, weight = Covariates.of(request.design, rows, mask), np.where(mask, weight, 0)
        weights.heavy.append(replace(Heavy.of(rows, x, weight, floor), total=self._mass))
