"""Resumable runs: each case, run and method is one line of JSON, written as soon as it is known."""

import argparse
import json
import multiprocessing
import os
import sys
import time
import traceback
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

OUTPUT = Path(__file__).resolve().parents[1] / "output"

Line = dict[str, Any]


@dataclass(frozen=True)
class Experiment:
    """`draw(case, seed)` makes a panel, and `score(case, panel, method)` the figures of one fit."""

    name: str
    cases: Sequence[str]
    methods: Sequence[str]
    draw: Callable[[str, int], Any]
    score: Callable[[str, Any, str], Line]


def parser(
    description: str | None, cases: Sequence[str] | None, runs: int
) -> argparse.ArgumentParser:
    """Return the options that every experiment takes."""
    result = argparse.ArgumentParser(description=description)
    add = result.add_argument
    add("--runs", type=_at_least(1), default=runs, help=f"runs of each case (default {runs})")
    add("--seed", type=_at_least(0), default=0, help="each seed has its own panels and results")
    if cases:
        add("--cases", nargs="+", choices=cases, default=cases, help="those to run (default all)")
    add(
        "--limit", nargs="+", action="extend", type=_limit, default=[], metavar="METHOD=RUNS",
        help="fewer runs of the methods that match a pattern, such as 'mgcv*=5'; the last wins",
    )  # fmt: skip
    add(
        "--redo", nargs="+", action="extend", default=[], metavar="METHOD",
        help="first forget the results of the methods that match, in the cases that are run",
    )  # fmt: skip
    add(
        "--jobs", type=_at_least(1), default=1,
        help="processes, each on its own core; with more than 1, times are not reported",
    )  # fmt: skip
    add("--output", type=Path, default=OUTPUT, help="the folder for results, tables and figures")
    return result


def stem(name: str, arguments: argparse.Namespace) -> Path:
    """Return the path of an experiment's files, without a suffix."""
    arguments.output.mkdir(parents=True, exist_ok=True)
    return arguments.output / f"{name}-seed{arguments.seed}"


def complete(
    experiment: Experiment, arguments: argparse.Namespace, absent: Sequence[str] = ()
) -> pd.DataFrame:
    """Make the runs that are missing, and return all recorded ones below `--runs`."""
    for pattern in [*arguments.redo, *(pattern for pattern, _ in arguments.limit)]:
        if not any(fnmatchcase(method, pattern) for method in experiment.methods):
            sys.exit(f"{pattern!r} matches no method. They are {', '.join(experiment.methods)}.")
    path = stem(experiment.name, arguments).with_suffix(".jsonl")
    lines = [line for line in _read(path) if not _is_redone(line, arguments)]
    fresh = path.with_suffix(".new")
    fresh.write_text("".join(json.dumps(line) + "\n" for line in lines))
    fresh.replace(path)

    done = {(line["case"], line["run"], line["method"]) for line in lines}
    present = [method for method in experiment.methods if method not in absent]
    tasks = [
        (case, run, missing)
        for run in range(arguments.runs)
        for case in arguments.cases
        if (
            missing := [
                m for m in present if run < _runs_of(m, arguments) and (case, run, m) not in done
            ]
        )
    ]
    work = partial(_run, experiment, arguments.seed, arguments.jobs == 1, path)
    failures = sum(_on_cores(work, tasks, arguments.jobs))
    lines = [line for line in _read(path) if line["run"] < arguments.runs]
    if not lines:
        sys.exit("There are no results to report.")
    orders = {"case": experiment.cases, "method": experiment.methods}
    types = {key: pd.CategoricalDtype(list(order), ordered=True) for key, order in orders.items()}
    results = pd.DataFrame(lines).astype(types).sort_values(["case", "method", "run"])
    results.attrs["failures"] = failures
    return results


def _run(
    experiment: Experiment, seed: int, timed: bool, path: Path, task: tuple[str, int, list[str]]
) -> int:
    """Fit one panel by each method, and return how many failed."""
    case, run, methods = task
    entropy = np.random.SeedSequence([seed, zlib.crc32(case.encode()), run])
    failures = 0
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        panel = experiment.draw(case, int(entropy.generate_state(1)[0]))
        for method in methods:
            label, start = f"{experiment.name} {case}, run {run}, {method}", _cpu_seconds()
            try:
                figures = experiment.score(case, panel, method)
            except Exception:
                # One bad panel must not end hours of runs. The next command tries it again.
                print(f"{label} FAILED:\n{traceback.format_exc()}", file=sys.stderr, flush=True)
                failures += 1
                continue
            cost = _cpu_seconds() - start
            line = {"case": case, "run": run, "method": method, "timed": timed, "cost": cost}
            with path.open("a") as file:
                file.write(json.dumps(line | figures) + "\n")
            print(f"{label}: {cost:.1f} CPU s", file=sys.stderr, flush=True)
    return failures


def _on_cores(work: Callable[[Any], int], tasks: Sequence[Any], jobs: int) -> list[int]:
    pinnable = hasattr(os, "sched_getaffinity")
    cores = sorted(os.sched_getaffinity(0)) if pinnable else range(os.cpu_count() or 1)
    if jobs > len(cores):
        sys.exit(f"--jobs is {jobs}, but there are only {len(cores)} cores to run on.")
    if not pinnable:
        print("This system cannot pin a process, so a fit may use several cores.", file=sys.stderr)
    context = multiprocessing.get_context("spawn")
    free = context.SimpleQueue()
    for core in cores[-jobs:]:
        free.put(core if pinnable else None)
    with ProcessPoolExecutor(jobs, context, _pin, (free,)) as pool:
        return list(pool.map(work, tasks))


def _pin(free: Any) -> None:
    if (core := free.get()) is not None:
        os.sched_setaffinity(0, {core})


def _cpu_seconds() -> float:
    used = os.times()
    return time.process_time() + used.children_user + used.children_system


def _read(path: Path) -> list[Line]:
    """Return the recorded lines, without one that an interruption cut short."""
    text = path.read_text() if path.exists() else ""
    return [json.loads(line) for line in text.split("\n")[:-1]]


def _is_redone(line: Line, arguments: argparse.Namespace) -> bool:
    matches = any(fnmatchcase(line["method"], pattern) for pattern in arguments.redo)
    return matches and line["case"] in arguments.cases


def _runs_of(method: str, arguments: argparse.Namespace) -> int:
    limits = [runs for pattern, runs in arguments.limit if fnmatchcase(method, pattern)]
    return limits[-1] if limits else arguments.runs


def _limit(text: str) -> tuple[str, int]:
    pattern, _, runs = text.rpartition("=")
    if not pattern or not runs.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not METHOD=RUNS, such as 'mgcv*=5'")
    return pattern, int(runs)


def _at_least(least: int) -> Callable[[str], int]:
    def count(text: str) -> int:
        if not text.isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of {least} or more")
        return int(text)

    return count
