"""Run cases, each in a process of its own with two workers of 2 GB, and delete their stores."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.scale.cases import CASES
from benchmarks.scale.measure import cluster


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--folder", help="where stores go; the largest takes 11 GB")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    if len(arguments.cases) == 1:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder, cluster() as client:
            CASES[arguments.cases[0]](client, Path(folder))
        return
    place = ["--folder", arguments.folder] if arguments.folder else []
    for name in arguments.cases or CASES:
        print(f"\n## {name}", flush=True)
        subprocess.run([sys.executable, "-m", "benchmarks.scale", name, *place], check=True)


if __name__ == "__main__":
    main()
