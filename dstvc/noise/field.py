"""How much of the noise the intercept's terms in time may take while slopes are fitted.

Where they take all that their basis holds, slopes come to rest on the frequencies beyond it. So
what is as restless as white noise stays noise.
"""

import numpy as np
from scipy.sparse import csr_array

from dstvc.arrays import Index, Vector
from dstvc.model.layout import SPACE, Term
from dstvc.noise.cells import Cells
from dstvc.noise.groups import Groups
from dstvc.reml.whole import Solved


def whole_noise(cells: Cells, point: Solved, weight: Vector, residual: Vector) -> Vector:
    """Return the residuals with what the intercept took on linear axes, less the sites' means."""
    layout, mean = cells.design.layout, point.mean
    taken = np.zeros(layout.size)
    for axis, basis in enumerate(layout.bases.time):
        columns = layout.columns(Term(0, (SPACE, axis)))
        taken[columns] = mean[columns] * (basis.geometry == "flat")
    noise = residual + cells.fitted(taken)
    return np.asarray(noise - (cells.by_site(weight * noise) / cells.by_site(weight))[cells.site])


def restlessness(
    cells: Cells, groups: Groups, moment: Index, weight: Vector, noise: Vector
) -> Vector:
    """Return each octave's variance, as far as the noise's steps from moment to moment show it."""
    spatial, octave = cells.frame.sites[:, groups.rows], groups.octave[groups.rows]
    maps = csr_array((weight * noise, (moment, cells.site))) @ spatial
    steps = np.square(np.diff(maps, axis=0)).sum(axis=0) * len(maps) / max(2 * len(maps) - 2, 1)
    white = np.bincount(octave, cells.by_site(weight) @ spatial**2)
    return np.asarray(np.bincount(octave, steps) / np.maximum(white, 1e-300))
