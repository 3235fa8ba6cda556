"""The AR(1) filter of `noise="serial"`: a panel of quasi-differences, for the slopes alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from dstvc.arrays import Array, Vector
from dstvc.bases.spline import Spline
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.noise.cells import Cells
from dstvc.passes.reader import Reader
from dstvc.passes.sample import Sample
from dstvc.thresholds import MOST_FILTER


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


@dataclass(frozen=True)
class _Filtered(Spline):
    """A curve whose columns are variables of the tile, as a filtered one's have to be."""

    def of_cells(self, values: Mapping[str, Array], name: str) -> Array:
        return np.nan_to_num([values[f"{name} {j}"] for j in range(self.rank)])


def filtered(
    reader: Reader, cells: Cells, slopes: Vector, rho: float, effects: Effects | None
) -> tuple[Reader, float]:
    """Return a reader of rows (v − ρᵏ v′) / (1 − ρᵏ), where v′ lies k steps back, and that ρ.

    A row's slopes are those of its own time. So what the estimated `slopes` explain of y is
    filtered through x, and a slope that moves is not blurred. So are the groups' `effects`, since a
    row's labels are its own too.
    """
    design, tile, rho = reader.design, cells.tile, min(rho, MOST_FILTER)
    schema, whole = design.coding.schema, np.ones(tile.shape, bool)
    axis = next(q for q, one in enumerate(schema.axes) if not one.period)
    series = cells.series(axis)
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
    names = {name: f"x{k}" for k, name in enumerate(design.names) if k}
    labels = {name: f"g{i}" for i, name in enumerate(schema.groups)}
    groups = {labels[n]: tuple(map(names.__getitem__, given)) for n, given in schema.groups.items()}
    plain = replace(schema, y="y", x=tuple(names.values()), weights="w", offset=None)
    weight = (1 - carried) / (1 + carried) * tile.values.get(schema.weights or "", 1.0)
    values = dict(zip(names.values(), x[1:], strict=False)) | {"w": weight}
    values |= {
        f"{names[n]} {j}": x[k] for n, span in design.bends.items() for j, k in enumerate(span)
    }
    values |= {key: tile.values[schema.key(name)] for name, key in labels.items()}
    coding = replace(
        coding,
        schema=replace(plain, labelled={}, groups=groups),
        levels={},
        curves={names[n]: _Filtered(one.knots, one.values) for n, one in coding.curves.items()},
        labels={labels[name]: one for name, one in coding.labels.items()},
        counts={labels[name]: one for name, one in coding.counts.items()},
    )
    new: Design = replace(design, coding=coding)
    rows = Tile(tile.sites, tile.times, tile.cells, values, {})
    left = tile.values[schema.y] - tile.values.get(schema.offset or "", 0.0) - cells.fitted(slopes)
    differences = Cells.of(new, rows)
    values["y"] = filter_(left) + differences.fitted(slopes)
    if effects is not None:
        named = Effects.of([part for part in effects.parts if part[0].key is not None])
        codes, after = named.codes(tile, None), coding.matrix(rows, whole)
        raw = named.matrix(codes, design.coding.matrix(tile, whole)) @ named.values
        values["y"] += named.matrix(codes, after) @ named.values - filter_(raw)
    sample = Sample(rows, 1.0, 1.0)
    return Reader(None, new, len(sample), reader.progress, sample.clouds("w"), sample=sample), rho
