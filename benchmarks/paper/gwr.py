"""Against GWR and GTWR: three scenarios on a 100 × 10 panel with no cycle."""

import sys
from functools import partial

import xarray as xr

import dstvc
from benchmarks.paper import report, runs
from benchmarks.paper.methods import Methods, program
from benchmarks.paper.panels import by_cell, rmse

CASES = {
    "I": ("ST_int", "ST_int", "ST_int"),
    "II": ("ST_int", "ST_int", "S"),
    "III": ("ST_int", "S", "ST_int"),
}
METHODS = ("ST_int", "LM", "S", "GWR", "GTWR")


def draw(case: str, seed: int) -> xr.Dataset:
    panel = dstvc.simulate(100, 10, period=None, truth=CASES[case], sd=(1, 2, 0.5), seed=seed)
    return panel.compute()


def score(methods: Methods, case: str, panel: xr.Dataset, method: str) -> runs.Line:
    found = methods.estimate(method, panel, None)
    return found.cost | {"rmse": rmse(found.beta, by_cell(panel["beta"]))}


def main() -> None:
    parser = runs.parser(__doc__, list(CASES), runs=200)
    parser.add_argument(
        "--peers-python", type=program, default=sys.executable,
        help="the interpreter of an environment that has mgwr and mgtwr (default: this one)",
    )  # fmt: skip
    arguments = parser.parse_args()
    methods = Methods(python=arguments.peers_python)
    experiment = runs.Experiment("gwr", list(CASES), METHODS, draw, partial(score, methods))
    results = runs.complete(experiment, arguments, methods.absent(METHODS))
    tables = {"Against GWR and GTWR": report.comparison(results, METHODS[0], "scenario")}
    figure = report.comparison_figure(results, "scenario")
    report.write(runs.stem("gwr", arguments), results, tables, figure)


if __name__ == "__main__":
    main()
