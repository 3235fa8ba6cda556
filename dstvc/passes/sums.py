"""What a task sums over its tile. Z is never formed: all comes from products on the margins.

Covariates are centred and scaled here, and `assemble` restores their origin on the driver.
"""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.bases.product import Bases
from dstvc.data.tile import Tile
from dstvc.model.noise import at_sites
from dstvc.passes.covariates import Covariates
from dstvc.passes.groups import GroupSums, GroupTally
from dstvc.passes.request import Request
from dstvc.passes.sample import Sample
from dstvc.passes.sites import SiteSums
from dstvc.passes.weights import WeightSums, WeightTally
from dstvc.passes.working import working
from dstvc.runtime.heap import scratch_room

_STRETCH = 2048  # times, few enough for a slab to hold dozens of sites


@dataclass(frozen=True)
class Sums:
    """With r the working residual: X'Wr, Z'Wr as a stack of Γ, and sums of numbers by name.

    With groups, `pull` is U'Wr. At the start of a fit, Z'Wr is over the rows of the Gram matrix, so
    that their error is noise and does not grow with the signal. `pull` then has their row too.
    """

    fixed: Vector
    varying: Array
    totals: dict[str, Vector]
    weights: WeightSums | None
    sites: SiteSums | None
    sample: Sample | None
    pull: Matrix
    groups: GroupSums | None


@scratch_room()
def sum_tile(tile: Tile, request: Request) -> Sums:
    design, bases = request.design, request.design.bases
    schema, varying = design.coding.schema, design.varying
    tile, effects, groups = design.coding.coded(tile), request.effects, None
    partial = request.thinning is not None and request.point is None
    pull = np.zeros((1 + partial, 0 if effects is None else len(effects.values)))
    if effects is not None and request.mesh is not None:
        groups = GroupTally(design, request.mesh, effects, request.thinning)
    sample = None if request.quota is None else Sample.of(tile, design.coding, request.quota)
    tile, sites, by_site = tile.filled().compact(), request.sites, []
    from_knots = bases.from_knots()
    fixed = np.zeros(design.layout.fixed)
    score = np.zeros((len(varying), len(from_knots), bases.shape[1]))
    totals: dict[str, Vector] = {}
    tally = (
        None
        if request.mesh is None
        else WeightTally(design, request.mesh, tile, keyed=request.keyed)
    )
    gamma = None if request.point is None else from_knots @ design.centred_gamma(request.point)
    for _, stretch in tile.stretches(_STRETCH):
        time_nodes = order = None
        if tally is not None:
            time_nodes = tally.time_nodes(stretch.times)
            if stretch.cells is None and (np.diff(time_nodes) < 0).any():
                order = np.argsort(time_nodes, kind="stable")
                time_nodes = time_nodes[order]
        times, back = bases.at_stretch(stretch.times if order is None else stretch.times[order])
        short_gamma = None if gamma is None else gamma @ back
        short_score = np.zeros((*score.shape[:2], back.shape[1]))
        for _, slab in stretch.slabs():
            slab = slab if order is None else slab.at_times(order)
            mask = slab.complete(schema)
            if not mask.any():
                continue
            near = Bases.near_knots if request.mesh is None else request.mesh.near_knots
            frame = Frame(near(bases, slab.sites), times, slab.cells)
            x = Covariates.of(design, slab, mask)
            eta = None
            if short_gamma is not None:
                eta = np.einsum("p...,p...->...", frame.field(short_gamma), x.varying)
                if design.constant.size and request.point is not None:
                    eta += x.constant_part(request.point)
            known, shrunk = None, None
            if sites is not None:
                known = sites.find(slab.sites)
            if effects is not None:
                codes = effects.codes(slab, known)
                places, entries = effects.rows(codes, x.by_column)
                if eta is not None:
                    eta += (effects.values[places] * entries).sum(axis=0).reshape(eta.shape)
            weight, residual, found = working(slab, mask, eta, request, known)
            if sites is not None and known is not None:
                by_site.append(SiteSums.of(slab, known, x, weight, residual))
                if tally is not None and design.constant.size and sites.has_levels:
                    shrunk = design.site_means(at_sites(sites.means, known, 0))
            for name, value in found.items():
                totals[name] = totals.get(name, 0) + np.asarray(value)
            residuals = [residual]
            if tally is not None and time_nodes is not None:
                if groups is not None:
                    weight = mask * (1.0 if weight is None else weight)
                    factor = groups.add(slab, tally.nodes(slab, time_nodes), codes, x, weight)
                    weight, mask = factor * weight, factor > 0
                    residuals += [factor * residual] * partial
                tally.add(slab, time_nodes, mask, x, weight, shrunk)
            for total, values in zip(pull, residuals if effects else (), strict=False):
                np.add.at(total, places.ravel(), (entries * values.ravel()).ravel())
            if request.scored:
                short_score += frame.project(x.varying * residuals[-1])
            fixed += x.score(residual)
        score += short_score @ back.T
    weights = None if tally is None else tally.sums()
    site_sums = SiteSums.merged(by_site) if by_site else None
    by_group = None if groups is None else groups.sums()
    fixed = design.restored(fixed)
    return Sums(fixed, from_knots.T @ score, totals, weights, site_sums, sample, pull, by_group)


def merge_sums(parts: list[Sums]) -> Sums:
    names = {name for part in parts for name in part.totals}
    weights = [part.weights for part in parts if part.weights is not None]
    sites = [part.sites for part in parts if part.sites is not None]
    samples = [part.sample for part in parts if part.sample is not None]
    groups = [part.groups for part in parts if part.groups is not None]
    return Sums(
        np.sum([part.fixed for part in parts], axis=0),
        np.sum([part.varying for part in parts], axis=0),
        {n: np.sum([part.totals[n] for part in parts if n in part.totals], axis=0) for n in names},
        WeightSums.merged(weights) if weights else None,
        SiteSums.merged(sites) if sites else None,
        Sample.merged(samples) if samples else None,
        np.sum([part.pull for part in parts], axis=0),
        GroupSums.merged(groups) if groups else None,
    )
