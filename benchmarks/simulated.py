"""Error, coverage, time and memory on simulated panels, whose noise is independent."""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

import dstvc
from benchmarks.limit import posterior_mean
from dstvc import Cyclic, Linear

CELL = ["site", "time"]
SAMPLES = 2000, 10_000, 50_000


def fitted(panel, period, **settings):
    x, axes = list(panel.covariate.values[1:]), [Linear("time"), Cyclic("time", period)]
    settings = {"space": ("east", "north"), "time": axes, "progress": False} | settings
    settings.setdefault("options", dstvc.Options(noise="independent"))
    return dstvc.fit(panel.drop_vars("beta"), "y", x, **settings)


def timed(panel, period, **settings):
    """Return the fit, its seconds, and the peak GB of the process up to its end."""
    start = time.perf_counter()
    fit = fitted(panel, period, **settings)
    seconds = time.perf_counter() - start
    return (
        fit,
        f"{seconds:.1f} s",
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB",
    )


def alone(function, *arguments):
    """Call a function in a fresh process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def by_coefficient(values, where):
    dims = [dim for dim in values.dims if dim != "covariate"]
    return values.where(where).mean(dims).values


def recovery(fit, panel, where):
    """Return each coefficient's RMSE and coverage at some cells."""
    found = fit.coefficients(panel)[["estimate", "lower", "upper"]].compute()
    beta = panel.beta.assign_coords(covariate=found.covariate)
    covered = (found.lower <= beta) & (beta <= found.upper)
    rmse = np.sqrt(by_coefficient((found.estimate - beta) ** 2, where))
    return rmse, by_coefficient(covered, where)


def covered_responses(fit, panel, where):
    bounds = fit.interval(panel)
    return float(((bounds.lower <= panel.y) & (panel.y <= bounds.upper)).where(where).mean())


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def each(values, form):
    return ", ".join(format(value, form) for value in values)


def _application(path):
    panel = xr.load_dataset(path)
    fit, *cost = timed(panel, 24, time=[Linear("time"), Cyclic("hour", 24)])
    rmse, covered = recovery(fit, panel, panel.y.notnull())
    return each(rmse, ".3f"), each(covered, ".1%"), *cost


def application(folder, runs):
    """A stored panel of the size of the paper's application."""
    header("194 × 60 × 24", "RMSE", "covered", "time", "peak memory")
    row("", *alone(_application, folder / "simulated_194x60x24.nc"))


def _sample(path, size):
    panel = xr.load_dataset(path)
    seen = panel.order < size
    fit, *cost = timed(panel.assign(y=panel.y.where(seen)), 20)
    rmse, covered = recovery(fit, panel, seen)
    responses = covered_responses(fit, panel, ~seen)
    return each(rmse, ".3f"), each(covered, ".1%"), f"{responses:.1%}", *cost


def stored(folder, runs):
    """Samples of a stored 500 × 200 panel."""
    header("stored, N", "RMSE", "covered", "unseen y covered", "time", "peak memory")
    for size in SAMPLES:
        row(f"{size:,}", *alone(_sample, folder / "simulated_500x200.nc", size))


def fresh(folder, runs, noise="independent"):
    """Fresh draws of that design, beside the posterior mean under their true prior."""
    header("fresh, N", "RMSE ÷ limit", "worst run", "covered", "unseen y covered")
    for size in SAMPLES:
        found = []
        for seed in range(runs):
            panel = dstvc.simulate(500, 200, period=20, truth="STc_int", sd=(1, 2, 0.5), seed=seed)
            panel = panel.compute()
            order = np.random.default_rng(seed).permutation(panel.y.size).reshape(panel.y.shape)
            seen = xr.DataArray(order < size, dims=CELL)
            training = panel.assign(y=panel.y.where(seen))
            fit = fitted(training, 20, options=dstvc.Options(noise=noise))
            rmse, covered = recovery(fit, panel, seen)
            limit = np.sqrt(by_coefficient((panel.beta - posterior_mean(training, 20)) ** 2, seen))
            found.append([*rmse / limit, *covered, covered_responses(fit, panel, ~seen)])
        mean, worst = np.mean(found, axis=0), np.max(found, axis=0)
        ratios = each(mean[:3], ".3f"), each(worst[:3], ".3f")
        row(f"{size:,}", *ratios, each(mean[3:6], ".1%"), f"{mean[6]:.1%}")


def sites(folder, runs):
    """The basic simulation, judged at a tenth of its sites that the fit never saw."""
    found = []
    for seed in range(runs):
        panel = dstvc.simulate(seed=seed).compute()
        new = panel.site >= 180
        fit = fitted(panel.isel(site=slice(180)), 10)
        rmse, covered = recovery(fit, panel, new)
        found.append([rmse[1] / 2, covered[1], covered_responses(fit, panel, new)])
    header("new sites", "strong slope's RMSE ÷ sd", "covered", "y covered")
    for name, (rmse, covered, responses) in (
        ("mean", np.mean(found, 0)),
        ("largest", np.max(found, 0)),
    ):
        row(name, f"{rmse:.3f}", f"{covered:.1%}", f"{responses:.1%}")


def counts(folder, runs):
    """The basic simulation scaled by 0.3, with an intercept that leaves about 70% zeros."""
    header("family", "zeros", "strong slope's RMSE ÷ sd", "covered", "constant called varying")
    for family, level in ("poisson", -1.15), ("negative_binomial", -1.0), ("binomial", -1.0):
        found = []
        for seed in range(4 * runs):
            panel = dstvc.simulate(
                mean=(level, 0.6, -0.15),
                sd=(0.3, 0.6, 0.3),
                family=family,
                dispersion=0.5,
                seed=seed,
            ).compute()
            fit = fitted(panel, 10, family=family)
            rmse, covered = recovery(fit, panel, panel.y.notnull())
            varying = fit.terms.query("covariate == 'x3'").selected.any()
            found.append([float((panel.y == 0).mean()), rmse[1] / 0.6, covered[1], varying])
        zeros, rmse, covered, varying = np.mean(found, axis=0)
        row(
            family,
            f"{zeros:.0%}",
            f"{rmse:.3f}",
            f"{covered:.1%}",
            f"{varying:.1%} of {len(found)}",
        )


PARTS = {part.__name__: part for part in (application, stored, fresh, sites, counts)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="where the stored panels are")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument(
        "--runs", type=int, default=10, help="fresh draws; counts get four times as many"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("always", dstvc.FitWarning)
    for name in arguments.only:
        if arguments.folder is None and name in ("application", "stored"):
            print(f"SKIPPED {name}: no folder is given")
        else:
            PARTS[name](arguments.folder, arguments.runs)


if __name__ == "__main__":
    main()
