"""The weights and residuals that a family gives the cells of a slab."""

import numpy as np

from dstvc.arrays import Array, Index, Vector
from dstvc.data.coding import centred
from dstvc.data.tile import Tile
from dstvc.model.families import Family
from dstvc.model.families.base import tabulated
from dstvc.model.noise import at_sites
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
        if family.uneven:
            precision = slab.by_site(at_sites(request.sites.precision, known, 1))
            weight = precision * (mask if given is None else given)
    if family.linear:
        residual = centred(slab.values[schema.y], coding.level, mask)
        for part in offset, eta:
            if part is not None:
                residual -= part
        weighted = residual if weight is None else weight * residual
        return weight, weighted, found | {"squares": np.vdot(weighted, residual)}

    # The other cells have no weight, and a value that every family allows.
    y = centred(slab.values[schema.y], 0, mask) + ~mask
    prior = mask * 1.0 if weight is None else weight
    base = np.asarray(coding.level if offset is None else coding.level + offset)
    if eta is None:
        mean = family.start(y, prior, family.link.mean(base))
        information, residual = family.working(y, mean, prior)
        residual = residual + (family.link.eta(mean) - base)
    else:
        eta = eta + base
        information, residual = family.working(y, family.link.mean(eta), prior)
    if sums:
        cells = slice(None) if mask.all() else np.flatnonzero(mask)
        y, prior = y.ravel()[cells], prior.ravel()[cells]
        own = None if given is None else given.ravel()[cells]
        null = request.null + (base if offset is None else base.ravel()[cells])
        found["null"] = _null_sums(family, y, null, own)
        if eta is not None:
            eta = eta.ravel()[cells]
            found |= _likelihood_sums(request.families, y, eta, prior)
            if weight is not given:
                found["deviance"] = family.deviance(
                    y, eta, np.ones(1) if own is None else own
                ).sum()
    weighted = information * residual
    return information, weighted, found | {"squares": np.vdot(weighted, residual)}


def _likelihood_sums(
    families: tuple[Family, ...], y: Vector, eta: Vector, weight: Vector
) -> dict[str, object]:
    """Return the deviance, and l less its saturated value, which is the kernel, for each family."""
    family, deviances = families[0], [one.deviance(y, eta, weight).sum() for one in families]
    kernel = [-0.5 * lost / one.scale for one, lost in zip(families, deviances, strict=True)]
    found: dict[str, object] = {"kernel": kernel, "deviance": deviances[0]}
    if family.estimated:
        pooled = (y, weight) if family.scaled else tabulated(y, weight)
        found["saturated"] = family.saturated(*pooled).sum()
        found["parameters"] = family.sums(y, eta, weight)
    return found


def _null_sums(family: Family, y: Vector, eta: Array, weight: Vector | None) -> list[float]:
    """Return the deviance of the model without covariates, its information and its score."""
    repeats = np.ones(len(y))
    if weight is None and not eta.ndim:
        y, repeats = tabulated(y, repeats)
    weight = np.ones(len(y)) if weight is None else weight
    information, residual = family.working(y, family.link.mean(eta), weight)
    parts = family.deviance(y, eta, weight), information, information * residual
    return [float(repeats @ part) for part in parts]
