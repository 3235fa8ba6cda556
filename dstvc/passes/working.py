"""The weights and residuals that a family gives the cells of a slab."""

import numpy as np

from dstvc.arrays import Array, Index
from dstvc.data.coding import centred
from dstvc.data.tile import Tile
from dstvc.model.dispersion import dispersion_sums
from dstvc.model.noise import at_sites
from dstvc.passes.request import Request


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
