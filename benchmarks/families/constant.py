"""mgcv's fits with constant coefficients, whose numbers tests/families keeps."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.families.draws import response

SCRIPT = """
suppressPackageStartupMessages(library(mgcv))
d <- read.csv(commandArgs(trailingOnly = TRUE)[1])
m <- gam(y ~ a + b + offset(o), data = d, family = %s, method = "REML")
cat(coef(m), sqrt(diag(vcov(m))), m$family$getTheta(TRUE), m$sig2, deviance(m))
"""
IN_MGCV = {"tweedie": "tw()", "student_t": "scat(min.df = 1)"}


def table(family, sites=60, times=20, weighted=False, seed=0):
    random, count = np.random.default_rng(seed), sites * times
    east, north = np.repeat(random.uniform(size=(2, sites)), times, axis=1)
    a, b, o = random.normal([[0.5], [-1], [0]], [[1], [2], [0.3]], (3, count))
    w = random.integers(1, 5, count) ** (1.0 * weighted)
    y = response(family, random, 0.2 + 0.4 * a - 0.15 * b + o, w)
    places = {"east": east, "north": north, "t": np.arange(count) % times}
    return pd.DataFrame(places | {"a": a, "b": b, "o": o, "w": w, "y": y})


def main():
    print("coefficients, standard errors, the family's θ, scale, deviance")
    for family, theirs in IN_MGCV.items():
        with tempfile.TemporaryDirectory() as folder:
            table(family).to_csv(path := Path(folder) / "cells.csv")
            print(
                family, subprocess.check_output(["Rscript", "-e", SCRIPT % theirs, path], text=True)
            )


if __name__ == "__main__":
    main()
