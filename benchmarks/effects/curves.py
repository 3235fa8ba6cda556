"""Does a curve in a spatially smooth covariate pass for a varying slope, and a line for a curve?"""

import argparse
import warnings

import numpy as np
import pandas as pd

import dstvc

TRUTHS = {"curve": lambda x: np.cos(1.5 * x) + 0.3 * x, "line": lambda x: 0.3 * x}
CASES = {
    "a map, white noise": (True, None),
    "weather, white noise": (False, None),
    "weather in both": (False, "weather"),
}


def panel(case, truth, seed, sites=80, times=30):
    """The intercept varies over space and time. x is one smooth map, or a map for each time."""
    static, noise = CASES[case]
    data = dstvc.simulate(
        sites, times, period=None, truth=("ST", "LM"), mean=(0, 0), sd=(0.5, 1), noise=noise,
        covariates={"nugget": 0.02}, seed=seed,
    )[["y", "x2"]].compute()  # fmt: skip
    x = data["x2"].isel(time=0, drop=True) if static else data["x2"]
    x = (x - x.mean()) / x.std()
    return data.assign(x=x, y=data["y"] + TRUTHS[truth](x))


def scores(data, truth, smooth):
    x = dstvc.Smooth("x") if smooth else "x"
    fit = dstvc.fit(data, "y", x, space=("east", "north"), time="time")
    values = data["x"].to_numpy().ravel()
    at = np.quantile(values, np.linspace(0.025, 0.975, 39))
    found, true = fit.effect("x", at), TRUTHS[truth](at) - TRUTHS[truth](values).mean()
    return {
        "called varying": fit.terms.query("covariate == 'x'")["selected"].any(),
        "called a curve": found.attrs["edf"] > 1,
        "covered": float(((found["lower"] <= true) & (true <= found["upper"])).mean()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dstvc.FitWarning)
    for case in arguments.cases:
        for truth, smooth in ("curve", False), ("curve", True), ("line", True):
            runs = (
                scores(panel(case, truth, seed), truth, smooth) for seed in range(arguments.runs)
            )
            shares = ", ".join(f"{k} {v:.0%}" for k, v in pd.DataFrame(runs).mean().items())
            print(
                f"{case}; a {truth}, fitted as a {'Smooth' if smooth else 'number'}: {shares}",
                flush=True,
            )


if __name__ == "__main__":
    main()
