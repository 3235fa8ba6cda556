"""Pacific cod beside mgcv: Tweedie densities with a curve in depth, over all five folds."""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.metrics import mean_tweedie_deviance

import dstvc

MAIN = "density ~ s(log_depth) + s(X, Y, k = {}) + s(year, k = 9)"
BOTH = MAIN + " + ti(X, Y, year, d = 2:1, k = c(30, 5))"
# The intercept's terms and the spatial rank, of which the default is 400, and mgcv's model.
MODELS = {
    "main": ("ST", None, MAIN.format(100)),
    "interaction": ("ST_int", None, BOTH.format(100)),
    "main-400": ("ST", None, MAIN.format(400)),
    "main-100": ("ST", 100, MAIN.format(100)),
    "interaction-100": ("ST_int", 100, BOTH.format(100)),
}


def by_mgcv(trawls, held, formula):
    with tempfile.TemporaryDirectory() as folder:
        trawls.assign(held=held * 1).to_csv(Path(folder) / "trawls.csv")
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), folder, formula], check=True)
        seconds, power, *means = np.fromfile(Path(folder) / "found.bin")
    return seconds, power, means


def by_dstvc(trawls, held, terms, rank):
    start = time.process_time()
    fit = dstvc.fit(
        trawls[~held], "density", dstvc.Smooth("log_depth"), space=dstvc.Space("X", "Y", rank=rank),
        time="year", terms={"Intercept": terms, ...: "LM"}, family="tweedie",
    )  # fmt: skip
    return time.process_time() - start, fit.predict(trawls[held])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the one with pacific_cod.parquet")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["main"])
    arguments = parser.parse_args()
    trawls = pd.read_parquet(arguments.folder / "pacific_cod.parquet")
    trawls["log_depth"], rows = np.log(trawls.depth), []
    for model in arguments.models:
        terms, rank, formula = MODELS[model]
        for fold in sorted(set(trawls.fold)):
            held = trawls.fold == fold
            seconds, power, means = by_mgcv(trawls, held, formula)
            found = {"mgcv": (seconds, means), "dstvc": by_dstvc(trawls, held, terms, rank)}
            for method, (seconds, means) in found.items():
                # Deviances compare only at one power, which is mgcv's.
                deviance = mean_tweedie_deviance(trawls.density[held], means, power=power)
                rows.append((model, method, fold, deviance, seconds))
    table = pd.DataFrame(rows, columns=["model", "method", "fold", "deviance", "seconds"])
    print(table.pivot(index=["model", "method"], columns="fold", values="deviance").round(2))
    print(table.groupby(["model", "method"])[["deviance", "seconds"]].mean().round(2))


if __name__ == "__main__":
    main()
