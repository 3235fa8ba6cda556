"""Held-out blocks of real panels, with default options and raw covariates, beside baselines."""

import argparse
from pathlib import Path

import pandas as pd

from benchmarks.baselines import questions, unseen
from benchmarks.baselines.employment import employment
from benchmarks.baselines.scores import pooled, score
from benchmarks.baselines.towns import towns
from benchmarks.noise.__main__ import show

QUESTIONS = questions.QUESTIONS | unseen.QUESTIONS
PARTS = (*QUESTIONS, "towns", "employment")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the real panels are")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    given = parser.parse_args()
    for name in given.only:
        if name == "towns":
            show("towns: the slope's RMSE", pd.DataFrame({km: towns(km) for km in (30, 150)}).T)
        elif name == "employment":
            show("production: the elasticity of employment", employment(given.folder))
        else:
            show(name, pooled([score(fold) for fold in QUESTIONS[name](given.folder)]))


if __name__ == "__main__":
    main()
