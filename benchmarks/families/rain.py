"""Intervals for monthly rain in 344 US climate divisions, on a fifth of the cells held out."""

import argparse
import time
from pathlib import Path

import numpy as np
import xarray as xr

import dstvc


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the one with us_rain.nc")
    parser.add_argument("--families", nargs="+", default=["tweedie", "gaussian"])
    parser.add_argument("--since", default="1899")
    arguments = parser.parse_args()
    data = xr.load_dataset(arguments.folder / "us_rain.nc").sel(time=slice(arguments.since, None))
    held = data.rain.copy(data=np.random.default_rng(0).random(data.rain.shape) < 0.2)
    model = {"space": ("lon", "lat"), "time": ["time", dstvc.Cyclic("time", "year")]}
    for family in arguments.families:
        start = time.process_time()
        fit = dstvc.fit(
            data.assign(rain=data.rain.where(~held)), "rain", "soi", family=family, **model
        )
        seconds, bounds = time.process_time() - start, fit.interval(data).compute()
        cover = ((bounds.lower <= data.rain) & (data.rain <= bounds.upper)).where(held).mean("time")
        print(fit.summary())
        print(
            f"{family}: {seconds:.0f} CPU seconds; {float((bounds.lower < 0).mean()):.1%} of the "
            f"lower bounds are negative; {float(cover.mean()):.1%} covered; 90–98% at "
            f"{float(((cover >= 0.9) & (cover <= 0.98)).mean()):.1%} of the sites, less at "
            f"{float((cover < 0.9).mean()):.1%}"
        )


if __name__ == "__main__":
    main()
