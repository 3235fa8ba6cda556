"""Fit dstvc: `python -m benchmarks.paper.fitters.own FOLDER PRESET PERIOD ERRORS`."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.paper.fitters.cost import measured
from benchmarks.paper.panels import COVARIATES, by_cell, fit_panel


def main(folder: Path, preset: str, period: float, errors: bool) -> None:
    cells = pd.read_csv(folder / "cells.csv")
    cube = xr.Dataset.from_dataframe(cells.set_index(["site", "time"]))
    places = {name: ("site", cube[name].to_numpy()[:, 0]) for name in ("east", "north")}
    cube = cube[["y", *COVARIATES[1:]]].assign_coords(places)
    with measured(folder) as notes:
        fit = fit_panel(cube, period, preset)
        notes["converged"] = fit.converged
    # With `at`, a site that happens to have no observation is predicted like any other.
    fields = fit.coefficients(cube)[["estimate", "std_error"] if errors else ["estimate"]].compute()
    np.concatenate([by_cell(field) for field in fields.values()]).tofile(folder / "fields.bin")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2], float(sys.argv[3]), sys.argv[4] == "True")
