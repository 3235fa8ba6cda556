"""What a pass sums of a family's likelihood over the cells of a slab."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Array, Vector
from dstvc.families import Family
from dstvc.families.base import tabulated


def likelihood_sums(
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
            found["beyond"], found["excess"] = np.sum(excess > 1), powers(excess - 1)
            found["bounded"] = np.sum(lost / excess) / one.scale
            total = np.sum(lost / excess * (1 + np.log(excess)))
            found["forgiven"] = (lost.sum() - total) / (2 * one.scale)
        kernel.append(-0.5 * (total + one.blurring(y, eta, weight)) / one.scale)
    found["kernel"] = kernel[::-1]
    if family.estimated:
        pooled = (y, weight) if family.scaled else tabulated(y, weight)
        found["saturated"] = family.saturated(*pooled).sum()
        if family.limit < np.inf:
            # A gross outlier would otherwise pull as hard as a cell at the limit.
            weight = weight / (excess * np.maximum(excess / 10, 1))
        found["parameters"] = family.sums(y, eta, weight)
    return found


def null_sums(
    family: Family, y: Vector, eta: Array, weight: Vector | None, repeats: Vector
) -> tuple[list[float], list[float]]:
    """Return the deviance, information and score of the model without covariates, and its tails."""
    family = replace(family, blur=0.0)
    if weight is None and not eta.ndim:
        y, repeats = tabulated(y, repeats)
    weight = np.ones(len(y)) if weight is None else weight
    information, residual = family.working(y, family.link.mean(eta), weight)
    score = information * residual
    parts = family.deviance(y, eta, weight), information, score, score * residual
    sums = [float(repeats @ part) for part in (*parts, parts[-1] ** 2)]
    return sums[:3], sums[3:]


def powers(squares: Array) -> list[float]:
    """Return the sum of the values and that of their squares, which show a long tail."""
    return [float(squares.sum()), float(np.vdot(squares, squares))]
