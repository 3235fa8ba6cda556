"""Print mgcv's figures for the models of tests/effects/test_peers.py."""

import subprocess
import tempfile
from pathlib import Path

from dstvc.bases.spline import Spline
from tests.effects.panels import table, with_family

SCRIPT = """
suppressPackageStartupMessages(library(mgcv))
rows <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
rows$ward <- factor(rows$ward)
model <- gam(
  y ~ s(a, bs = "cr", k = 10) + b + s(ward, bs = "re") + s(vessel, bs = "re"),
  commandArgs(TRUE)[2], rows, method = "REML",
  knots = list(a = as.numeric(commandArgs(TRUE)[-(1:2)]))
)
at <- transform(rows[1:5, ], a = c(-1, 0.5, 1.5, 2.5, 4))
curve <- predict(model, at, type = "terms", terms = "s(a)", se.fit = TRUE)
link <- predict(model, rows[1:3, ], se.fit = TRUE)
found <- list(
  slope = summary(model)$p.table["b", 1:2], edf = sum(model$edf), curve = curve$fit,
  curve_error = curve$se.fit, link = link$fit, link_error = link$se.fit,
  sd = sqrt(model$sig2 / model$sp[2:3])
)
for (name in names(found)) cat(sprintf('"%s": [%s],\\n', name, toString(round(found[[name]], 5))))
"""


def main():
    with tempfile.TemporaryDirectory() as folder:
        rows, script = Path(folder) / "rows.csv", Path(folder) / "peer.R"
        script.write_text(SCRIPT)
        for family in "gaussian", "poisson":
            data = with_family(table(50, 12, varying=0, bend=2), family)
            data.to_csv(rows)
            values = data["a"].sort_values().to_numpy()
            knots = map(str, Spline.of(values, values[[0, -1]], 9).knots)
            command = ["Rscript", script, rows, family, *knots]
            print(family, subprocess.check_output(command, text=True))


if __name__ == "__main__":
    main()
