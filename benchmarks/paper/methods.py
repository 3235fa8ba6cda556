"""Fit a panel by dstvc or a peer, each in a fresh process, so that time and memory are its own.

A fitter reads cells.csv from a folder. It leaves cost.json, and fields.bin with each coefficient at
every cell as doubles, followed by their standard errors if those were asked for.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr

from benchmarks.paper.panels import COVARIATES, PRESETS
from benchmarks.paper.runs import Line
from dstvc.arrays import Array

HERE = Path(__file__).resolve().parent
_MGCV_SIZES = {"mgcv": "standard", "mgcv-large": "large"}
_PACKAGES = {"GWR": "mgwr", "GTWR": "mgtwr"}
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}


@dataclass(frozen=True)
class Estimate:
    """Coefficients and their standard errors as covariate × cell, and what the fit cost."""

    beta: Array
    std_error: Array
    cost: Line


@dataclass(frozen=True)
class Methods:
    """A method is one of dstvc's presets, "mgcv", "mgcv-large", "GWR" or "GTWR"."""

    rscript: str = "Rscript"
    python: str = sys.executable

    def absent(self, methods: Sequence[str]) -> list[str]:
        """Return the methods that are not installed, and say so."""
        missing = []
        for method in methods:
            if method in _MGCV_SIZES:
                probe, fix = [self.rscript, "-e", "library(mgcv)"], "R and mgcv, or give --rscript"
            elif method in _PACKAGES:
                probe = [self.python, "-c", f"import {_PACKAGES[method]}"]
                fix = f"{_PACKAGES[method]}, and give its interpreter as --peers-python"
            else:
                continue
            if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
                print(f"SKIPPED {method}: install {fix}.", file=sys.stderr)
                missing.append(method)
        return missing

    def estimate(
        self, method: str, panel: xr.Dataset, period: float | None, *, errors: bool = False
    ) -> Estimate:
        """Fit the cells where y is known, and return the coefficients at every cell."""
        cells = panel[["y", *COVARIATES[1:]]].to_dataframe(["site", "time"]).reset_index()
        with TemporaryDirectory() as name:
            folder = Path(name)
            cells.to_csv(folder / "cells.csv", index=False)
            done = subprocess.run(
                [*self._command(method, name), str(period or 0), str(errors)],
                cwd=HERE.parents[1], env=os.environ | _ONE_THREAD, capture_output=True, text=True,
            )  # fmt: skip
            if done.returncode:
                raise RuntimeError(f"exit status {done.returncode}\n{done.stderr[-2000:]}")
            fields = np.fromfile(folder / "fields.bin").reshape(-1, len(cells))
            cost = json.loads((folder / "cost.json").read_text())
        if not np.isfinite(fields).all():
            raise RuntimeError("it gave coefficients that are not finite")
        return Estimate(fields[: len(COVARIATES)], fields[len(COVARIATES) :], cost)

    def _command(self, method: str, folder: str) -> list[str]:
        if method in PRESETS:
            return [sys.executable, "-m", "benchmarks.paper.fitters.own", folder, method]
        if method in _MGCV_SIZES:
            return [self.rscript, str(HERE / "fitters" / "mgcv.R"), folder, _MGCV_SIZES[method]]
        return [self.python, "-m", "benchmarks.paper.fitters.local", folder, method]


def program(name: str) -> str:
    """Return a program's path in a form that holds in any folder, without following links."""
    return os.path.abspath(name) if os.sep in name else name


def add_rscript(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--rscript", type=program, default="Rscript", help="the Rscript of an R that has mgcv"
    )
