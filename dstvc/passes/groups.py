"""What a pass sums for the groups' effects, beside the Gram matrix.

U'WZ needs a sum for each label at each cell of the mesh, which is nearly one for each row. So a
large panel gives the whole Gram matrix from a reweighted part of its rows, as one without holes
must be to stay positive. The scores, U'WU and U'WX still come from all rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.mesh import Mesh
from dstvc.bases.points import Cloud
from dstvc.data.tile import Tile
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.passes.covariates import Covariates
from dstvc.passes.keyed import Keyed, KeyedTally
from dstvc.plan import plan

_LABEL_ROWS, _NODE_ROWS = 8, 32  # that stand for a label and for a node, if it has so many


@dataclass(frozen=True)
class Thinning:
    """The least chance of a row at each node, and that of a row of mean `weight` anywhere."""

    share: float
    weight: float | None
    sites: Vector
    times: Vector

    @classmethod
    def of(
        cls,
        design: Design,
        mesh: Mesh,
        clouds: tuple[Cloud, Cloud],
        rows: int,
        weight: float | None,
    ) -> "Thinning":
        places = clouds[0].points, design.bases.time_places(clouds[1].points)
        chances, most = [], plan().gram_rows
        for nodes, cloud, at in zip((mesh.sites, mesh.times), clouds, places, strict=True):
            shares = np.bincount(nodes.nearest(at), cloud.counts, len(nodes)) / cloud.counts.sum()
            chances.append(min(_NODE_ROWS, most / len(nodes)) / (rows * shares + 1e-9))
        return cls(most / rows, weight, *chances)

    def factors(
        self, keys: Vector, weight: Vector, nodes: tuple[Index, Index], rows: list[Vector]
    ) -> Vector:
        """Return one over the chance of each row that its key lets in, and 0 for the others.

        `rows` has the number of observations of each row's labels.
        """
        chance = np.maximum(self.sites[nodes[0]], self.times[nodes[1]])
        chance = np.maximum(chance, self.share * (weight / self.weight if self.weight else 1))
        chance = np.minimum(np.maximum(chance, _LABEL_ROWS / np.min(rows, axis=0)), 1)
        return np.asarray((keys < chance) / chance)


@dataclass(frozen=True)
class Crosses:
    """X'WX, X'WU, and U'WU: `within` the factors by pair of a label's effects, and `between`."""

    fixed: Matrix
    border: Matrix
    within: Matrix  # distance between two effects × the first of them
    between: Keyed

    @classmethod
    def merged(cls, parts: list["Crosses"]) -> "Crosses":
        dense = zip(*((part.fixed, part.border, part.within) for part in parts), strict=True)
        fixed, border, within = (sum(one[1:], one[0]) for one in dense)
        return cls(fixed, border, within, Keyed.merged([part.between for part in parts]))

    def matrix(self) -> csr_array:
        """Return U'WU."""
        size = self.within.shape[1]
        distance, first = np.nonzero(self.within)
        pairs = np.hstack([[first, first + distance], np.divmod(self.between.keys, size)])
        values = np.append(
            self.within[distance, first] / (1 + (distance == 0)), self.between.values
        )
        upper = csr_array((values, tuple(pairs)), (size, size))
        return csr_array(upper + upper.T)


@dataclass(frozen=True)
class GroupSums:
    """`whole` is over all rows, and `part` over those of the Gram matrix, if they are fewer.

    `cells` has Σ w u x_p over the latter, keyed by effect, site node and time node, unless the
    groups are diffuse. `excess` is Σ w² u² over the part, less its mean over all rows.
    """

    whole: Crosses
    part: Crosses | None
    cells: Keyed | None
    excess: Vector

    @classmethod
    def merged(cls, parts: list["GroupSums"]) -> "GroupSums":
        cells = [one.cells for one in parts if one.cells is not None]
        thinned = [one.part for one in parts if one.part is not None]
        return cls(
            Crosses.merged([one.whole for one in parts]),
            Crosses.merged(thinned) if thinned else None,
            Keyed.merged(cells) if cells else None,
            np.sum([one.excess for one in parts], axis=0),
        )


class _CrossTally:
    def __init__(self, effects: Effects, design: Design) -> None:
        self._design, fixed = design, design.layout.fixed
        size, widths = len(effects.values), [factor.shape[1] for factor in effects.factors]
        self._factor = np.repeat(np.arange(len(widths)), widths)
        self._fixed, self._border = np.zeros((fixed, fixed)), np.zeros((fixed, size))
        self._within, self._between = np.zeros((max(widths), size)), KeyedTally(1)

    def add(self, places: Index, values: Matrix, x: Covariates, weight: Vector) -> None:
        x.add_squares(self._fixed, weight)
        for i, (place, weighted) in enumerate(zip(places, values * weight, strict=True)):
            x.add_by_key(self._border, place, weighted)
            for j in range(i, len(places)):
                if self._factor[i] == self._factor[j]:
                    np.add.at(self._within[j - i], place, weighted * values[j])
                else:
                    keys = place * self._within.shape[1] + places[j]
                    self._between.add(keys, (weighted * values[j])[None])

    def sums(self) -> Crosses:
        restored = self._design.restored
        fixed, border = restored(restored(self._fixed).T), restored(self._border)
        return Crosses(fixed, border, self._within, self._between.sums())


class GroupTally:
    """The sums of one tile."""

    def __init__(
        self,
        design: Design,
        mesh: Mesh,
        effects: Effects,
        thinning: Thinning | None,
        *,
        coupled: bool,
    ) -> None:
        self._coupled = coupled
        self._design, self._mesh, self._effects, self._thinning = design, mesh, effects, thinning
        self._whole = _CrossTally(effects, design)
        self._part = None if thinning is None else _CrossTally(effects, design)
        self._cells, self._excess = KeyedTally(len(design.varying)), np.zeros(len(effects.values))

    def add(
        self,
        slab: Tile,
        nodes: tuple[Index, Index],
        codes: list[Index],
        x: Covariates,
        weight: Array,
    ) -> Array:
        """Add a slab, given each cell's nodes. Return how often each is in the Gram matrix."""
        mesh, effects, schema = self._mesh, self._effects, self._design.coding.schema
        site, time = (np.broadcast_to(node, slab.shape).ravel() for node in nodes)
        (places, values), x = effects.rows(codes, x.by_column), x.at()
        weight = weight.ravel()
        counted = 1.0 * (weight > 0)
        self._whole.add(places, values, x, weight)
        if not self._coupled:
            return np.asarray(counted.reshape(slab.shape))
        if self._thinning is not None:
            pairs = zip(effects.factors, codes, strict=True)
            rows = [factor.counts.take(code, mode="clip") for factor, code in pairs]
            keys = slab.keys([schema.y, *schema.x[:1]]).ravel()
            counted *= self._thinning.factors(keys, weight, (site, time), rows)
        kept, weight = np.flatnonzero(counted), counted * weight
        places, values, x = places.take(kept, axis=1), values.take(kept, axis=1), x.at(kept)
        if self._part is not None:
            self._part.add(places, values, x, weight[kept])
            excess = (weight[kept] * values) ** 2 * (1 - 1 / counted[kept])
            np.add.at(self._excess, places.ravel(), excess.ravel())
        cell = site[kept].astype(np.int64) * len(mesh.times) + time[kept]
        weighted = x.varying * weight[kept]
        for place, value in zip(places, values, strict=True):
            self._cells.add(place * (len(mesh.sites) * len(mesh.times)) + cell, weighted * value)
        return counted.reshape(slab.shape)

    def sums(self) -> GroupSums:
        part = None if self._part is None else self._part.sums()
        return GroupSums(
            self._whole.sums(), part, self._cells.sums() if self._coupled else None, self._excess
        )
