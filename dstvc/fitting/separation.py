"""Covariates that predict some responses perfectly, so that the likelihood has no maximum."""

import numpy as np
from scipy.linalg import eigh

from dstvc.arrays import Matrix
from dstvc.errors import listed, warn
from dstvc.model.design import Design
from dstvc.thresholds import SEPARATED


def separated(design: Design, now: Matrix, first: Matrix) -> list[str]:
    """Return the covariates of a direction in which the working weights have all but vanished."""
    values, vectors = eigh(now, first)
    lost = np.abs(vectors[:, values < SEPARATED])
    if not lost.size:
        return []
    involved = (lost / lost.max(axis=0)).max(axis=1) > 0.01
    names = [name for name, bad in zip(design.names, involved, strict=True) if bad]
    return [name for name in names if name != design.names[0]] or names


def warn_of_separation(design: Design, names: list[str]) -> None:
    warn(
        f"Separation: {listed(names)} can predict some values of {design.coding.schema.y!r} "
        "perfectly, so the likelihood has no maximum, and their estimates and standard errors "
        "mean nothing. Drop such a covariate, or merge a level whose responses are all alike."
    )
