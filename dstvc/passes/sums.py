"""What a task sums over its tile. Z is never formed: all comes from products on the margins.

Covariates are centred and scaled here, and `assemble` restores their origin on the driver.
"""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Index, Vector
from dstvc.bases.frame import Frame
from dstvc.bases.mesh import Mesh
from dstvc.data.coding import centred
from dstvc.data.tile import Tile
from dstvc.model.design import Design
from dstvc.model.dispersion import dispersion_sums
from dstvc.model.noise import Sites, at_sites
from dstvc.passes.sample import Quota, Sample
from dstvc.passes.sites import SiteSums
from dstvc.passes.weights import WeightSums, WeightTally
from dstvc.runtime.heap import scratch_room


@dataclass(frozen=True)
class Request:
    """What a pass is to sum: the score at a point, and the Gram weights if `mesh` is given.

    `point` holds coefficients for all columns. None asks for the start: zero, or for a response
    that is not Gaussian a mean halfway to the data. `dispersions` holds the current one, and then
    the last. `null` is the intercept of the model without covariates. `sites` have levels and
    variances, and get sums of their own. A `quota` asks for a sample.
    """

    design: Design
    mesh: Mesh | None
    point: Vector | None = None
    dispersions: tuple[float, ...] = (1.0,)
    null: float = 0.0
    sites: Sites | None = None
    quota: Quota | None = None


@dataclass(frozen=True)
class Sums:
    """With r the working residual: X'Wr, Z'Wr as a stack of Γ, and sums of numbers by name."""

    fixed: Vector
    varying: Array
    totals: dict[str, Vector]
    weights: WeightSums | None
    sites: SiteSums | None
    sample: Sample | None


@scratch_room()
def sum_tile(tile: Tile, request: Request) -> Sums:
    design, bases = request.design, request.design.bases
    schema, varying = design.coding.schema, list(design.varying)
    sample = None if request.quota is None else Sample.of(tile, design.coding, request.quota)
    tile, sites, by_site = tile.filled(), request.sites, []
    from_knots = bases.from_knots()
    fixed = np.zeros(design.layout.fixed)
    score = np.zeros((len(varying), len(from_knots), bases.shape[1]))
    totals: dict[str, Vector] = {}
    tally = None if request.mesh is None else WeightTally(design, request.mesh, tile)
    gamma = None if request.point is None else from_knots @ design.centred_gamma(request.point)
    for _, stretch in tile.stretches():
        times, back = bases.at_stretch(stretch.times)
        short_gamma = None if gamma is None else gamma @ back
        short_score = np.zeros((*score.shape[:2], back.shape[1]))
        time_nodes = None if tally is None else tally.time_nodes(stretch.times)
        for _, slab in stretch.slabs():
            mask = slab.complete(schema)
            if not mask.any():
                continue
            frame = Frame(bases.near_knots(slab.sites), times, slab.cells)
            x = design.coding.matrix(slab, mask)
            x_varying = x if len(varying) == len(x) else x[varying]
            eta = None
            if short_gamma is not None and request.point is not None:
                eta = np.einsum("p...,p...->...", frame.field(short_gamma), x_varying)
                if len(varying) < len(x):
                    eta += np.tensordot(request.point[design.constant], x[design.constant], 1)
            known, shrunk = None, None
            if sites is not None:
                known = sites.find(slab.sites)
            weight, residual, found = working(slab, mask, eta, request, known)
            if sites is not None and known is not None:
                by_site.append(SiteSums.of(slab, known, x, weight, residual))
                if tally is not None and design.constant.size and sites.has_levels:
                    shrunk = at_sites(design.from_origin(sites.means), known, 0)
            for name, value in found.items():
                totals[name] = totals.get(name, 0) + np.asarray(value)
            short_score += frame.project(x_varying * residual)
            fixed[design.constant] += x[design.constant].reshape(-1, mask.size) @ residual.ravel()
            if tally is not None and time_nodes is not None:
                tally.add(slab, time_nodes, mask, x, weight, shrunk)
        score += short_score @ back.T
    fixed[varying] = score[:, 0, 0]
    weights = None if tally is None else tally.sums()
    site_sums = SiteSums.merged(by_site) if by_site else None
    return Sums(fixed, from_knots.T @ score, totals, weights, site_sums, sample)


def merge_sums(parts: list[Sums]) -> Sums:
    names = {name for part in parts for name in part.totals}
    weights = [part.weights for part in parts if part.weights is not None]
    sites = [part.sites for part in parts if part.sites is not None]
    samples = [part.sample for part in parts if part.sample is not None]
    return Sums(
        np.sum([part.fixed for part in parts], axis=0),
        np.sum([part.varying for part in parts], axis=0),
        {n: np.sum([part.totals[n] for part in parts if n in part.totals], axis=0) for n in names},
        WeightSums.merged(weights) if weights else None,
        SiteSums.merged(sites) if sites else None,
        Sample.merged(samples) if samples else None,
    )


def working(
    slab: Tile, mask: Index, eta: Array | None, request: Request, known: Index | None
) -> tuple[Array | None, Array, dict[str, object]]:
    """Return the working weight (None for 1), the weighted working residual, and some sums.

    `known` holds the positions of the slab's sites among those of the request.
    """
    coding = request.design.coding
    schema, family = coding.schema, request.design.family
    weight = None if schema.weights is None else centred(slab.values[schema.weights], 0, mask)
    offset = None if schema.offset is None else centred(slab.values[schema.offset], 0, mask)
    found: dict[str, object] = {"count": np.count_nonzero(mask)}
    if request.sites is not None and known is not None and eta is not None:
        eta = eta + slab.by_site(at_sites(request.sites.level, known, 0)) * mask
        if family.linear:
            precision = slab.by_site(at_sites(request.sites.precision, known, 1))
            weight = precision * (mask if weight is None else weight)
    if family.linear:
        residual = centred(slab.values[schema.y], coding.level, mask)
        for part in offset, eta:
            if part is not None:
                residual -= part
        weighted = residual if weight is None else weight * residual
        return weight, weighted, found | {"squares": np.vdot(weighted, residual)}

    dispersion = request.dispersions[0]
    y, prior = centred(slab.values[schema.y], 0, mask), mask * 1.0 if weight is None else weight
    base = np.asarray(coding.level if offset is None else coding.level + offset)
    if eta is None:
        mean = family.start(y, prior, family.mean(base))
        information, score = family.working(y, mean, dispersion)
        score = score + information * (family.link(mean) - base)
    else:
        eta += base
        mean = family.mean(eta)
        information, score = family.working(y, mean, dispersion)
        found["kernel"] = [
            np.vdot(prior, family.kernel(y, eta, mean, a)) for a in request.dispersions
        ]
        if family.shape is not None:
            found["dispersion"] = dispersion_sums(y, mean, prior, dispersion)
    if offset is not None:
        null_eta = base + request.null
        null_mean = family.mean(null_eta)
        parts = (
            family.kernel(y, null_eta, null_mean, dispersion),
            *family.working(y, null_mean, dispersion),
        )
        found["null"] = [np.vdot(prior, part) for part in parts]
    weighted = prior * score
    return (
        prior * information,
        weighted,
        found | {"squares": np.vdot(weighted, score / information)},
    )
