"""The weights and residuals that a family gives the cells of a slab."""

import numpy as np

from dstvc.arrays import Array, Index
from dstvc.data.coding import centred
from dstvc.data.tile import Tile
from dstvc.families import Family
from dstvc.families.links import IDENTITY
from dstvc.model.noise import at_sites
from dstvc.passes.deviances import likelihood_sums, null_sums, powers
from dstvc.passes.request import Request


def working(
    slab: Tile,
    mask: Index,
    eta: Array | None,
    request: Request,
    known: Index | None,
    *,
    sums: bool = True,
) -> tuple[Array | None, Array, dict[str, object]]:
    """Return the working weight (None for 1), the weighted working residual, and some sums.

    `known` holds the positions of the slab's sites among those of the request. Without `sums`,
    those of the likelihood are left out.
    """
    coding, family = request.design.coding, request.families[0]
    schema = coding.schema
    given = None if schema.weights is None else centred(slab.values[schema.weights], 0, mask)
    offset = None if schema.offset is None else centred(slab.values[schema.offset], 0, mask)
    found: dict[str, object] = {"count": np.count_nonzero(mask)}
    weight = given
    if request.sites is not None and known is not None and eta is not None:
        eta = eta + slab.by_site(at_sites(request.sites.level, known, 0)) * mask
        if family.uneven or request.sites.uneven:
            precision = slab.by_site(at_sites(request.sites.precision, known, 1))
            weight = precision * (mask if given is None else given)
    if family.linear:
        residual = centred(slab.values[schema.y], coding.level, mask)
        for part in offset, eta:
            if part is not None:
                residual -= part
        weighted = residual if weight is None else weight * residual
        found["squares"] = found["bounded"] = np.vdot(weighted, residual)
        if family.limit < np.inf:
            # What the limit takes from the score stays in the noise.
            excess = weighted * residual / family.limit
            weighted, found["tails"] = weighted / np.maximum(excess, 1), powers(excess)
        return weight, weighted, found

    # The other cells have no weight, and a value that every family allows.
    taken = coding.level if family.link is IDENTITY else 0.0  # from y itself, to keep its digits
    y = centred(slab.values[schema.y], taken, mask) + ~mask
    prior = mask * 1.0 if weight is None else weight
    base = np.asarray(coding.level - taken + (0.0 if offset is None else offset))
    if eta is None:
        mean = family.start(y, prior, family.link.mean(base))
        information, residual = family.working(y, mean, prior)
        residual = residual + (family.link.eta(mean) - base)
    else:
        eta = eta + base
        information, residual = family.working(y, family.link.mean(eta), prior)
    if family.limit < np.inf and eta is not None:
        found["tails"] = powers(information * residual**2)
        information, residual = _bounded(family, y, eta, prior, information, residual)
        found["scores"] = np.sum(np.square(information * residual))
    if sums:
        # Only a density minds a weight of zero.
        cells = np.flatnonzero(mask) if family.estimated and not mask.all() else slice(None)
        y, prior, counted = y.ravel()[cells], prior.ravel()[cells], mask.ravel()[cells] * 1.0
        own = None if given is None else given.ravel()[cells]
        null = request.null + (base if offset is None else base.ravel()[cells])
        found["null"], tails = null_sums(family, y, null, own, counted)
        if eta is None:
            found["tails"] = tails
        else:
            eta = eta.ravel()[cells]
            found |= likelihood_sums(request.families, y, eta, prior)
            if weight is not given:
                unweighed = counted if own is None else own
                found["deviance"] = family.deviance(y, eta, unweighed).sum()
    weighted = information * residual
    return information, weighted, found | {"squares": np.vdot(weighted, residual)}


def _bounded(
    family: Family, y: Array, eta: Array, weight: Array, information: Array, residual: Array
) -> tuple[Array, Array]:
    """Return working weights and residuals under which no cell promises more than the limit.

    Nor does one in a long tail promise more than its deviance, which is all that it can give.
    """
    lost = family.deviance(y, eta, weight) / family.scale
    information = information / np.maximum(lost / family.limit, 1)
    promised = np.clip(lost, family.limit / 2, family.limit)
    stiffer = np.maximum(information * residual**2 / promised, 1)
    return information * stiffer, residual / stiffer
