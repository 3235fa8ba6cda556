"""The AR(1) filter of `noise="serial"`: a panel of quasi-differences, for the slopes alone."""

from dataclasses import replace

import numpy as np

from dstvc.arrays import Vector
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.model.design import Design
from dstvc.noise.cells import Cells
from dstvc.passes.reader import Reader
from dstvc.passes.sample import Sample
from dstvc.results.dependence import numbered

_MOST = 0.98  # beyond this a site's level is all but lost


def check_filter(reader: Reader) -> None:
    schema = reader.design.coding.schema
    lacks = {
        f"a Gaussian response, and the family is {schema.family!r}": reader.design.family.linear,
        "a Linear axis in time=": any(not axis.period for axis in schema.axes),
        f"a panel small enough to be its own sample, and {reader.observations:,} observations "
        "are not": reader.holds_all,
    }
    for need, met in lacks.items():
        if not met:
            raise InputError(
                f"noise='serial' needs {need}. Use noise='auto', which also allows for serial "
                "correlation."
            )


def filtered(reader: Reader, cells: Cells, slopes: Vector, rho: float) -> tuple[Reader, float]:
    """Return a reader of rows (v − ρᵏ v′) / (1 − ρᵏ), where v′ lies k steps back, and that ρ.

    A row's slopes are those of its own time. So what the estimated `slopes` explain of y is
    filtered through x, and a slope that moves is not blurred.
    """
    design, tile, rho = reader.design, cells.tile, min(rho, _MOST)
    schema, whole = design.coding.schema, np.ones(tile.shape, bool)
    axis = next(q for q, one in enumerate(schema.axes) if not one.period)
    others = [q for q, one in enumerate(schema.axes) if one.coord != schema.axes[axis].coord]
    series = cells.site * len(tile.times) + numbered(tile.times[:, others])[cells.time]
    position = tile.times[cells.time, axis]
    order = np.lexsort((position, series))
    before = np.empty_like(order)
    before[order] = np.roll(order, 1)
    gaps = np.diff(np.unique(position))
    steps = np.rint((position - position[before]) / (np.median(gaps) if gaps.size else 1))
    carried = np.where((series[before] == series) & (steps > 0), rho ** np.maximum(steps, 1), 0)

    def filter_(values: Vector) -> Vector:
        return np.asarray((values - carried * values[..., before]) / (1 - carried))

    coding = design.coding
    x = filter_(coding.matrix(tile, whole)) * coding.spread[:, None] + coding.centre[:, None]
    names = tuple(f"x{k}" for k in range(1, len(x)))
    plain = replace(schema, y="y", x=names, weights="w", offset=None, labelled={})
    weight = (1 - carried) / (1 + carried) * tile.values.get(schema.weights or "", 1.0)
    values = dict(zip(names, x[1:], strict=True)) | {"w": weight}
    new: Design = replace(design, coding=replace(coding, schema=plain, levels={}))
    rows = Tile(tile.sites, tile.times, tile.cells, values, {})
    left = tile.values[schema.y] - tile.values.get(schema.offset or "", 0.0) - cells.fitted(slopes)
    values["y"] = filter_(left) + Cells.of(new, rows).fitted(slopes)
    sample = Sample(rows, 1.0, 1.0)
    return Reader(None, new, len(sample), reader.progress, sample.clouds("w"), sample=sample), rho
