"""What kind of thing each covariate is, which decides how its noise is measured."""

from dataclasses import dataclass

import numpy as np

from dstvc.noise.cells import Cells
from dstvc.noise.lags import is_lagged, runs_of_three
from dstvc.noise.placebos import Parts, is_white
from dstvc.noise.records import Records
from dstvc.runtime.threads import each
from dstvc.thresholds import MIMICKED

_LEVELS = 8  # of a category, that stand for all of its levels


@dataclass(frozen=True)
class Kind:
    """`common` is the share of a covariate's variance that all sites have in common.

    `between` is the share in the sites' means. `lags` holds the linear axes along which it is the
    response's last value.
    """

    white: bool
    common: float
    between: float
    drifts: bool
    lags: frozenset[int] = frozenset()

    @property
    def shared(self) -> bool:
        return self.common > MIMICKED


def kinds(cells: Cells, records: Records) -> dict[int, Kind]:
    """Return the kind of each column of X, after the intercept, that gets placebos of its own."""
    design = cells.design
    variables = np.array(list(design.coding.columns.values()), object)
    chosen = set(design.varying)
    for name in dict.fromkeys(variables):
        columns = np.flatnonzero(variables == name)
        chosen.update(columns[:: -(-len(columns) // _LEVELS)].tolist())
    schema = design.coding.schema
    y = cells.tile.values[schema.y].astype(float)
    runs = {q: runs_of_three(cells, q) for q, axis in enumerate(schema.axes) if not axis.period}

    def kind(k: int) -> Kind:
        x = cells.column(k)
        parts = Parts.of(x, np.ones(len(x)), records)
        variance = max(float(np.var(x)), 1e-300)
        common = float(np.var(parts.shared[records.moment])) / variance
        between = 1 - float(np.var(parts.moving)) / variance
        lags = frozenset(q for q in runs if is_lagged(x, y, runs[q]))
        return Kind(is_white(x, records), common, between, parts.lasts, lags)

    measured = sorted(chosen - {0})
    return dict(zip(measured, each(kind, measured), strict=True))
