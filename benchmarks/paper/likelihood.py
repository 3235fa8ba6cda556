"""Check the restricted likelihood against mgcv's, which gets our bases as penalised columns.

Each term's α is held at our estimate, and mgcv finds every τ², σ² and coefficient by itself.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import xarray as xr
from scipy.linalg import khatri_rao

import dstvc
from benchmarks.paper import report, runs
from benchmarks.paper.methods import HERE, Methods, add_rscript
from benchmarks.paper.panels import COVARIATES, by_cell
from dstvc.arrays import Array, Matrix
from dstvc.model.candidates import processes

TERMS = {
    "Intercept": ["space", "time", "cycle", "space:cycle"],
    "x2": ["space", "space:time"],
    "x3": ["time"],
}
SITES, TIMES, PERIOD = 40, 24, 12
SHOWN_CELLS = [0, 333, 959]


def panel() -> xr.Dataset:
    """Return a small panel with gaps, weights, and covariates that are not standardised."""
    random = np.random.RandomState(8)  # the one stream that NumPy promises never to change
    (east, north), time = random.uniform(size=(2, SITES, 1)), np.arange(TIMES)
    shape, angle = (SITES, TIMES), 2 * np.pi * time / PERIOD

    def over_space(size: float) -> Array:
        return size * (np.sin(4 * east + random.uniform(0, 6)) + north + rough((SITES, 1)))

    def over_time(size: float) -> Array:
        return size * (np.sin(time / 5 + random.uniform(0, 6)) + rough(TIMES))

    def rough(size: int | tuple[int, int]) -> Array:
        return 0.5 * random.normal(size=size)

    cycle = np.cos(angle) + 0.4 * np.sin(2 * angle)
    first = 10 + over_space(1) + over_time(1) + cycle * (1 + over_space(0.6))
    second = 2 + over_space(0.4) + over_space(0.4) * over_time(1)
    x2, x3 = 0.5 + 2 * random.normal(size=shape), 0.3 * random.normal(size=shape)
    weight = random.uniform(0.5, 2, shape)
    y = first + second * x2 + (over_time(2) - 1) * x3 + random.normal(size=shape) / np.sqrt(weight)
    y[random.uniform(size=shape) < 0.1] = np.nan
    variables = {"y": y, "x2": x2, "x3": x3, "weight": weight}
    return xr.Dataset(
        {name: (("site", "time"), values) for name, values in variables.items()},
        {"east": ("site", east[:, 0]), "north": ("site", north[:, 0]), "time": time},
    )


def fitted(data: xr.Dataset) -> dstvc.Fit:
    time = [
        dstvc.Linear("time", spectrum="positive"),
        dstvc.Cyclic("time", PERIOD, name="cycle", spectrum="positive"),
    ]
    return dstvc.fit(
        data, "y", COVARIATES[1:], space=dstvc.Space("east", "north", spectrum="positive"),
        time=time, terms=TERMS, weights="weight", progress=False,
        options=dstvc.Options(criterion=None, noise="independent"),
    )  # fmt: skip


def by_dstvc(fit: dstvc.Fit) -> dict[str, Array]:
    fields = fit.coefficients()
    return {
        "loglik": np.array([fit.loglik]),
        "sigma2": np.array([fit.dispersion]),
        "edf": np.array([fit.edf]),
        "tau2": fit.terms["tau2"].to_numpy(),
        "fixed": fit.fixed["estimate"].to_numpy(),
        "fixed_std_error": fit.fixed["std_error"].to_numpy(),
        "beta": by_cell(fields["estimate"]),
        "beta_std_error": by_cell(fields["std_error"]),
    }


def scaled_basis(fit: dstvc.Fit, data: xr.Dataset, process: str, alpha: float) -> Matrix:
    """Return E Λ^(α/2) for a process as cell × column, with E orthonormal on each of its axes."""
    design = fit._model.design
    schema, cells = design.coding.schema, data.to_dataframe(["site", "time"]).reset_index()
    product = np.ones((1, len(cells)))
    for axis, name in zip(processes(schema)[process], process.split(":"), strict=True):
        basis = design.layout.basis(axis)
        if name == "space":
            points = cells[["east", "north"]].to_numpy()
        else:
            points = schema.axes[axis].positions(cells["time"].to_numpy())[:, None]
        scale = basis.eigenvalues ** (alpha / 2) / np.sqrt(basis.points)
        product = khatri_rao(product, (basis.at(points) * scale).T)
    return product.T


def by_mgcv(fit: dstvc.Fit, data: xr.Dataset, rscript: str) -> dict[str, Array]:
    cells = data.to_dataframe(["site", "time"]).assign(Intercept=1.0)
    seen, fixed = cells["y"].notna().to_numpy(), len(COVARIATES)
    terms = list(fit.terms.itertuples())
    bases = [scaled_basis(fit, data, term.process, term.alpha) for term in terms]
    with TemporaryDirectory() as name:
        folder = Path(name)
        cells[seen].to_csv(folder / "cells.csv", index=False)
        for number, (term, basis) in enumerate(zip(terms, bases, strict=True), 1):
            columns = cells[[term.covariate]].to_numpy() * basis
            np.savetxt(folder / f"term{number}.csv", columns[seen], delimiter=",")
        subprocess.run([rscript, HERE / "fitters" / "penalised.R", folder], check=True)
        found = {path.stem: np.fromfile(path) for path in folder.glob("*.bin")}
    mean = found.pop("coefficients")
    covariance = found.pop("covariance").reshape(len(mean), -1)
    owners = np.repeat([term.covariate for term in terms], [basis.shape[1] for basis in bases])
    columns = np.hstack([np.ones((len(cells), fixed)), *bases])
    loadings = np.stack([columns * (np.append(COVARIATES, owners) == p) for p in COVARIATES])
    return found | {
        "fixed": mean[:fixed],
        "fixed_std_error": np.sqrt(covariance.diagonal()[:fixed]),
        "beta": loadings @ mean,
        "beta_std_error": np.sqrt(np.sum(loadings @ covariance * loadings, axis=-1)),
    }


def table(ours: dict[str, Array], theirs: dict[str, Array]) -> list[report.Row]:
    """Return, for each quantity, the entry on which the two differ most."""
    rows = []
    for name, values in ours.items():
        a, b = values.ravel(), theirs[name].ravel()
        worst = np.abs(a - b).argmax()
        rows.append(
            {"quantity": name, "entries": a.size, "dstvc": f"{a[worst]:.6f}"}
            | {"mgcv": f"{b[worst]:.6f}", "difference": f"{a[worst] - b[worst]:.1e}"}
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_rscript(parser)
    parser.add_argument("--output", type=Path, default=runs.OUTPUT, help="the folder for results")
    arguments = parser.parse_args()
    if Methods(rscript=arguments.rscript).absent(["mgcv"]):
        sys.exit("There is nothing to compare with.")
    fit = fitted(data := panel())
    theirs = by_mgcv(fit, data, arguments.rscript)
    text = report.markdown(table(by_dstvc(fit), theirs))
    kept = {name: v[:, SHOWN_CELLS] if v.ndim > 1 else v for name, v in theirs.items()}
    kept["alpha"] = fit.terms["alpha"].to_numpy()
    arguments.output.mkdir(parents=True, exist_ok=True)
    stem = arguments.output / "likelihood"
    stem.with_suffix(".md").write_text(f"### Where dstvc and mgcv differ most\n\n{text}\n")
    stem.with_suffix(".json").write_text(
        json.dumps({k: v.round(6).tolist() for k, v in kept.items()})
    )
    print(
        f"{text}\n\nWrote {stem}.md, and the numbers for tests/test_against_mgcv.py to {stem}.json"
    )


if __name__ == "__main__":
    main()
