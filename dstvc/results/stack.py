"""Many rows of coefficients, whose fields slab after slab asks for."""

from functools import lru_cache, partial

import numpy as np

from dstvc.arrays import Array, Matrix
from dstvc.bases.frame import Frame
from dstvc.model.layout import Layout

_KEPT = 8  # products, for the covariates and stretches that threads are at


class Stack:
    """Reading the rows costs more than all else in a thin slab.

    The slabs of a series share their site, and others their anchors in time. So the product with
    those is kept, where it is much smaller than the rows.
    """

    def __init__(self, rows: Matrix, layout: Layout) -> None:
        self.rows, self._gamma = rows, rows[:, layout.fixed :].reshape(-1, *layout.shape)
        self._at_site = lru_cache(_KEPT)(partial(_at_site, self._gamma))
        self._at_anchors = lru_cache(_KEPT)(partial(_at_anchors, self._gamma))

    def field(self, p: int, sites: Matrix, anchors: Matrix) -> Array:
        """Return a varying covariate's Ê Γ F̂', as row × site × anchor."""
        if len(sites) == 1:
            return np.asarray(self._at_site(p, sites.tobytes()) @ anchors.T)[:, None]
        if 4 * len(anchors) <= anchors.shape[1]:
            return np.asarray(sites @ self._at_anchors(p, anchors.tobytes()))
        return Frame(sites, anchors).field(self._gamma[:, p])


def _at_site(gamma: Array, p: int, site: bytes) -> Matrix:
    return np.asarray(np.frombuffer(site) @ gamma[:, p])


def _at_anchors(gamma: Array, p: int, anchors: bytes) -> Array:
    return np.asarray(gamma[:, p] @ np.frombuffer(anchors).reshape(-1, gamma.shape[-1]).T)
