"""Glasgow's admissions with zones as groups, beside mgcv: `python -m … FOLDER_WITH_THE_TABLE`."""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import xlogy

import dstvc

X = ["pm10", "jsa", "price"]
MODEL = {"space": ("easting", "northing"), "time": "year", "groups": "zone", "offset": "logE"}
TERMS = {"constant slopes": {"Intercept": "STc_int", ...: "LM"}, "varying slopes": None}


def formula(terms):
    """Return mgcv's model with the same terms."""
    parts = ["offset(logE)", 's(zone, bs = "re")', *X * (terms is not None)]
    for by in ["", *(f", by = {name}" for name in X if terms is None)]:
        parts += [
            f"s(easting, northing, k = 100{by})",
            f's(year, bs = "cr", k = 5{by})',
            f'ti(easting, northing, year, d = c(2, 1), bs = c("tp", "cr"), k = c(30, 5){by})',
        ]
    return f"observed ~ {' + '.join(parts)}"


def by_dstvc(table, held, terms):
    start = time.process_time()
    fit = dstvc.fit(table[~held], "observed", X, **MODEL, terms=terms, family="poisson")
    seconds = time.process_time() - start
    assert fit.converged
    return seconds, fit.predict(table[held]).to_numpy()


def by_mgcv(table, held, terms, fitter):
    with tempfile.TemporaryDirectory() as folder:
        table.assign(held=held.astype(int)).to_csv(Path(folder) / "rows.csv")
        command = ["Rscript", Path(__file__).with_name("mgcv.R"), folder, formula(terms), fitter]
        seconds, *means = map(float, subprocess.check_output(command).split())
    return seconds, np.array(means)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--methods", nargs="+", default=["dstvc", "bam"], help="or gam")
    parser.add_argument("--terms", nargs="+", default=list(TERMS), choices=TERMS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", dstvc.FitWarning)
    table = pd.read_parquet(arguments.folder / "glasgow_admissions.parquet")
    table = table.assign(zone=table["IZ"], **{name: table[name] - table[name].mean() for name in X})
    folds = {"zones": table["fold"], "rows": (table["zone"].factorize()[0] + table["year"]) % 5}
    for name in arguments.terms:
        for kind, fold in folds.items():
            for method in arguments.methods:
                seconds, deviances = 0.0, []
                for held in (fold == k for k in range(5)):
                    given = table, held, TERMS[name]
                    used, mean = by_dstvc(*given) if method == "dstvc" else by_mgcv(*given, method)
                    y, seconds = table["observed"][held].to_numpy(), seconds + used
                    deviances.append(2 * (xlogy(y, y / mean) - y + mean))
                each = ", ".join(f"{one.mean():.3f}" for one in deviances)
                print(
                    f"{name}, {kind} held out, {method}: mean deviance "
                    f"{np.concatenate(deviances).mean():.3f} ({each}), {seconds:.1f} CPU s",
                    flush=True,
                )


if __name__ == "__main__":
    main()
