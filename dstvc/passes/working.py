"""The weights and residuals that a family gives the cells of a slab."""

import numpy as np

from dstvc.arrays import Array, Index, Vector
from dstvc.data.coding import centred
from dstvc.data.tile import Tile
from dstvc.model.families import Family
from dstvc.model.families.base import tabulated
from dstvc.model.families.links import IDENTITY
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
            weighted, found["tails"] = weighted / np.maximum(excess, 1), _tails(excess)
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
        found["tails"] = _tails(information * residual**2)
        information, residual = _bounded(family, y, eta, prior, information, residual)
    if sums:
        cells = slice(None) if mask.all() else np.flatnonzero(mask)
        y, prior = y.ravel()[cells], prior.ravel()[cells]
        own = None if given is None else given.ravel()[cells]
        null = request.null + (base if offset is None else base.ravel()[cells])
        found["null"], tails = _null_sums(family, y, null, own)
        if eta is None:
            found["tails"] = tails
        else:
            eta = eta.ravel()[cells]
            found |= _likelihood_sums(request.families, y, eta, prior)
            if weight is not given:
                unweighed = np.ones(1) if own is None else own
                found["deviance"] = family.deviance(y, eta, unweighed).sum()
    weighted = information * residual
    return information, weighted, found | {"squares": np.vdot(weighted, residual)}


def _tails(squares: Array) -> list[float]:
    return [float(squares.sum()), float(np.vdot(squares, squares))]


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


def _likelihood_sums(
    families: tuple[Family, ...], y: Vector, eta: Vector, weight: Vector
) -> dict[str, object]:
    """Return the deviance, and l less its saturated value, which is the kernel, for each family."""
    family, kernel = families[0], []
    found: dict[str, object] = {}
    for one in reversed(families):
        lost = one.deviance(y, eta, weight)
        found["deviance"] = total = lost.sum()
        if one.limit < np.inf:
            # Past the limit, the deviance grows as its logarithm.
            excess = np.maximum(lost / (one.scale * one.limit), 1)
            found["beyond"], found["excess"] = np.sum(excess > 1), _tails(excess - 1)
            found["bounded"] = np.sum(lost / excess) / one.scale
            total = np.sum(lost / excess * (1 + np.log(excess)))
            found["forgiven"] = (lost.sum() - total) / (2 * one.scale)
        kernel.append(-0.5 * total / one.scale)
    found["kernel"] = kernel[::-1]
    if family.estimated:
        pooled = (y, weight) if family.scaled else tabulated(y, weight)
        found["saturated"] = family.saturated(*pooled).sum()
        if family.limit < np.inf:
            # A gross outlier would otherwise pull as hard as a cell at the limit.
            weight = weight / (excess * np.maximum(excess / 10, 1))
        found["parameters"] = family.sums(y, eta, weight)
    return found


def _null_sums(
    family: Family, y: Vector, eta: Array, weight: Vector | None
) -> tuple[list[float], list[float]]:
    """Return the deviance, information and score of the model without covariates, and its tails."""
    repeats = np.ones(len(y))
    if weight is None and not eta.ndim:
        y, repeats = tabulated(y, repeats)
    weight = np.ones(len(y)) if weight is None else weight
    information, residual = family.working(y, family.link.mean(eta), weight)
    score = information * residual
    parts = family.deviance(y, eta, weight), information, score, score * residual
    sums = [float(repeats @ part) for part in (*parts, parts[-1] ** 2)]
    return sums[:3], sums[3:]
