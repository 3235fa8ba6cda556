"""The six presets on a panel of sites × times × hours, all fitted from one `accumulate`."""

import time
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import dstvc
from benchmarks.paper import report, runs
from benchmarks.paper.panels import PRESETS, rmse


@dataclass(frozen=True)
class Accumulated:
    panel: xr.Dataset
    statistics: dstvc.Statistics
    seconds: float
    seed: int


def accumulate(path: Path, case: str, seed: int) -> Accumulated:
    panel = xr.load_dataset(path)
    x = [name for name in panel.data_vars if name not in ("y", "beta")]
    axes = [dstvc.Linear("time"), dstvc.Cyclic("hour", 24)]
    start = time.perf_counter()
    statistics = dstvc.accumulate(panel, "y", x, space=("east", "north"), time=axes, progress=False)
    return Accumulated(panel, statistics, time.perf_counter() - start, seed)


def score(case: str, read: Accumulated, preset: str) -> runs.Line:
    options, start = dstvc.Options(seed=read.seed, noise="independent"), time.perf_counter()
    fit = read.statistics.fit(read.panel, terms=preset, options=options, progress=False)
    line = {"seconds": time.perf_counter() - start, "accumulate": read.seconds}
    line |= {name: getattr(fit, name) for name in ("r2_adj", "loglik", "bic", "converged")}
    line["terms"] = int(fit.terms["selected"].sum())
    if "beta" in read.panel:
        truth = read.panel["beta"].transpose("covariate", ...)
        estimate = fit.coefficients()["estimate"].sel(covariate=truth["covariate"].to_numpy())
        pair = (field.transpose(*truth.dims).to_numpy() for field in (estimate, truth))
        line["rmse"] = rmse(*(values.reshape(len(truth), -1) for values in pair))
    return line


def table(results: pd.DataFrame) -> list[report.Row]:
    """Return each preset's mean figures, and its best time."""
    rows = []
    for preset, lines in results.groupby("method", observed=True):
        rows.append(
            {
                "preset": preset,
                "terms selected": f"{lines['terms'].mean():g}",
                "adjusted R²": f"{lines['r2_adj'].mean():.4f}",
                "l": f"{lines['loglik'].mean():,.0f}",
                "BIC": f"{lines['bic'].mean():,.0f}",
                "time, s": report.number(report.seconds(lines).min(), ".2f"),
            }
            | ({"RMSE of each β": report.means(lines["rmse"])} if "rmse" in lines else {})
        )
    once = report.number(results.loc[results["timed"], "accumulate"].min(), ".2f")
    return [*rows, {"preset": "`accumulate`, once for all", "time, s": once}]


def figure_of(results: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    results = results.assign(
        bic=results["bic"] - results["bic"].min(),
        seconds=results["seconds"].where(results["timed"]),
    )
    presets = results.groupby("method", observed=True)
    labels = {"r2_adj": "adjusted R²", "bic": "BIC above the lowest", "seconds": "time, s"}
    for axes, (name, label) in zip(figure.subplots(1, 3, sharey=True), labels.items(), strict=True):
        report.dots(axes, {preset: lines[name] for preset, lines in presets})
        axes.set_xlabel(label)
        axes.locator_params(axis="x", nbins=4)
    return figure


def main() -> None:
    parser = runs.parser(__doc__, None, runs=1)
    parser.add_argument(
        "panel", type=Path,
        help="a NetCDF file with y, covariates, east, north, time, hour, and perhaps a true beta",
    )  # fmt: skip
    arguments = parser.parse_args()
    if not arguments.panel.is_file():
        parser.error(f"{arguments.panel} is not a file")
    arguments.cases = [arguments.panel.stem]
    name = f"presets-{arguments.panel.stem.replace('.', '_')}"
    read = partial(accumulate, arguments.panel)
    results = runs.complete(runs.Experiment(name, arguments.cases, PRESETS, read, score), arguments)
    tables = {"The six presets": table(results)}
    report.write(runs.stem(name, arguments), results, tables, figure_of(results))


if __name__ == "__main__":
    main()
