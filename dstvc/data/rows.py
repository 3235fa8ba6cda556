"""Inside a task: from the rows of a table to a tile."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dstvc.arrays import Index
from dstvc.bases.points import NOWHERE
from dstvc.data.bounds import Watch
from dstvc.data.columns import column_of
from dstvc.data.schema import Schema
from dstvc.data.shapes import holds_shapes, located
from dstvc.data.tile import Tile
from dstvc.data.values import numbers


@dataclass(frozen=True)
class RowReader:
    """Reads the variables `names`, and the coordinates of the given `axes`. Space is axis −1."""

    schema: Schema
    names: list[str]
    axes: list[int]
    watch: Watch

    def __call__(self, frame: pd.DataFrame) -> Tile:
        schema = self.schema
        place = np.full(len(frame), NOWHERE), np.full(len(frame), NOWHERE)
        if -1 in self.axes:
            frame = located(frame, schema)
            place = column_of(frame, schema.east), column_of(frame, schema.north)
        times = np.zeros((len(frame), len(schema.axes)))
        for q, axis in enumerate(schema.axes):
            if q in self.axes:
                times[:, q] = axis.positions(column_of(frame, axis.coord))
        raw = {name: column_of(frame, name) for name in self.names}
        tile = Tile.read(schema, place, times, raw, listed=True)
        self.watch.check(tile)
        return replace(tile, spell=partial(_spelt, schema, frame))


def first_rows(frame: pd.DataFrame, schema: Schema, ids: pd.Index) -> pd.DataFrame:
    """Return the first row of each site, and the rows whose index is among `ids`."""
    frame = pd.DataFrame(located(frame, schema))
    place = pd.DataFrame({n: column_of(frame, n).array for n in (schema.east, schema.north)})
    labelled = frame.index.nlevels == 1 and frame.index.isin(ids)
    return frame[~place.duplicated().to_numpy() | labelled]


def _spelt(schema: Schema, frame: pd.DataFrame, rows: Index, times: bool) -> pd.DataFrame:
    frame = frame.iloc[rows]
    if times:
        return pd.DataFrame({a.coord: a.standard(column_of(frame, a.coord)) for a in schema.axes})
    place = {n: numbers(column_of(frame, n), n).astype(float) for n in (schema.east, schema.north)}
    if holds_shapes(frame, schema.geometry):
        place[str(schema.geometry)] = frame[schema.geometry].array
    return pd.DataFrame(place)
