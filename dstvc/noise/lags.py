"""Covariates that are the response's own last value, on any scale.

Such a covariate carries each site's state from one time to the next. So does the intercept's
interaction with that axis, but only where the response was seen. A slope that is fitted given it is
far too small for a forecast or a new site.
"""

import numpy as np

from dstvc.arrays import Index, Vector
from dstvc.noise.cells import Cells
from dstvc.thresholds import CLEAR, LAGGED


def runs_of_three(cells: Cells, axis: int) -> Index:
    """Return the rows at three successive times of one series, as 3 × run."""
    series, times = cells.series(axis), cells.tile.times
    step = np.unique(times[:, axis], return_inverse=True)[1][cells.time]
    order = np.lexsort((step, series))
    follows = (np.diff(series[order]) == 0) & (np.diff(step[order]) == 1)
    return np.asarray(order[np.flatnonzero(follows[:-1] & follows[1:]) + np.arange(3)[:, None]])


def is_lagged(x: Vector, y: Vector, runs: Index) -> bool:
    """Return whether x rises and falls just as y did one step before."""
    before, now = np.sign(y[runs[1]] - y[runs[0]]), np.sign(x[runs[2]] - x[runs[1]])
    before, now = before[before != 0], now[before != 0]
    if not (before.size and np.ptp(before) and np.ptp(now)):
        return False
    return bool(abs(np.corrcoef(before, now)[0, 1]) > max(LAGGED, CLEAR / np.sqrt(len(now))))
