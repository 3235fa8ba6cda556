"""Gram blocks over listed cells, which are summed a short run of cells at a time."""

from typing import NamedTuple

import numpy as np

from dstvc.arrays import Array, Index, Matrix, as_run
from dstvc.bases.frame import Frame
from dstvc.linalg.entries import Columns
from dstvc.linalg.moments import signed_square

_LONGEST = 1024  # cells in a run, so that a period is one


class Run(NamedTuple):
    """Ê' and F̂', the `site` and `time` of some cells in them, and W there for each pair."""

    sites: Matrix
    times: Matrix
    site: Index | slice
    time: Index
    weights: Array


def runs_of(frame: Frame, weights: Array) -> list[Run]:
    assert frame.cells is not None
    (site, time), times = frame.cells, np.ascontiguousarray(frame.times.T)
    parts = map(as_run, np.array_split(np.arange(len(site)), -(-len(site) // _LONGEST)))
    return [Run(frame.by_vector, times, as_run(site[c]), time[c], weights[:, c]) for c in parts]


def block_of(runs: list[Run], pair: int, a: Columns, b: Columns) -> Matrix:
    """Return Z_a'Z_b. Each run is summed in its own type, and the runs in float64."""
    total, left, right = np.zeros((len(a.rows), len(b.rows))), _AtCells(a), _AtCells(b)
    alike = np.array_equal(a.rows, b.rows) and np.array_equal(a.slots, b.slots)
    for run in runs:
        if alike:
            total += signed_square(left(run), run.weights[pair])
        else:
            total += left(run) @ right(run, run.weights[pair]).T
    return total


class _AtCells:
    """Columns at a run's cells, as column × cell, in which order whole rows are copied."""

    def __init__(self, columns: Columns) -> None:
        self._depth, self._rows = 1 + columns.rows.max(), as_run(columns.rows)
        self._used, self._slots = np.unique(columns.slots, return_inverse=True)

    def __call__(self, run: Run, weight: Array | None = None) -> Matrix:
        sites, site = run.sites[: self._depth], run.site
        values = (sites[:, site] if isinstance(site, slice) else sites.take(site, 1))[self._rows]
        if weight is None and not self._used.any():
            return np.asarray(values)
        factors = run.times[self._used[:, None], run.time]
        factors = factors if weight is None else factors * weight
        if len(factors) == 1:
            return np.asarray(values * factors)
        factors = factors[self._slots]
        factors *= values
        return np.asarray(factors)
