"""A large table with many labels and a curve, beside the same table fitted without them."""

import argparse
import tempfile
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil

import dstvc
from benchmarks.scale.measure import cluster, measured

MODEL = {"space": ("east", "north"), "time": "time"}
LEVEL_SD, PARTITION = 0.7, 500_000


def stored(folder, rows, labels, layout):
    """Write sites × 1,000 times. Labels are `crossed` with the sites, or `nested` within them."""
    sites, random = rows // 1000, np.random.default_rng(0)
    truth = dstvc.simulate(sites, 1000, period=None, truth=("ST", "S", "LM"), dtype="float32")
    levels = random.normal(0, LEVEL_SD, labels)
    for start in range(0, sites, PARTITION // 1000):
        part = truth[["y", "x2", "x3"]].isel(site=slice(start, start + PARTITION // 1000))
        table = part.to_dataframe().reset_index()
        site = start + pd.factorize(table["east"])[0]
        label = random.integers(labels, size=len(table))
        if layout == "nested":
            label = site * (labels // sites) + label % (labels // sites)
        table["label"] = pd.Series(label).map("patient {}".format)
        table["with"] = (table["y"] + levels[label] + np.sin(2 * table["x3"])).astype("float32")
        table.to_parquet(folder / f"{start:08}.parquet")
    return dd.read_parquet(folder), levels


def processor_seconds():
    """Return those of the driver and the workers so far."""
    driver = psutil.Process()
    return sum(sum(one.cpu_times()[:2]) for one in [driver, *driver.children(recursive=True)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--labels", type=int, default=10**5)
    parser.add_argument("--layouts", nargs="+", default=["crossed", "nested"])
    arguments = parser.parse_args()
    with cluster() as client:
        for layout in arguments.layouts:
            with tempfile.TemporaryDirectory() as folder:
                data, levels = stored(Path(folder), arguments.rows, arguments.labels, layout)
                used = [processor_seconds()]
                with measured(client) as plain:
                    dstvc.fit(data, "y", ["x2", "x3"], **MODEL)
                used.append(processor_seconds())
                print(f"without: {plain}", flush=True)
                with measured(client) as cost:
                    fit = dstvc.fit(
                        data, "with", ["x2", dstvc.Smooth("x3")], **MODEL, groups="label"
                    )
            print(f"{layout}: {cost}; {cost.seconds / plain.seconds:.2f} times as long")
            print("CPU seconds without and with:", np.diff([*used, processor_seconds()]).round())
            print("; ".join(f"{name} {seconds:.1f}" for name, seconds in cost.stages))
            found, curve = fit.group_effects("label"), fit.effect("x3", np.linspace(-2, 2, 41))
            truth = levels[found.index.str.removeprefix("patient ").astype(int)]
            covered = (found["estimate"] - truth).abs() < 1.96 * found["std_error"]
            missed = curve["estimate"] - np.sin(2 * curve["x3"]) + 0.5 * curve["x3"]
            chosen = fit.terms.query("selected")[["covariate", "process"]].to_numpy().tolist()
            print(
                f"converged {fit.converged}; sd {found.attrs['sd']['Intercept']:.4f} for "
                f"{levels.std():.4f}; {covered.mean():.1%} of the levels covered; curve off by "
                f"{float(missed.std()):.4f}; terms {chosen}",
                flush=True,
            )


if __name__ == "__main__":
    main()
