"""Checksums of what a pass has read, so that no fit mixes two states of its data.

A grid is held to its bits. Rows are held to sums with weights that their coordinates decide,
because a shuffle in Dask gives them in another order each time, and may so round them differently.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import google_crc32c
import numpy as np
import pandas as pd

from dstvc.arrays import Array, Matrix, Vector
from dstvc.data.cube import Cube
from dstvc.data.panel import Panel
from dstvc.data.schema import Schema
from dstvc.data.tile import Tile
from dstvc.errors import InputError

_SLAB_CELLS = 2**16
_ROUNDING = 1e-11  # of a column's norm; or 8 steps of a type that is coarser than float64

# What a checksum is of: a coordinate, a variable, or the way in which several share their rows.
Subject: TypeAlias = tuple[str, ...]


@dataclass(frozen=True)
class Checksum:
    """`bits` must repeat exactly, and `total` to within the root of `slack`."""

    bits: int
    total: float = 0.0
    slack: float = 0.0

    def matches(self, other: "Checksum") -> bool:
        apart = abs(self.total - other.total) > max(self.slack, other.slack) ** 0.5
        return self.bits == other.bits and not apart


@dataclass(frozen=True)
class Checksums:
    """Coordinates come first, for in rows every other checksum depends on them."""

    ordered: bool
    coordinates: dict[Subject, Checksum]
    variables: dict[Subject, Checksum]


def checksummer(panel: Panel) -> Callable[[Tile], Checksums]:
    """Return a function for tasks. It reads a cube in the order of its dims, to copy nothing."""
    time_first = isinstance(panel, Cube) and any(dim in panel.space for dim in panel.dims[-1:])
    return partial(_of_tile, panel.schema, time_first)


def _of_tile(schema: Schema, time_first: bool, tile: Tile) -> Checksums:
    points: dict[Subject, Matrix] = {(schema.east, schema.north): tile.sites}
    for coord in dict.fromkeys(axis.coord for axis in schema.axes):
        points[coord,] = tile.times[:, [axis.coord == coord for axis in schema.axes]]
    if tile.cells is not None:
        return _of_rows(tile, points)
    coordinates = {subject: Checksum(_crc(values)) for subject, values in points.items()}
    variables: dict[Subject, Checksum] = {
        (name,): Checksum(_crc(values.T if time_first else values, tile.levels.get(name)))
        for name, values in tile.values.items()
    }
    return Checksums(True, coordinates, variables)


def merge_checksums(parts: list[Checksums]) -> Checksums:
    ordered = parts[0].ordered

    def merged(tables: list[dict[Subject, Checksum]]) -> dict[Subject, Checksum]:
        return {subject: _merged([t[subject] for t in tables], ordered) for subject in tables[0]}

    coordinates, variables = [p.coordinates for p in parts], [p.variables for p in parts]
    return Checksums(ordered, merged(coordinates), merged(variables))


def check_unchanged(panel: Panel, first: Checksums, now: Checksums) -> None:
    """Refuse a pass that has read other data than the first one did."""
    for was, found in (first.coordinates, now.coordinates), (first.variables, now.variables):
        changed = [subject for subject in was if not was[subject].matches(found[subject])]
        if not changed:
            continue
        alone = [subject for subject in changed if len(subject) == 1]
        if was is first.coordinates:
            what = _named(panel, changed[0], " or ")
            what = what if first.ordered else f"The set of rows, or {what},"
        elif alone:
            what = _named(panel, tuple(name for (name,) in alone), " and ")
        else:
            what = f"The pairing of {_named(panel, changed[0], ' with ')}"
        raise InputError(
            f"{what} changed between two passes over the data. Do not write to a store during a "
            "fit, and check it for lost chunks, which Zarr reads as fill values. If the data comes "
            "from a computation that does not repeat itself, persist it first. Nothing was fitted."
        )


def _named(panel: Panel, names: Subject, word: str) -> str:
    return word.join(f"{name!r}{panel.origin(name)}" for name in names)


def _merged(parts: list[Checksum], ordered: bool) -> Checksum:
    if ordered:
        return Checksum(zlib.crc32(repr([part.bits for part in parts]).encode()))
    return Checksum(
        sum(part.bits for part in parts) % 2**64,
        sum(part.total for part in parts),
        sum(part.slack for part in parts),
    )


def _crc(values: Matrix, levels: list[str] | None = None) -> int:
    """Read in C order whatever the layout in memory, which a move between workers may change.

    Processors compute CRC-32C themselves, in a third of zlib's time.
    """
    crc = zlib.crc32(ascii((values.shape, levels)).encode())
    step = max(_SLAB_CELLS // max(values.shape[1], 1), 16)
    for start in range(0, len(values), step):
        crc = google_crc32c.extend(crc, np.ascontiguousarray(values[start : start + step]))
    return crc


def _of_rows(tile: Tile, points: dict[Subject, Matrix]) -> Checksums:
    assert tile.cells is not None
    key, coordinates = np.zeros(tile.shape, np.uint64), {}
    for number, (subject, values) in enumerate(points.items()):
        hashes = _hashes(values)[tile.cells[min(number, 1)]]
        coordinates[subject] = Checksum(int(hashes.sum()))
        key = pd.util.hash_array(key + hashes)
    everywhere = tuple(name for subject in points for name in subject)
    coordinates[everywhere] = Checksum(int(key.sum()))

    # Rows at one place and time share a weight. Products with the first variable tell them apart.
    weight = _signed(key)
    variables: dict[Subject, Checksum] = {}
    lead: tuple[str, Vector, float] | None = None
    with np.errstate(over="ignore", invalid="ignore"):
        for name, values in tile.values.items():
            rounding = _ROUNDING
            if name in tile.levels:
                labels = pd.util.hash_array(np.array(tile.levels[name], object))
                values = np.append(_signed(labels), np.nan)[values]
            elif values.dtype.kind == "f":
                rounding = max(rounding, 8 * float(np.finfo(values.dtype).eps))
            finite = np.isfinite(values)
            column = np.where(finite, values, 0).astype(float, copy=False)
            variables[name,] = _weighted(weight, column, rounding, int(key[~finite].sum()))
            if lead is None:
                lead = name, column, rounding
            else:
                variables[lead[0], name] = _weighted(weight, lead[1] * column, lead[2] + rounding)
    return Checksums(False, coordinates, variables)


def _hashes(points: Matrix) -> Array:
    hashes = np.zeros(len(points), np.uint64)
    for column in points.T:
        # Equal points must have equal bits, which −0 and the several NaNs do not.
        bits = np.where(np.isnan(column), np.nan, column + 0.0).view(np.uint64)
        hashes = pd.util.hash_array(hashes + bits + np.uint64(1))
    return hashes


def _signed(hashes: Array) -> Vector:
    """Return numbers that are spread evenly between 1 and 2 in size."""
    share = hashes.view(np.int64) / 2.0**63
    return np.asarray(share + np.copysign(1.0, share))


def _weighted(weight: Vector, column: Vector, rounding: float, bits: int = 0) -> Checksum:
    return Checksum(bits, float(weight @ column), rounding**2 * float(column @ column))
