"""The first pass: where the observations are, their moments and levels, and what is wrong."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Array, Index, Mask, Vector
from dstvc.bases.points import Cloud
from dstvc.data.coding import centred
from dstvc.data.labels import LabelCounts
from dstvc.data.roster import MOST_ROWS, Roster, first_of_each
from dstvc.data.schema import Schema
from dstvc.data.tile import Tile
from dstvc.families import FAMILIES
from dstvc.passes.extremes import Extremes
from dstvc.passes.preview import Preview, Shares
from dstvc.passes.records import Records
from dstvc.passes.responses import Responses
from dstvc.passes.values import Values
from dstvc.runtime.heap import scratch_room

MOST_LEVELS = 1000
MOST_CODES = 32  # distinct values outside a valid range that may still be flags
_LEVELS_COUNTED = 100_000


@dataclass(frozen=True)
class Moments:
    """A count, a mean and a sum of squared deviations, which is exactly 0 for a constant."""

    count: int = 0
    mean: float = 0.0
    squares: float = 0.0

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.count and other.count):
            return self if self.count else other
        count, gap = self.count + other.count, other.mean - self.mean
        squares = self.squares + other.squares + gap * gap * self.count * other.count / count
        return Moments(count, self.mean + gap * other.count / count, squares)


@dataclass
class Survey:
    """Figures over the complete cells.

    The counts of `sites` and `times` are rough working weights, which guide the mesh.
    `tally` counts and sums by (what, variable). `responses` has what the family needs to know
    of y. `seen` has the sites with data of each tile of a cube, as bits.
    A table has rosters of its sites and times instead, unless they are too many.
    `by_weight` has the moments of y by the weight's binary exponent. `invalid` has a few more than
    `MOST_CODES` of the values outside each valid range, in any cell. Each curve has a sample of its
    `values`, and each group its `labels`.
    """

    sites: Cloud
    times: Cloud
    seen: list[tuple[Vector, int]]
    responses: Responses = field(default_factory=Responses)
    moments: dict[str, Moments] = field(default_factory=dict)
    levels: dict[str, Counter[str]] = field(default_factory=dict)
    tally: dict[tuple[str, str], float] = field(default_factory=dict)
    extremes: dict[str, Extremes] = field(default_factory=dict)
    by_weight: dict[int, Moments] = field(default_factory=dict)
    invalid: dict[str, Vector] = field(default_factory=dict)
    values: dict[str, Values] = field(default_factory=dict)
    labels: dict[str, LabelCounts] = field(default_factory=dict)
    site_roster: Roster | None = None
    time_roster: Roster | None = None
    preview: Preview | None = None

    def total(self, what: str, name: str = "") -> float:
        return self.tally.get((what, name), 0)

    def add(self, what: str, name: str, amount: float | np.number) -> None:
        self.tally[what, name] = self.total(what, name) + float(amount)

    @property
    def count(self) -> int:
        return int(self.total("complete"))

    def seen_by_tile(self) -> list[Mask]:
        return [np.unpackbits(bits, count=size).view(bool) for bits, size in self.seen]


@scratch_room()
def survey_tile(
    tile: Tile, schema: Schema, shares: Shares | None = None, *, compiled: bool = False
) -> Survey:
    """Return a tile's survey, with a preview of at most these `shares`.

    `compiled` allows the compiled kernel, which knows no family but the Gaussian.
    """
    none = Cloud(np.empty((0, 1)), np.empty(0))
    found = Survey(none, none, [])
    # The first row counts the cells, and the second sums their rough weights.
    by_site, by_time = np.zeros((2, len(tile.sites))), np.zeros((2, len(tile.times)))
    by_label = {name: np.zeros(len(labels)) for name, labels in tile.labels.items()}
    if (records := Records.of(tile, schema) if compiled else None) is not None:
        by_site[:], by_time[:] = records.by_site, records.by_time
        _survey_records(records, tile, schema, found)
    for sites, slab in tile.slabs() if records is None else ():
        mask = _survey_slab(slab, schema, found)
        for name, total in by_label.items():
            codes = np.broadcast_to(slab.values[schema.key(name)], mask.shape)[mask]
            total += np.bincount(codes.astype(np.intp), minlength=len(total))
        for name in schema.smooths:
            _add_values(found, name, Values.of(slab, mask, name))
        counts, weights = _margins(slab, mask.view(np.uint8)), _rough_weights(slab, mask, schema)
        weighed = counts if weights is None else _margins(slab, weights)
        by_site[:, sites] += counts[0], weighed[0]
        by_time += counts[1], weighed[1]
    if tile.cells is None:
        found.seen = [(np.packbits(by_site[0] > 0), len(tile.sites))]
    unplaced = np.isnan(tile.sites).any(axis=1)
    found.add("unplaced", "", by_site[0, unplaced].sum())
    for axis, positions in zip(schema.axes, tile.times.T, strict=True):
        found.add("unplaced", axis.name, by_time[0, np.isnan(positions)].sum())
    found.sites = Cloud.of(tile.sites, by_site[1] * ~unplaced)
    found.times = Cloud.of(tile.times, by_time[1] * ~np.isnan(tile.times).any(axis=1))
    found.labels = {
        n: LabelCounts.merged([LabelCounts(tile.labels[n], c)]) for n, c in by_label.items()
    }
    _survey_invalid(tile, found)
    if shares is not None:
        counted = Cloud.of(tile.sites, by_site[0] * ~unplaced)
        found.preview = Preview.of(tile, schema, shares, counted)
    if tile.spell is not None:
        rows = np.flatnonzero(tile.complete(schema) & tile.placed())
        found.site_roster = _roster(tile, rows, times=False)
        found.time_roster = _roster(tile, rows, times=True) if schema.axes else None
    return found


def merge_surveys(parts: list[Survey]) -> Survey:
    merged = Survey(
        Cloud.union([part.sites for part in parts]),
        Cloud.union([part.times for part in parts]),
        [tile for part in parts for tile in part.seen],
        site_roster=Roster.union([part.site_roster for part in parts]),
        time_roster=Roster.union([part.time_roster for part in parts]),
    )
    if previews := [part.preview for part in parts if part.preview is not None]:
        merged.preview = Preview.merged(previews, len(merged.times))
    for part in parts:
        merged.responses += part.responses
        for name, moments in part.moments.items():
            merged.moments[name] = merged.moments.get(name, Moments()) + moments
        for name, counts in part.levels.items():
            if len(merged.levels.setdefault(name, Counter())) < _LEVELS_COUNTED:
                merged.levels[name].update(counts)
        for name, extremes in part.extremes.items():
            merged.extremes[name] = merged.extremes.get(name, Extremes()) + extremes
        for name, codes in part.invalid.items():
            codes = np.union1d(codes, merged.invalid.get(name, codes))
            merged.invalid[name] = codes[: MOST_CODES + 1]
        for name, values in part.values.items():
            _add_values(merged, name, values)
        for size, moments in part.by_weight.items():
            merged.by_weight[size] = merged.by_weight.get(size, Moments()) + moments
        for key, amount in part.tally.items():
            merged.add(*key, amount)
    for name in parts[0].labels:
        merged.labels[name] = LabelCounts.merged([part.labels[name] for part in parts])
    return merged


def _add_values(found: Survey, name: str, values: Values) -> None:
    found.values[name] = (
        Values.merged([found.values[name], values]) if name in found.values else values
    )


def _survey_invalid(tile: Tile, found: Survey) -> None:
    for name, invalid in tile.invalid.items():
        for what, cells in ("outside", invalid.outside), ("inside", tile.present(name)):
            found.add(what, name, np.count_nonzero(np.broadcast_to(cells, tile.shape)))
        if invalid.outside.any():
            found.invalid[name] = np.unique(invalid.values[invalid.outside])[: MOST_CODES + 1]


def _roster(tile: Tile, rows: Index, *, times: bool) -> Roster | None:
    assert tile.cells is not None
    assert tile.spell is not None
    points, codes = (tile.times, tile.cells[1]) if times else (tile.sites, tile.cells[0])
    first = rows[first_of_each(codes[rows])]
    if len(first) > MOST_ROWS:
        return None
    return Roster(points[codes[first]], tile.spell(first, times))


def _margins(slab: Tile, values: Array) -> tuple[Vector, Vector]:
    """Return the sums by site and by time."""
    if slab.cells is not None:
        site, time = slab.cells
        return np.bincount(site, values, len(slab.sites)), np.bincount(
            time, values, len(slab.times)
        )
    wide, narrow = (np.uint32, np.uint16) if values.dtype == np.uint8 else (float, float)
    return values.sum(axis=1, dtype=wide), values.sum(axis=0, dtype=narrow)


def _rough_weights(slab: Tile, mask: Mask, schema: Schema) -> Array | None:
    """Return about each cell's working weight, or None for 1. Bad values are refused later."""

    def size(name: str) -> Array:
        return np.asarray(np.minimum(np.abs(centred(slab.values[name], 0, mask)), 1e100))

    weights = None if schema.weights is None else size(schema.weights)
    family = FAMILIES[schema.family]
    rough = None if family.linear else family.rough_weight(size(schema.y))
    return weights if rough is None else rough * (mask if weights is None else weights)


def _survey_records(records: Records, tile: Tile, schema: Schema, found: Survey) -> None:
    for name in tile.values:
        found.add("with y", name, records.with_y(name))
    found.add("complete", "", records.by_site.sum())
    for name in tile.values if found.count else ():
        found.moments[name] = Moments(*records.moments(name))
        found.extremes[name] = records.extremes(name, tile, schema)


def _survey_slab(slab: Tile, schema: Schema, found: Survey) -> Mask:
    response = np.broadcast_to(slab.present(schema.y), slab.shape)
    for name in slab.values:
        found.add("with y", name, np.count_nonzero(response & slab.present(name)))
    if schema.weights is not None:
        weightless = response & (slab.values[schema.weights] == 0)
        found.add("weightless", schema.weights, np.count_nonzero(weightless))
    mask = slab.complete(schema)
    count = int(np.count_nonzero(mask))
    found.add("complete", "", count)
    if not count:
        return mask
    first, finite = np.unravel_index(mask.argmax(), mask.shape), True
    for name, stored in slab.values.items():
        if name in map(schema.key, schema.groups):
            continue
        values = np.broadcast_to(stored, mask.shape)
        if name in slab.levels:
            counts = found.levels.setdefault(name, Counter())
            codes, numbers = np.unique(values[mask], return_counts=True)
            for code, number in zip(codes, numbers, strict=True):
                counts[slab.levels[name][code]] += int(number)
            continue
        with np.errstate(invalid="ignore", over="ignore"):
            shifted = centred(stored, float(values[first]), mask)
            mean, squares = shifted.sum() / count, np.vdot(shifted, shifted)
        if np.isfinite(squares):
            moments = Moments(count, float(values[first]) + mean, max(squares - count * mean**2, 0))
            found.moments[name] = found.moments.get(name, Moments()) + moments
            if name != schema.weights or name in schema.x:
                found.extremes[name] = found.extremes.get(name, Extremes()).including(stored, mask)
        else:
            finite = False
            found.add(
                "infinite", name, np.count_nonzero(mask & ~(np.abs(values, dtype=float) < 1e150))
            )
    if finite and (schema.weights is not None or not FAMILIES[schema.family].linear):
        _survey_response(slab, mask, schema, found)
    return mask


def _survey_response(slab: Tile, mask: Mask, schema: Schema, found: Survey) -> None:
    def at_cells(name: str) -> Vector:
        return np.broadcast_to(slab.values[name], mask.shape)[mask].astype(float)

    y = at_cells(schema.y)
    weights = np.ones(len(y)) if schema.weights is None else at_cells(schema.weights)
    if schema.weights is not None:
        sizes = np.frexp(weights)[1]
        least = int(sizes.min())
        count, total, squares = (np.bincount(sizes - least, (y - y[0]) ** k) for k in range(3))
        for k in np.flatnonzero(count).tolist():
            mean = total[k] / count[k]
            moments = Moments(int(count[k]), y[0] + mean, max(squares[k] - mean * total[k], 0))
            found.by_weight[least + k] = found.by_weight.get(least + k, Moments()) + moments
        found.add("single", "", slab.values[schema.weights].dtype in (np.float16, np.float32))
    if (weights < 0).any():
        found.add("negative", "", np.count_nonzero(weights < 0))
        return
    offset = None if schema.offset is None else at_cells(schema.offset)
    found.responses += Responses.of(FAMILIES[schema.family], y, weights, offset)
