"""The basic experiment: three cases on a 200 × 40 panel, six presets and both procedures."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import dstvc
from benchmarks.paper import published, report, runs
from benchmarks.paper.panels import COVARIATES, PRESETS, SYMBOLS, by_cell, fit_panel, rmse
from benchmarks.paper.published import PROCESSES

CASES = {
    "I": ("ST", "STc_int", "LM"),
    "II": ("ST", "LM", "STc_int"),
    "III": ("STc_int", "LM", "LM"),
}
SD, PERIOD = (1, 2, 1), 10
PROCEDURES = ("refined", "published")
FULL = "refined:STc_int"
# "truth" is given each coefficient's true processes, and selects nothing.
METHODS = (*(f"{procedure}:{name}" for procedure in PROCEDURES for name in PRESETS[::-1]), "truth")
HOLDS = {
    "LM": set(),
    "S": {"space"},
    "ST": {"space", "time"},
    "ST_int": {"space", "time", "space:time"},
    "STc": {"space", "time", "cycle"},
    "STc_int": set(PROCESSES),
}


def draw(case: str, seed: int) -> xr.Dataset:
    return dstvc.simulate(200, 40, period=PERIOD, truth=CASES[case], sd=SD, seed=seed).compute()


def score(case: str, panel: xr.Dataset, method: str) -> runs.Line:
    if method == "truth":
        terms = dict(zip(COVARIATES, CASES[case], strict=True))
        options = dstvc.Options(criterion=None, noise="independent")
    else:
        procedure, terms = method.split(":")
        options = dstvc.Options(procedure=procedure, noise="independent")
    fit = fit_panel(panel, PERIOD, terms, options)
    beta = by_cell(fit.coefficients()["estimate"])
    chosen = set(fit.terms.query("selected").set_index(["covariate", "process"]).index)
    return {
        "selected": [[(name, process) in chosen for process in PROCESSES] for name in COVARIATES],
        "sd": beta.std(axis=1).tolist(),
        "rmse": rmse(beta, by_cell(panel["beta"])),
        "converged": fit.converged,
    }


def is_true(case: str) -> np.ndarray:
    """Return which processes exist, as coefficient × process."""
    return np.array([[process in HOLDS[name] for process in PROCESSES] for name in CASES[case]])


def smallest_preset(case: str) -> str:
    """Return the smallest preset that holds every coefficient's true processes."""
    needed = set().union(*(HOLDS[name] for name in CASES[case]))
    return min((name for name in PRESETS if HOLDS[name] >= needed), key=lambda n: len(HOLDS[n]))


def full_runs(results: pd.DataFrame, procedure: str) -> dict[str, pd.DataFrame]:
    full = results[results["method"] == f"{procedure}:STc_int"]
    return dict(list(full.groupby("case", observed=True)))


def selection_table(results: pd.DataFrame, procedure: str) -> list[report.Row]:
    """Return the paper's Tables 1 and 2, with its figures in brackets after ours."""
    rows = []
    for case, lines in full_runs(results, procedure).items():
        selected, sd = np.array(lines["selected"].tolist()), np.array(lines["sd"].tolist())
        for p, (symbol, true) in enumerate(zip(SYMBOLS, is_true(case), strict=True)):
            row = {"case": case, "coefficient": symbol, "runs": len(lines)}
            for k, process in enumerate(PROCESSES):
                mark, theirs = "**" * int(true[k]), published.SELECTED[case][p][k]
                row[process] = f"{mark}{selected[:, p, k].mean():.3f}{mark} ({theirs:.2f})"
            varying = selected[:, p].any(axis=1)
            ours = f"{sd[varying, p].mean():.2f}" if varying.any() else "never varies"
            row["sd, true"] = SD[p] if true.any() else 0
            row["sd, estimated"] = f"{ours} ({published.SD[case][p]:.2f})"
            rows.append(row)
    return rows


def preset_table(results: pd.DataFrame) -> list[report.Row]:
    rows = []
    for case, of_case in results.groupby("case", observed=True):
        full = report.overall(of_case[of_case["method"] == FULL])
        for method, lines in of_case.groupby("method", observed=True):
            relative = report.number(report.ratio(report.overall(lines), full), ".3f")
            rows.append(
                {"case": case, "method": method, "runs": len(lines)}
                | {f"RMSE of {', '.join(SYMBOLS)}": report.means(lines["rmse"])}
                | {f"mean RMSE ÷ {FULL}'s": relative}
            )
    return rows


def summary_table(results: pd.DataFrame) -> list[report.Row]:
    """Return the worst selection rates, and the full preset's RMSE over the true one's."""
    rows = []
    for procedure in PROCEDURES:
        for case, lines in full_runs(results, procedure).items():
            rates, true = np.mean(lines["selected"].tolist(), axis=0), is_true(case)
            row = {"procedure": procedure, "case": case, "runs": len(lines)}
            row["rarest true process"] = f"{rates[true].min():.3f}"
            row["commonest false process"] = f"{rates[~true].max():.3f}"
            smallest = f"{procedure}:{smallest_preset(case)}"
            for name, method in {
                "true terms'": "truth",
                "smallest true preset's": smallest,
            }.items():
                other = results[(results["case"] == case) & (results["method"] == method)]
                relative = report.ratio(report.overall(lines), report.overall(other))
                row[f"mean RMSE ÷ the {name}"] = report.number(relative, ".3f")
            rows.append(row | {"smallest true preset": smallest_preset(case)})
    return rows


def figure_of(results: pd.DataFrame) -> Figure:
    """Return, for each case, the selection rates beside the paper's, and every method's RMSE."""
    cases = results.groupby("case", observed=True)
    figure = Figure(figsize=(13, 3.8 * len(cases)), layout="constrained")
    grid = figure.subplots(len(cases), 2, squeeze=False, width_ratios=[2, 1])
    labels = [f"{symbol} {process}" for symbol in SYMBOLS for process in PROCESSES]
    places = np.arange(len(labels))
    for (left, right), (case, of_case) in zip(grid, cases, strict=True):
        left.bar(places, is_true(case).ravel(), color="0.9", label="true")
        left.plot(places - 0.2, np.ravel(published.SELECTED[case]), "kx", label="the paper")
        for k, procedure in enumerate(PROCEDURES):
            if (lines := full_runs(of_case, procedure).get(case)) is not None:
                rates = np.mean(lines["selected"].tolist(), axis=0).ravel()
                left.plot(places + 0.2 * k, rates, "o", color=f"C{k}", label=procedure)
        left.set_xticks(places, labels, rotation=45, ha="right")
        left.set(ylabel=f"case {case}: share of runs selected", ylim=(-0.05, 1.05))
        methods = of_case.groupby("method", observed=True)
        report.dots(right, {method: report.overall(lines) for method, lines in methods})
        right.set(xlabel="mean RMSE of the coefficients", xlim=(0, None))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def main() -> None:
    arguments = runs.parser(__doc__, list(CASES), runs=400).parse_args()
    results = runs.complete(runs.Experiment("basic", list(CASES), METHODS, draw, score), arguments)
    tables = {"The full preset": summary_table(results)}
    for procedure in PROCEDURES:
        title = f"Selection, {procedure} procedure (true in bold, the paper's in brackets)"
        tables[title] = selection_table(results, procedure)
    tables["Error of each preset"] = preset_table(results)
    report.write(runs.stem("basic", arguments), results, tables, figure_of(results))


if __name__ == "__main__":
    main()
