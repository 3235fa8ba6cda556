"""Which fold each cell belongs to, as a rule that a task applies to its tile."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from dstvc.arrays import Array, Index, Mask, Matrix, Vector
from dstvc.bases.points import Cloud
from dstvc.data.panel import observations_of, source_of
from dstvc.data.schema import Schema
from dstvc.data.tile import Tile
from dstvc.errors import InputError, unknown
from dstvc.graphs.graph import run_pass
from dstvc.results.grouping import coded, named
from dstvc.results.labels import time_values
from dstvc.results.rows import GROUP, Rows
from dstvc.runtime.progress import Progress

KINDS = "sites", "regions", "periods", "future"
_MOST_LABELS = 1000


@dataclass(frozen=True)
class Folds:
    """Folds whose numbers are a variable of the data. Fold −1 is never held out.

    `table` has a row for each. `schema` is the model's, and then any axis that the rule needs.
    """

    table: pd.DataFrame
    schema: Schema

    @property
    def variables(self) -> list[str]:
        return [GROUP]

    def of(self, tile: Tile) -> Array:
        return tile.values[GROUP]

    def fitted(self, tile: Tile, fold: int) -> Mask:
        """Return the cells from which the fold is predicted."""
        return np.asarray(self.of(tile) != fold)


@dataclass(frozen=True)
class SiteFolds(Folds):
    """A site has the fold of the nearest of `sites`, which are a sample if there are very many."""

    sites: KDTree
    numbers: Index

    @property
    def variables(self) -> list[str]:
        return []

    def of(self, tile: Tile) -> Array:
        return tile.by_site(self.numbers[self.sites.query(np.nan_to_num(tile.sites))[1]])


@dataclass(frozen=True)
class TimeFolds(Folds):
    """Each fold runs from its start to the next. If `forward`, it is predicted from the past."""

    starts: Vector
    forward: bool

    @property
    def variables(self) -> list[str]:
        return []

    def of(self, tile: Tile) -> Array:
        return tile.by_time(np.searchsorted(self.starts, tile.times[:, -1], "right") - 1)

    def fitted(self, tile: Tile, fold: int) -> Mask:
        return np.asarray(self.of(tile) < fold) if self.forward else super().fitted(tile, fold)


def folds_of(
    data: Any, schema: Schema, by: str, count: int, seed: int, progress: Progress
) -> tuple[Any, Folds]:
    """Return the data with whatever the folds read, and the folds."""
    if not isinstance(by, str):
        raise InputError(
            f"by is a {type(by).__name__}. Give 'sites', 'regions', 'periods', 'future', or the "
            "name under which the data holds each cell's fold."
        )
    if by not in KINDS:
        return _labelled(data, schema, by)
    if by in source_of(data).names() and by not in getattr(data, "dims", ()):
        raise InputError(f"by={by!r} is both a kind of fold and a variable. Rename the variable.")
    least = 1 if by == "future" else 2
    if not isinstance(count, Integral) or count < least:
        raise InputError(f"folds is {count!r}. Give a whole number, {least} or more.")
    spatial, count = by in ("sites", "regions"), int(count)
    if not spatial:
        schema = _with_timeline(schema, by)
    task = partial(_observed, schema, spatial)
    panel = observations_of(data, schema)
    points = run_pass(panel, task, None, Cloud.union, progress, "Choosing folds").points
    if len(points) < (needed := count + (by == "future")):
        raise InputError(
            f"folds={count} by {by} needs {needed} {'sites' if spatial else 'times'} with "
            f"observations, and the data has {len(points)}. Give fewer folds."
        )
    table = pd.DataFrame(index=pd.RangeIndex(count, name="fold"))
    if spatial:
        dealt = np.random.default_rng(seed).permutation(len(points)) % count
        numbers = dealt if by == "sites" else _regions(points, count)
        return data, SiteFolds(table, schema, KDTree(points), numbers)
    blocks = np.array_split(points[:, 0], needed)[needed - count :]
    starts, ends = np.array([[block[0], block[-1]] for block in blocks]).T
    table["start"], table["end"] = (time_values(schema.axes[-1], one) for one in (starts, ends))
    return data, TimeFolds(table, schema, starts, by == "future")


def _labelled(data: Any, schema: Schema, by: str) -> tuple[Any, Folds]:
    names = source_of(data).names()
    if isinstance(data, xr.Dataset):
        codes, found = coded(named(data, by, "kind of fold or variable", KINDS), by)
        data, index = data.assign({GROUP: codes}), found.indexes[by]
    elif by not in names:
        raise unknown("kind of fold or column", by, [*KINDS, *names])
    else:
        rows = Rows(data, schema)
        index = rows.number([rows.column(by, "by")])
        data = rows.data
    if not 0 < len(index) <= _MOST_LABELS:
        raise InputError(
            f"{by!r} has {len(index):,} labels, and each would take a fit. Give from 1 to "
            f"{_MOST_LABELS:,}."
        )
    return data, Folds(pd.DataFrame(index=index.rename("fold")), schema)


def _with_timeline(schema: Schema, by: str) -> Schema:
    """Return the schema with one axis more: the first linear one, or else a cycle's, unrolled."""
    if not schema.axes:
        raise InputError(f"by={by!r} needs a time axis. Give time=, or hold out sites or regions.")
    axis = min(schema.axes, key=lambda axis: axis.period is not None)
    return replace(schema, axes=(*schema.axes, replace(axis, period=None)))


def _observed(schema: Schema, spatial: bool, tile: Tile, _: None) -> Cloud:
    """Return the sites, or the positions on the last axis, that have a complete cell."""
    complete = tile.complete(schema) & tile.placed()
    points = tile.sites if spatial else tile.times[:, -1:]
    if tile.cells is None:
        return Cloud.of(points, complete.sum(axis=int(spatial)))
    return Cloud.of(points, np.bincount(tile.cells[not spatial], complete, len(points)))


def _regions(points: Matrix, count: int) -> Index:
    """Number `count` compact regions of as many sites, by cutting across the longest direction."""
    numbers = np.zeros(len(points), np.intp)
    if count > 1:
        centred, first = points - points.mean(axis=0), count // 2
        longest = np.linalg.eigh(centred.T @ centred)[1][:, -1]
        order = np.argsort(centred @ longest * np.sign(longest[np.abs(longest).argmax()]))
        near, far = np.split(order, [round(len(points) * first / count)])
        numbers[near] = _regions(points[near], first)
        numbers[far] = first + _regions(points[far], count - first)
    return numbers
