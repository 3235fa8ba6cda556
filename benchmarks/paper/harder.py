"""A truth that is not the model's prior: a step, a wave and a hot spot, with smooth covariates."""

from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import norm

from benchmarks.paper import report, runs
from benchmarks.paper.methods import Methods, add_rscript
from benchmarks.paper.panels import COVARIATES, by_cell, rmse
from dstvc.arrays import Array

# The share of a covariate's variance that is independent from cell to cell.
CASES = {"smooth": 0.0, "mixed": 0.25}
METHODS = ("STc_int", "S", "mgcv", "mgcv-large")
SHAPES = ("step", "wave", "hot spot")
SITES, TIMES, PERIOD = 200, 40, 10
_SHOWN = TIMES // 2


def truth(east: Array, north: Array, time: Array) -> Array:
    """Return the three coefficients. The wave's period is not that of the cyclic axis."""
    step = 2.0 * (east > 0.5 + 0.15 * np.sin(2 * np.pi * north))
    wave = 2 + np.sin(2 * np.pi * (0.8 * east + 0.6 * north - time / 16))
    near = np.exp(-((east - 0.3) ** 2 + (north - 0.7) ** 2) / (2 * 0.1**2))
    spot = -0.5 + 3 * near * np.exp(-((time - TIMES / 2) ** 2) / (2 * 6**2))
    return np.stack(np.broadcast_arrays(step, wave, spot))


def smooth_field(random: np.random.Generator, east: Array, north: Array, time: Array) -> Array:
    """Draw a standardised field of Gaussian covariance, with lengths 0.2 in space and 4 in time."""
    a, b, c = random.normal(size=(3, 200, 1, 1))
    phase = random.uniform(0, 2 * np.pi, a.shape)
    field = np.cos((a * east + b * north) / 0.2 + c * time / 4 + phase).sum(axis=0)
    return (field - field.mean()) / field.std()


def draw(case: str, seed: int) -> xr.Dataset:
    random, rough = np.random.default_rng(seed), CASES[case]
    (east, north), time = random.uniform(size=(2, SITES, 1)), np.arange(TIMES)
    beta = truth(east, north, time)
    x = np.stack([smooth_field(random, east, north, time) for _ in COVARIATES[1:]])
    x = np.sqrt(1 - rough) * x + np.sqrt(rough) * random.normal(size=x.shape)
    y = beta[0] + np.sum(beta[1:] * x, axis=0) + random.normal(size=(SITES, TIMES))
    cell = ("site", "time")
    return xr.Dataset(
        {"y": (cell, y), "x2": (cell, x[0]), "x3": (cell, x[1])}
        | {"beta": (("covariate", *cell), beta)},
        {"east": ("site", east[:, 0]), "north": ("site", north[:, 0]), "time": time},
    )


def score(methods: Methods, case: str, panel: xr.Dataset, method: str) -> runs.Line:
    found, beta = methods.estimate(method, panel, PERIOD, errors=True), by_cell(panel["beta"])
    covered = np.abs(found.beta - beta) <= norm.ppf(0.975) * found.std_error
    shown = found.beta.reshape(panel["beta"].shape)[..., _SHOWN]
    return found.cost | {
        "rmse": rmse(found.beta, beta),
        "coverage": covered.mean(axis=1).tolist(),
        "map": np.vstack([panel["east"], panel["north"], shown]).round(4).tolist(),
    }


def maps(estimates: dict[str, list[list[float]]], title: str) -> Figure:
    """Return the truth and each method's estimate at one time. An estimate is east, north, β."""
    east, north = np.array(next(iter(estimates.values()))[:2])
    columns = {"truth": truth(east, north, np.array(_SHOWN))}
    columns |= {method: np.array(values[2:]) for method, values in estimates.items()}
    figure = Figure(figsize=(2.4 * len(columns) + 1.5, 7.2), layout="constrained")
    figure.suptitle(title)
    for p, row in enumerate(figure.subplots(len(SHAPES), len(columns))):
        low, high = columns["truth"][p].min() - 0.3, columns["truth"][p].max() + 0.3
        for axes, (name, beta) in zip(row, columns.items(), strict=True):
            points = axes.scatter(east, north, c=beta[p], s=30, vmin=low, vmax=high)
            axes.set(title="" if p else name, xticks=[], yticks=[], aspect=1)
        row[0].set_ylabel(SHAPES[p])
        figure.colorbar(points, ax=row, shrink=0.8)
    return figure


def main() -> None:
    parser = runs.parser(__doc__, list(CASES), runs=20)
    add_rscript(parser)
    arguments = parser.parse_args()
    methods = Methods(rscript=arguments.rscript)
    experiment = runs.Experiment("harder", list(CASES), METHODS, draw, partial(score, methods))
    results = runs.complete(experiment, arguments, methods.absent(METHODS))
    case, run = results.iloc[0][["case", "run"]]
    first = results[(results["case"] == case) & (results["run"] == run)]
    title = f"Coefficients at time {_SHOWN}: {case} covariates, run {run}"
    figure = maps(first.set_index("method")["map"].to_dict(), title)
    tables = {"Step, wave and hot spot": report.comparison(results, METHODS[0], "covariates")}
    report.write(runs.stem("harder", arguments), results, tables, figure)


if __name__ == "__main__":
    main()
