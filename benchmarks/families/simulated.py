"""Coverage of slopes and false terms for each family, with default options."""

import argparse
import warnings

import numpy as np
import pandas as pd

import dstvc
from benchmarks.families.draws import response

FAMILIES = (
    "gamma",
    "tweedie",
    "student_t",
    "quasibinomial",
    "poisson",
    "negative_binomial",
    "binomial",
)
WILD = {
    "lognormal counts": (
        "negative_binomial",
        lambda r, x: r.poisson(np.exp(r.normal(x / 2 - 1, 2))),
    ),
    "1% events": ("poisson", lambda r, x: r.poisson(np.exp(x / 2 - 4.7))),
    "1% bursts": (
        "negative_binomial",
        lambda r, x: r.poisson(20 * np.exp(x / 2)) * (r.random(x.shape) < 0.01),
    ),
    "1% Gaussian": (
        "gaussian",
        lambda r, x: r.normal(size=x.shape) * (r.random(x.shape) < 0.01) + x / 2,
    ),
}
MODEL = {"space": ("east", "north"), "time": "time"}


def regular(family, seed, weather):
    """The intercept varies over space and time, x2's slope over space, and x3's not at all."""
    smooth = {"noise": "weather", "covariates": "weather"} if weather else {}
    data = dstvc.simulate(
        60, 30, period=None, truth=["ST", "S", "LM"], mean=[0.3, 0.5, -0.3], sd=[0.5, 0.4, 0],
        dispersion=0.1 * weather, seed=seed, **smooth,
    ).compute()  # fmt: skip
    data["y"] = data.y.copy(data=response(family, np.random.default_rng(seed), data.y.values))
    fit = dstvc.fit(data, "y", ["x2", "x3"], family=family, **MODEL)
    found, chosen = fit.coefficients(data).compute(), set(fit.terms.query("selected").covariate)
    covered = ((found.lower <= data.beta) & (data.beta <= found.upper)).mean(["site", "time"])
    return {
        "varying slope covered": float(covered[1]),
        "constant slope covered": float(covered[2]),
        "variation found": "x2" in chosen,
        "constant called varying": "x3" in chosen,
        "converged": fit.converged,
    }


def wild(case, seed):
    """Nothing varies, and the slope is 0.5."""
    family, draw = WILD[case]
    data = dstvc.simulate(
        60, 30, period=None, truth="LM", mean=[0, 0], sd=[0, 0], seed=seed
    ).compute()
    data["y"] = data.y.copy(data=draw(np.random.default_rng(seed), data.x2.values))
    fit = dstvc.fit(data, "y", "x2", family=family, **MODEL)
    chosen, slope = set(fit.terms.query("selected").covariate), fit.fixed.loc["x2"]
    return {
        "constant slope covered": slope.lower <= 0.5 <= slope.upper,
        "constant called varying": "x2" in chosen,
        "any term": bool(chosen),
        "converged": fit.converged,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*FAMILIES, *WILD])
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--weather", action="store_true", help="dependent noise and covariates")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dstvc.FitWarning)
    for case in arguments.cases:
        runs = [
            wild(case, seed) if case in WILD else regular(case, seed, arguments.weather)
            for seed in range(arguments.first, arguments.first + arguments.runs)
        ]
        print(case, pd.DataFrame(runs).mean().round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
