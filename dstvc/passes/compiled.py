"""A large Gaussian grid's sums by the compiled kernel. They are those of `Tally.add`.

At each time the basis is written in a few local functions, so that a cell costs a few products.
"""

from importlib import import_module
from typing import Any

import numpy as np

from dstvc.arrays import Array, Index, Matrix
from dstvc.bases.points import renumbered
from dstvc.bases.product import Bases
from dstvc.data.tile import Tile
from dstvc.model.noise import at_sites
from dstvc.passes.covariates import Covariates
from dstvc.passes.heavy import Heaviest
from dstvc.passes.request import Request
from dstvc.passes.sites import SiteSums
from dstvc.passes.tally import Tally

_SITES, _TIMES = 64, 256  # of a block, which stays in the cache
_BLOCKS = 16  # whose sites meet the knots in one product
_MOST_COLUMNS, _MOST_SLOTS = 12, 1024  # past which NumPy's matrix products are quicker
_STRETCH = 8192


def compiles(request: Request, tile: Tile) -> bool:
    """Return whether the kernel has all that this pass needs."""
    design, coding = request.design, request.design.coding
    plain = design.family.linear and request.families[0].limit == np.inf
    numbers = not (design.penalised or coding.levels) and len(design.dense) <= _MOST_COLUMNS
    grid = tile.cells is None and 2 * len(tile.sites) >= _SITES
    return plain and numbers and grid and not (request.mesh is not None and request.mesh.listed)


def add_compiled(tally: Tally, tile: Tile) -> None:
    for _, stretch in tile.stretches(_STRETCH):
        _add_stretch(tally, stretch, splits=1)


def _add_stretch(tally: Tally, stretch: Tile, splits: int) -> None:
    local = _local_form(tally.request.design.bases, stretch.times)
    if local[2].shape[1] <= _MOST_SLOTS:
        _Stretch(tally, stretch, *local).add()
    elif not splits:
        tally.add(stretch)
    else:
        # A basis has no narrow form over all of its axis, but it has over each half.
        for _, half in stretch.stretches(-(-len(stretch.times) // 2)):
            _add_stretch(tally, half, splits - 1)


def _local_form(bases: Bases, times: Matrix) -> tuple[Index, Matrix, Matrix]:
    """Return F̂ as U V', with the places and values of each row's few entries of U, and V."""
    slots, shares = [np.zeros((len(times), 1), np.intp)], [np.ones((len(times), 1))]
    parts = [np.eye(bases.shape[1], 1)]
    for axis, basis in enumerate(bases.time):
        if not basis.rank:
            continue
        short, back = basis.factored(times[:, axis])
        if np.count_nonzero(short, axis=1).max() > 2:
            _, first, own = np.unique(times[:, axis], return_index=True, return_inverse=True)
            slot, share, back = own[:, None], np.ones((len(own), 1)), back @ short[first].T
        else:
            slot = np.argsort(short == 0, axis=1, kind="stable")[:, :2]
            share = np.take_along_axis(short, slot, 1)
        slots.append(slot + sum(part.shape[1] for part in parts))
        shares.append(share)
        parts.append(np.zeros((bases.shape[1], back.shape[1])))
        parts[-1][bases.slots(axis)], parts[0][bases.slots(axis), 0] = back, -basis.shift
    padding = (0, 0), (0, -sum(slot.shape[1] for slot in slots) % 4)
    return np.pad(np.hstack(slots), padding), np.pad(np.hstack(shares), padding), np.hstack(parts)


class _Stretch:
    """Feeds the kernel with one stretch of a tile, and the tally with what comes back."""

    def __init__(self, tally: Tally, tile: Tile, slots: Index, shares: Matrix, back: Matrix):
        # Numba takes a second to load, which small fits are spared.
        self._kernel: Any = import_module("dstvc.passes.kernel")
        self._tally, self._tile, self._time, self._back = tally, tile, (slots, shares), back
        request, design, coding = tally.request, tally.request.design, tally.request.design.coding
        columns, varying = design.dense, len(design.varying)
        self._names = [coding.schema.weights, *(design.names[k] for k in columns[1:])]
        self._centre = np.append(coding.centre[columns], coding.level)
        self._scale = np.append(1 / coding.spread[columns], 1)
        self._scores = [one for one in (tally.scores, tally.probed) if one is not None]
        self._constants = np.zeros((len(self._scores), len(columns)))
        for row, given in zip(self._constants, (request.coefficients, request.probe), strict=False):
            row[varying:] = 0 if given is None else given[columns[varying:]]

        nodes, self._pairs = np.zeros(len(tile.times), np.intp), np.tril_indices(len(columns))
        if tally.weights is None:
            self._pairs = np.arange(len(columns)), np.zeros(len(columns), np.intp)
        else:
            nodes = tally.weights.time_nodes(tile.times)
        self._nodes, self._node = renumbered(nodes)
        self._heaviest = Heaviest(len(columns), tally.weights.floor if tally.weights else np.inf)

    def add(self) -> None:
        tile, tally, design = self._tile, self._tally, self._tally.request.design
        shape = design.layout.shape
        gamma = np.array([one.gamma for one in self._scores])  # … × knot × slot
        narrow = self._back.shape[1] < shape[2]
        gamma = np.swapaxes(gamma @ self._back if narrow else gamma, 2, 3)
        total, gamma = np.zeros(gamma.shape), np.ascontiguousarray(gamma)
        for start in range(0, len(tile.sites), _SITES * _BLOCKS):
            sites = np.arange(start, min(start + _SITES * _BLOCKS, len(tile.sites)))
            near = design.bases.near_knots(tile.sites[sites])
            fields = (gamma.reshape(-1, near.shape[1]) @ near.T).reshape(*gamma.shape[:3], -1)
            scores = self._add_sites(sites, fields if narrow else self._back.T @ fields)
            scores = scores if narrow else self._back @ scores
            total += (scores.reshape(-1, len(near)) @ near).reshape(total.shape)
        for one, found in zip(self._scores, np.swapaxes(total, 2, 3), strict=True):
            one.varying += found @ self._back.T if narrow else found
        if tally.weights is not None and not tally.weights.exact:
            self._add_heavy()

    def _add_sites(self, sites: Index, fields: Array) -> Array:
        """Add some sites' cells, given their fields. Return their scores, in the same shape."""
        tally, request, design = self._tally, self._tally.request, self._tally.request.design
        level, precision, known = np.zeros(len(sites)), np.ones(len(sites)), None
        if request.sites is not None:
            known = request.sites.find(self._tile.sites[sites])
            if request.coefficients is not None:
                level = at_sites(request.sites.level, known, 0)
                precision = at_sites(request.sites.precision, known, 1)
        fields[0, 0, 0] += level
        blocks = [slice(start, start + _SITES) for start in range(0, len(sites), _SITES)]
        parts = [self._block(sites[b], fields[..., b].copy(), precision[b]) for b in blocks]
        scores, products, own, totals = (np.concatenate(p, -1) for p in zip(*parts, strict=True))

        scores[:, :, 0] = own[: len(scores), : scores.shape[1]]
        by_x = np.zeros((4, design.layout.fixed, len(sites)))
        by_x[:3, design.dense] = own
        by_x[3, design.dense] = products[:, self._pairs[1] == 0].sum(axis=0)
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
            self._add_products(sites, known, products)
        return np.asarray(scores)

    def _block(self, sites: Index, fields: Array, precision: Array) -> tuple[Array, ...]:
        """Return the kernel's sums for a run of sites, at all times."""
        tile, schema, count = self._tile, self._tally.request.design.coding.schema, len(sites)
        columns, pairs = len(self._names), np.column_stack(self._pairs)
        sums = (
            np.zeros(fields.shape),
            np.zeros((len(self._nodes), len(pairs), count)),
            np.zeros((3, columns, count)),
            np.zeros((3, count)),
        )
        given = {
            name: np.broadcast_to(array, tile.shape)[sites[0] : sites[-1] + 1].T
            for name, array in tile.values.items()
        }
        room, mass = np.ones((_TIMES, columns + 1, count)), np.empty((_TIMES, count))
        for start in range(0, len(tile.times), _TIMES):
            times, values = slice(start, start + _TIMES), room[: len(tile.times) - start]
            for k, name in enumerate([*self._names, schema.y]):
                if name is not None:
                    values[:, k] = given[name][times]
            if schema.offset is not None:
                with np.errstate(invalid="ignore"):  # in cells that do not count
                    values[:, -1] -= given[schema.offset][times]
            self._kernel.sum_block(
                values, self._centre, self._scale, precision, *(a[times] for a in self._time),
                fields, self._constants, pairs, self._node[times], *sums, mass,
            )  # fmt: skip
            self._heaviest.add(
                mass[: len(values)], start * len(tile.sites) + sites[0], len(tile.sites)
            )
        return sums

    def _add_products(self, sites: Index, known: Index | None, products: Array) -> None:
        weights, request = self._tally.weights, self._tally.request
        assert weights is not None
        design, nodes = request.design, weights.site_nodes(self._tile.sites[sites])
        self._kernel.add_at_nodes(weights.table, nodes, self._nodes, products)
        if not design.constant.size:
            return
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
        time, site = np.divmod(self._heaviest.cells, len(tile.sites))
        rows, name = tile.rows(site * len(tile.times) + time), request.design.coding.schema.weights
        weight = np.ones(rows.shape) if name is None else rows.values[name].astype(float)
        if request.sites is not None and request.coefficients is not None:
            weight *= rows.by_site(
                at_sites(request.sites.precision, request.sites.find(rows.sites), 1)
            )
        x = Covariates.of(request.design, rows, np.ones(rows.shape, bool))
        weights.heavy.append(self._heaviest.listed(rows, x, weight))
