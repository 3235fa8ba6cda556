"""Held-out error under each spectrum, and at half and twice the default ranks."""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

import dstvc
from benchmarks import real
from benchmarks.simulated import header, row


def simulated(folder):
    data = xr.load_dataset(folder / "simulated_500x200.nc")
    x, axes = list(data.covariate.values[1:]), [dstvc.Linear("time"), dstvc.Cyclic("time", 20)]
    model = {"x": x, "space": ("east", "north"), "time": axes}
    return data.drop_vars("beta").assign(held_out=data.order >= 10_000), model


PANELS = {"simulated": simulated} | real.PANELS


def scored(data, model, changes):
    """Return the fit and its table entry. `changes` holds options for space and each time axis."""
    given = dstvc.Space(*model["space"]), *model["time"]
    space, *axes = (replace(axis, **change) for axis, change in zip(given, changes, strict=True))
    training = data.assign(y=data.y.where(~data.held_out))
    start = time.perf_counter()
    fit = dstvc.fit(
        training,
        "y",
        **model | {"space": space, "time": axes},
        options=dstvc.Options(noise="independent"),
    )
    seconds = time.perf_counter() - start
    return fit, f"{real.error(fit, data, model):.4f} ({seconds:.0f} s)"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the panels' files are")
    parser.add_argument("--only", nargs="+", choices=PANELS, default=list(PANELS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dstvc.FitWarning)
    header("panel", "default", '`"positive"`', '`"full"`', "half the ranks", "twice the ranks")
    for name in arguments.only:
        data, model = PANELS[name](arguments.folder)
        fit, default = scored(data, model, [{}] * 3)
        bases = fit._model.design.bases
        ranks = np.array([basis.rank for basis in (bases.space, *bases.time)])
        settings = [[{"spectrum": spectrum}] * 3 for spectrum in ("positive", "full")]
        settings += [[{"rank": int(rank)} for rank in some] for some in (ranks // 2, ranks * 2)]
        row(name, default, *(scored(data, model, changes)[1] for changes in settings))


if __name__ == "__main__":
    main()
