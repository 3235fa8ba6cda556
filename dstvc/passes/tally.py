"""What a pass sums over one tile, slab by slab.

Covariates are centred and scaled here, and `assemble` restores their origin on the driver.
"""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.bases.product import Bases
from dstvc.data.coding import centred
from dstvc.data.tile import SLAB_CELLS, Tile
from dstvc.model.noise import at_sites
from dstvc.passes.covariates import Covariates
from dstvc.passes.groups import GroupSums, GroupTally
from dstvc.passes.keyed import Keyed, KeyedTally
from dstvc.passes.request import Request
from dstvc.passes.sample import Sample
from dstvc.passes.scores import Scores, ScoreTally
from dstvc.passes.sites import SiteSums, by_site
from dstvc.passes.weights import WeightSums, WeightTally
from dstvc.passes.working import working

_NUMBERS = 2**19  # in a slab's X


@dataclass(frozen=True)
class Sums:
    """With r the working residual: the `scores` of Wr, and sums of numbers by name.

    With v what the request's probe fits, `probed` has the scores of Wv, and `probed_sites` each
    site's sum of it. With groups, `pull` is U'Wr. At the start of a fit, Z'Wr is over the rows of
    the Gram matrix, so that their error is noise and does not grow with the signal. `pull` then has
    their row too.
    """

    scores: Scores
    totals: dict[str, Vector]
    weights: WeightSums | None
    sites: SiteSums | None
    samples: list[Sample]
    pull: Matrix
    groups: GroupSums | None
    probed: Scores | None
    probed_sites: Keyed


class Tally:
    """The sums of one tile, as far as its stretches have been added."""

    def __init__(self, request: Request, tile: Tile) -> None:
        design, mesh, effects = request.design, request.mesh, request.effects
        self.request, self.scores = request, ScoreTally(design, request.coefficients)
        self.probed = None if request.probe is None else ScoreTally(design, request.probe)
        self.probed_sites = KeyedTally(1)
        self.by_site: list[SiteSums] = []
        self.totals: dict[str, Vector] = {}
        self.weights = self._groups = None
        if mesh is not None:
            self.weights = WeightTally(design, mesh, tile, keyed=request.keyed)
            if effects is not None:
                self._groups = GroupTally(
                    design, mesh, effects, request.thinning, coupled=request.coupled
                )
        rows = 1 + (request.thinning is not None and request.coefficients is None)
        self._pull = np.zeros((rows, 0 if effects is None else len(effects.values)))

    def add(self, stretch: Tile) -> None:
        design, mesh = self.request.design, self.request.mesh
        time_nodes = order = None
        if self.weights is not None:
            time_nodes = self.weights.time_nodes(stretch.times)
            if stretch.cells is None and (np.diff(time_nodes) < 0).any():
                order = np.argsort(time_nodes, kind="stable")
                time_nodes = time_nodes[order]
        times, back = design.bases.at_stretch(
            stretch.times[slice(None) if order is None else order]
        )
        for scores in filter(None, [self.scores, self.probed]):
            scores.begin(back)
        near = Bases.near_knots if mesh is None else mesh.near_knots
        for _, slab in stretch.slabs(min(SLAB_CELLS, _NUMBERS // len(design.dense))):
            slab = slab if order is None else slab.at_times(order)
            if (mask := slab.complete(design.coding.schema)).any():
                frame = Frame(near(design.bases, slab.sites), times, slab.cells)
                self._add_slab(slab, mask, frame, time_nodes)

    def count(self, name: str, value: object) -> None:
        self.totals[name] = self.totals.get(name, 0) + np.asarray(value)

    def sums(self, samples: list[Sample]) -> Sums:
        return Sums(
            self.scores.sums(),
            self.totals,
            None if self.weights is None else self.weights.sums(),
            SiteSums.merged(self.by_site) if self.by_site else None,
            samples,
            self._pull,
            None if self._groups is None else self._groups.sums(),
            None if self.probed is None else self.probed.sums(),
            self.probed_sites.sums(),
        )

    def _add_slab(self, slab: Tile, mask: Mask, frame: Frame, time_nodes: Index | None) -> None:
        request, design = self.request, self.request.design
        sites, effects, x = request.sites, request.effects, Covariates.of(design, slab, mask)
        eta, known = self.scores.fitted(frame, x), None if sites is None else sites.find(slab.sites)
        if effects is not None:
            codes = effects.codes(slab, known)
            places, entries = effects.rows(codes, x.by_column)
            if eta is not None:
                eta += (effects.values[places] * entries).sum(axis=0).reshape(eta.shape)
        weight, residual, found = working(slab, mask, eta, request, known)
        for name, value in found.items():
            self.count(name, value)
        if known is not None:
            self.by_site.append(SiteSums.of(slab, known, x, weight, residual))
        if self.probed is not None and (moved := self.probed.fitted(frame, x)) is not None:
            moved = moved if weight is None else moved * weight
            self.probed.add(frame, x, moved, moved)
            if known is not None:
                self.probed_sites.add(known, by_site(slab, x.dense[0], moved)[None])

        residuals = [residual]
        if self.weights is not None and time_nodes is not None:
            if design.family.linear and eta is not None:
                self.count("response", _response_sums(slab, mask, x))
            if self._groups is not None:
                weight = mask * (1.0 if weight is None else weight)
                nodes = self.weights.nodes(slab, time_nodes)
                factor = self._groups.add(slab, nodes, codes, x, weight)
                weight, mask = factor * weight, factor > 0
                residuals += [factor * residual] * (len(self._pull) - 1)
            means = None
            if sites is not None and known is not None and sites.has_levels:
                means = design.site_means(at_sites(sites.means, known, 0))
            self.weights.add(slab, time_nodes, mask, x, weight, means)
        for total, values in zip(self._pull, residuals if effects else (), strict=False):
            np.add.at(total, places.ravel(), (entries * values.ravel()).ravel())
        self.scores.add(frame, x, residual, residuals[-1] if request.scored else None)


def _response_sums(slab: Tile, mask: Mask, x: Covariates) -> Array:
    """Return Σ w, y'Wy and X'Wy with the weights as given, which no model has a say in."""
    coding = x.design.coding
    y = centred(slab.values[coding.schema.y], coding.level, mask)
    if coding.schema.offset is not None:
        y -= centred(slab.values[coding.schema.offset], 0, mask)
    name = coding.schema.weights
    weight = x.dense[0] if name is None else centred(slab.values[name], 0, mask)
    weighted = weight * y
    return np.hstack([weight.sum(), np.vdot(weighted, y), x.design.restored(x.score(weighted))])
