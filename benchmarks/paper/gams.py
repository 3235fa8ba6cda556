"""Against GAMs: a sample of a 500 × 200 panel is fitted, and the other cells are predicted."""

from functools import partial

import numpy as np
import xarray as xr

import dstvc
from benchmarks.paper import report, runs
from benchmarks.paper.methods import Methods, add_rscript
from benchmarks.paper.panels import COVARIATES, by_cell, rmse

CASES = ("2000", "10000", "50000")
METHODS = ("STc_int", "LM", "S", "mgcv", "mgcv-large")
PERIOD = 20


def draw(case: str, seed: int) -> xr.Dataset:
    panel = dstvc.simulate(500, 200, period=PERIOD, truth="STc_int", sd=(1, 2, 0.5), seed=seed)
    order = np.random.default_rng(seed).permutation(panel["y"].size).reshape(panel["y"].shape)
    return panel.compute().assign(observed=(panel["y"].dims, order < int(case)))


def score(methods: Methods, case: str, panel: xr.Dataset, method: str) -> runs.Line:
    found = methods.estimate(method, panel.assign(y=panel["y"].where(panel["observed"])), PERIOD)
    seen, y, *x = (panel[name].to_numpy().ravel() for name in ("observed", "y", *COVARIATES[1:]))
    error = y - found.beta[0] - np.sum(found.beta[1:] * x, axis=0)
    return found.cost | {
        "rmse": rmse(found.beta[:, seen], by_cell(panel["beta"])[:, seen]),
        "prediction": float(np.sqrt(np.mean(error[~seen] ** 2))),
    }


def main() -> None:
    parser = runs.parser(__doc__, CASES, runs=200)
    add_rscript(parser)
    arguments = parser.parse_args()
    methods = Methods(rscript=arguments.rscript)
    experiment = runs.Experiment("gams", CASES, METHODS, draw, partial(score, methods))
    results = runs.complete(experiment, arguments, methods.absent(METHODS))
    tables = {"Against GAMs": report.comparison(results, METHODS[0], "N")}
    figure = report.comparison_figure(results, "N =")
    report.write(runs.stem("gams", arguments), results, tables, figure)


if __name__ == "__main__":
    main()
