"""Fit GWR or GTWR: `python -m benchmarks.paper.fitters.local FOLDER METHOD`, without dstvc.

Both use a fixed exponential kernel, and search its bandwidth by AICc.
"""

import sys
from importlib.metadata import version
from pathlib import Path

import numpy as np

from benchmarks.paper.fitters.cost import measured

# mgtwr rounds its search to one decimal, so the unit square is stretched to the span of the times.
SIDE = 10
BANDWIDTHS = {"bw_min": 0.1, "bw_max": SIDE / 2}
TIME_SCALES = {"tau_min": 0.0, "tau_max": 4.0}
KERNEL = {"kernel": "exponential", "fixed": True}


def gwr(
    folder: Path, places: np.ndarray, _: np.ndarray, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    with measured(folder) as notes:
        bandwidth = Sel_BW(places, y, x, n_jobs=1, **KERNEL).search(criterion="AICc", **BANDWIDTHS)
        beta = GWR(places, y, x, bandwidth, n_jobs=1, **KERNEL).fit().params
        notes.update(bandwidth=bandwidth / SIDE, version=f"mgwr {version('mgwr')}")
    return beta


def gtwr(
    folder: Path, places: np.ndarray, time: np.ndarray, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    from mgtwr.model import GTWR
    from mgtwr.sel import SearchGTWRParameter

    with measured(folder) as notes:
        search = SearchGTWRParameter(places, time, x, y, **KERNEL)
        bandwidth, tau = search.search(criterion="AICc", **BANDWIDTHS, **TIME_SCALES)
        beta = GTWR(places, time, x, y, bandwidth, tau, **KERNEL).fit().betas
        notes.update(bandwidth=bandwidth / SIDE, tau=tau, version=f"mgtwr {version('mgtwr')}")
    return beta


def main(folder: Path, method: str) -> None:
    cells = np.genfromtxt(folder / "cells.csv", delimiter=",", names=True)
    places, time, x, y = (
        np.column_stack([cells[name] for name in names])
        for names in (["east", "north"], ["time"], ["x2", "x3"], ["y"])
    )
    beta = {"GWR": gwr, "GTWR": gtwr}[method](folder, SIDE * places, time, x, y)
    np.asarray(beta, float).T.tofile(folder / "fields.bin")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
