"""Markdown tables, and the table and figure that compare methods."""

import os
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.paper.panels import SYMBOLS

Row = Mapping[str, object]


def markdown(rows: Sequence[Row]) -> str:
    if not rows:
        return "No runs."
    columns = list(dict.fromkeys(name for row in rows for name in row))
    body = [[str(row.get(name, "")) for name in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in [columns, ["---"] * len(columns), *body])


def number(value: float, form: str) -> str:
    return "" if pd.isna(value) else format(value, form)


def means(column: pd.Series, form: str = ".3f") -> str:
    """Return the mean over the runs of a column with a number for each coefficient."""
    return ", ".join(format(value, form) for value in np.mean(column.tolist(), axis=0))


def overall(lines: pd.DataFrame) -> pd.Series:
    """Return each run's RMSE, averaged over the coefficients."""
    return lines.set_index("run")["rmse"].map(np.mean).astype(float)


def seconds(lines: pd.DataFrame) -> pd.Series:
    """Return the time of each run that had the machine to itself."""
    return lines[lines["timed"]].set_index("run")["seconds"]


def ratio(top: pd.Series, bottom: pd.Series) -> float:
    """Return the ratio of two means, over the runs that both have."""
    top, bottom = top.align(bottom, join="inner")
    return top.mean() / bottom.mean()


def comparison(results: pd.DataFrame, ours: str, case_name: str) -> list[Row]:
    """Return a row for each case and method. Ratios are to `ours`, on the same panels."""
    rows = []
    for (case, method), lines in results.groupby(["case", "method"], observed=True):
        own = results[(results["case"] == case) & (results["method"] == ours)]
        row = {case_name: case, "method": method, "runs": len(lines)}
        row[f"RMSE of {', '.join(SYMBOLS)}"] = means(lines["rmse"])
        row[f"mean RMSE ÷ {ours}'s"] = number(ratio(overall(lines), overall(own)), ".2f")
        if "coverage" in lines:
            row["95% intervals cover"] = means(lines["coverage"], ".0%")
        if "prediction" in lines:
            row["prediction RMSE"] = number(lines["prediction"].mean(), ".3f")
        row["time, s"] = number(seconds(lines).mean(), ".2f")
        row[f"time ÷ {ours}'s"] = number(ratio(seconds(lines), seconds(own)), ".2f")
        row["peak memory, GB"] = number(lines["peak_gb"].astype(float).max(), ".2f")
        rows.append(row)
    return rows


def comparison_figure(results: pd.DataFrame, case_name: str) -> Figure:
    """Return a row of plots for each case: every coefficient's RMSE, and then the time."""
    cases = results.groupby("case", observed=True)
    width = len(SYMBOLS) + 1
    height = (0.9 + 0.25 * results["method"].nunique()) * len(cases)
    figure = Figure(figsize=(3 * width + 1, height), layout="constrained")
    grid = figure.subplots(len(cases), width, sharey="row", squeeze=False)
    for row, (case, of_case) in zip(grid, cases, strict=True):
        methods = dict(list(of_case.groupby("method", observed=True)))
        for p, symbol in enumerate(SYMBOLS):
            dots(row[p], {name: lines["rmse"].str[p] for name, lines in methods.items()})
            row[p].set(xlabel=f"RMSE of {symbol}", xlim=(0, 1.05 * row[p].get_xlim()[1]))
        dots(row[-1], {name: seconds(lines) for name, lines in methods.items()})
        row[-1].set(
            xlabel="time of the fit, s", xscale="log" if any(of_case["timed"]) else "linear"
        )
        row[0].set_ylabel(f"{case_name} {case}")
    return figure


def dots(axes: Axes, values: Mapping[str, pd.Series]) -> None:
    """Draw a line of dots for each name, one for each run, and a bar at their mean."""
    for height, runs in enumerate(values.values()):
        axes.plot(runs, np.full(len(runs), height), "o", color=f"C{height}", alpha=0.5)
        axes.plot(runs.mean(), height, "|", color="black", markersize=12)
    axes.set_yticks(range(len(values)), list(values))
    axes.set_ylim(len(values) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)


def write(
    stem: Path, results: pd.DataFrame, tables: Mapping[str, Sequence[Row]], figure: Figure
) -> None:
    """Write the tables and the figure, and print the tables."""
    parts = [f"### {title}\n\n{markdown(rows)}" for title, rows in tables.items()]
    notes = [f"One core for each fit, of {os.cpu_count()}: {_processor()}."]
    if "version" in results:
        notes.append(f"Peers: {', '.join(results['version'].dropna().unique())}.")
    if "converged" in results:
        own = results["converged"].dropna().astype(bool)
        notes.append(f"{own.sum()} of dstvc's {len(own)} fits converged.")
    if failures := results.attrs["failures"]:
        notes.append(f"**{failures} more fits FAILED, and the tables leave them out.**")
    text = "\n\n".join([*parts, " ".join(notes)]) + "\n"
    stem.with_suffix(".md").write_text(text, encoding="utf-8")
    figure.savefig(stem.with_suffix(".png"), dpi=110)
    print(f"{text}\nWrote {stem}.md and {stem.name}.png")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()
