"""How a mean follows from the linear predictor η."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from dstvc.arrays import Array

MOST_ETA = 200.0


@dataclass(frozen=True)
class Link:
    """`units` are those of η, if they are not y's. No step in η need be longer than `stride`."""

    name: str | None
    units: str | None
    eta: Callable[[Array], Array]
    mean: Callable[[Array], Array]
    stride: float


def _exp(eta: Array) -> Array:
    return np.asarray(np.exp(np.clip(eta, -MOST_ETA, MOST_ETA)))


def _expit(eta: Array) -> Array:
    return np.asarray(1 / (1 + np.exp(-np.clip(eta, -MOST_ETA, 35))))


IDENTITY = Link(None, None, np.asarray, np.asarray, np.inf)
LOG = Link("log", "log mean", np.log, _exp, 2.0)
LOGIT = Link("logit", "log odds", special.logit, _expit, 2.0)
