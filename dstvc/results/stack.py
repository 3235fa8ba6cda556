"""Many draws of one Γ, whose fields slab after slab asks for."""

from functools import lru_cache, partial

import numpy as np

from dstvc.arrays import Array, Matrix
from dstvc.bases.frame import Frame

_KEPT = 4  # products, for the stretches that threads are at


class Stack:
    """Reading the draws costs more than all else in a thin slab.

    The slabs of a series share their site, and others their anchors in time. So the product with
    those is kept, where it is much smaller than the draws.
    """

    def __init__(self, gamma: Array) -> None:
        self.gamma = gamma
        self._at_site = lru_cache(_KEPT)(partial(_at_site, gamma))
        self._at_anchors = lru_cache(_KEPT)(partial(_at_anchors, gamma))

    def field(self, sites: Matrix, anchors: Matrix) -> Array:
        """Return Ê Γ F̂' as draw × site × anchor. Both bases have the type of Γ."""
        if len(sites) == 1:
            return np.asarray(self._at_site(sites.tobytes()) @ anchors.T)[:, None]
        if 4 * len(anchors) <= anchors.shape[1]:
            return np.asarray(sites @ self._at_anchors(anchors.tobytes()))
        return Frame(sites, anchors).field(self.gamma)


def _at_site(gamma: Array, site: bytes) -> Matrix:
    return np.asarray(np.frombuffer(site, gamma.dtype) @ gamma)


def _at_anchors(gamma: Array, anchors: bytes) -> Array:
    return np.asarray(gamma @ np.frombuffer(anchors, gamma.dtype).reshape(-1, gamma.shape[-1]).T)
