"""Error, coverage and false terms under real and weather-like noise, with default options."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd

from benchmarks import real, simulated
from benchmarks.noise.covariates import covariates
from benchmarks.noise.designs import DESIGNS, NEED_DATA
from benchmarks.noise.large import large
from benchmarks.noise.questions import QUESTIONS
from benchmarks.noise.scores import VARIANTS, score, table_gap
from benchmarks.noise.selections import selections

PARTS = (
    *VARIANTS,
    "tables",
    "covariates",
    *(one.__name__ for one in QUESTIONS),
    "independent",
    "large",
)


def show(title, table):
    print(f"\n{title}\n{table.round(3).to_string()}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="where the real panels are")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--runs", type=int, default=20, help="draws of each design")
    parser.add_argument("--jobs", type=int, default=2, help="fits at a time")
    parser.add_argument("--size", type=int, nargs=2, default=(5000, 20_000), help="of `large`")
    given = parser.parse_args()
    folder, wanted, runs = given.folder, set(given.only), range(given.runs)
    designs = [name for name in DESIGNS if folder or name not in NEED_DATA]
    if folder is None:
        print("SKIPPED all that needs the real panels: no folder is given")

    with ProcessPoolExecutor(given.jobs, multiprocessing.get_context("spawn")) as pool:
        for variant in (variant for variant in VARIANTS if variant in wanted):
            found = {d: pool.map(partial(score, variant, d, folder=folder), runs) for d in designs}
            table = pd.DataFrame({name: pd.DataFrame(rows).mean() for name, rows in found.items()})
            show(variant, table.assign(mean=table.mean(axis=1)).T)
        if "tables" in wanted:
            gaps = pool.map(partial(table_gap, seed=0, folder=folder), designs)
            show("a table against its cube, in standard errors", pd.Series(gaps, designs))
        if "covariates" in wanted:
            show("kinds of covariate, in %", covariates(pool, range(2 * len(runs))))
        for question, count in QUESTIONS.items():
            if folder and question.__name__ in wanted:
                table = pd.DataFrame(pool.map(partial(question, folder), range(count or len(runs))))
                title = question.__name__ + ("" if count else f": runs of {len(runs)}")
                show(title, table if count else table.sum())
        if "independent" in wanted:
            show("terms selected under independent noise", selections(pool, 5 * len(runs)))
    if "independent" in wanted:
        simulated.fresh(folder, len(runs) // 2, noise="auto")
        for name in real.PANELS if folder else ():
            real.score(name, folder)
    if "large" in wanted:
        large(*given.size)


if __name__ == "__main__":
    main()
