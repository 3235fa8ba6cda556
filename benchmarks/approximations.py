"""What the random probes and the coarse mesh cost in accuracy, against fits without them."""

import argparse
from functools import partial

import numpy as np

import dstvc
from benchmarks.scale.panels import INDEPENDENT, MODEL, draw
from benchmarks.simulated import fitted, header, row
from dstvc import Cyclic, Linear, Options, Space
from dstvc.plan import Plan

COLUMNS = "estimates, in standard errors", "standard errors", "loglik", "edf", "σ"
_MOST_FACTORED = 20_000


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def fields(fit, at):
    return fit.coefficients(at)[["estimate", "std_error"]].compute()


def differences(fit, exact, at):
    """Return the errors of `COLUMNS`. A field's is its root mean square in the worst covariate."""
    found, truth = fields(fit, at), fields(exact, at)
    shift = (found.estimate - truth.estimate) / truth.std_error
    return (
        max(map(rms, shift.values)),
        max(map(rms, found.std_error.values / truth.std_error.values - 1)),
        fit.loglik - exact.loglik,
        fit.edf / exact.edf - 1,
        fit.sigma / exact.sigma - 1,
    )


def show(name, errors):
    shift, ratio, loglik, edf, sigma = map(rms, np.transpose(errors))
    row(name, f"{shift:.3f}", f"{ratio:.1%}", f"{loglik:.2f}", f"{edf:.2%}", f"{sigma:.3%}")


def probes(seeds=10, cases=((25_000, "auto"), (2500, "positive"), (2500, "full"))):
    """Models that are too large to factor by default. Up to 20,000 columns, this program does."""
    header("probes", *COLUMNS)
    panel = dstvc.simulate(250, 100, period=20, truth="STc_int", sd=(1, 2, 0.5)).compute()
    order = np.random.default_rng(0).permutation(panel.y.size).reshape(panel.y.shape)
    for size, spectrum in cases:
        fit = partial(
            fitted,
            panel.assign(y=panel.y.where(order < size)),
            20,
            space=Space("east", "north", spectrum=spectrum),
            time=[Linear("time", spectrum=spectrum), Cyclic("time", 20, spectrum=spectrum)],
        )
        fits = [
            fit(options=Options(noise="independent", criterion=None, seed=seed))
            for seed in range(seeds)
        ]
        with Plan(dense_columns=_MOST_FACTORED).in_force():
            exact = fit(options=Options(noise="independent", criterion=None))
        columns = exact.terms["rank"].sum()
        against = "the factored fit" if columns <= _MOST_FACTORED else "seed 0"
        name = f"N = {size:,}, {columns:,} columns, against {against}"
        show(name, [differences(one, exact, panel) for one in fits])


def meshes():
    """Panels that get a coarse mesh by default, but whose exact one fits in memory."""
    header("coarse mesh", *COLUMNS)
    plain = draw(3000, 2000).compute()
    late = plain.assign(y=plain.y.where((plain.east > 0.4) | (plain.time >= 1000)))
    counts = draw(3000, 2000, family="poisson", mean=(-1, 0.6, -0.15), sd=(0.3, 0.6, 0.3))
    for name, data, family in (
        ("Gaussian", plain, "gaussian"),
        ("Poisson", counts.compute(), "poisson"),
        ("with a hole", late, "gaussian"),
    ):
        coarse = dstvc.fit(data, **MODEL, options=INDEPENDENT, family=family)
        with Plan(mesh_sums=2**40, cheap_product=2**40).in_force():
            exact = dstvc.fit(data, **MODEL, options=INDEPENDENT, family=family)
        at = data.isel(site=slice(500), time=slice(None, None, 7))
        show(name, [differences(coarse, exact, at)])
        if not coarse.terms.selected.equals(exact.terms.selected):
            print("    The two select different terms.")


PARTS = {part.__name__: part for part in (probes, meshes)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    for name in parser.parse_args().only:
        PARTS[name]()
