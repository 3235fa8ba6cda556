"""Some entries of a stack of Γ, and the order in which a product on the mesh holds them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Array, Index, Mask, Matrix

# Of x's mean square, below which its sums on a mesh are rounding: heavy cells may all have left it.
MOMENT_ROUNDING = 1e-9


def pair_number(p: int, q: int) -> int:
    """Return where the weights of two covariates stand among all pairs."""
    return max(p, q) * (max(p, q) + 1) // 2 + min(p, q)


def moment_pairs(p: int) -> list[int]:
    """Return where the sums of 1, x and x² stand, for one covariate."""
    return [0, pair_number(0, p), pair_number(p, p)]


class Columns(NamedTuple):
    """Columns of one covariate."""

    covariate: int
    rows: Index
    slots: Index


@dataclass(frozen=True)
class Entries:
    """`numbers` count through a stack of this `shape`: covariate × row × slot."""

    numbers: Index
    shape: tuple[int, ...]

    @classmethod
    def of(cls, mask: Mask) -> "Entries":
        return cls(np.flatnonzero(mask), mask.shape)

    @cached_property
    def mask(self) -> Mask:
        mask = np.zeros(self.shape, bool)
        mask.flat[self.numbers] = True
        return mask

    @property
    def covariates(self) -> list[int]:
        return [p for p, gamma in enumerate(self.mask) if gamma.any()]

    def stacks(self, rows: Matrix) -> Array:
        """Return a stack for each row of values at the entries, with zeros elsewhere."""
        stacks = np.zeros((len(rows), prod(self.shape)))
        for stack, row in zip(stacks, rows, strict=True):
            stack[self.numbers] = row
        return stacks.reshape(-1, *self.shape)

    def rows(self, stacks: Array) -> Matrix:
        """Return each stack's values at the entries."""
        return stacks.reshape(len(stacks), -1).take(self.numbers, axis=1)


def between(
    given: Entries, wanted: Entries, on_stacks: Callable[[Array], Array]
) -> Callable[[Matrix], Matrix]:
    """Return a map of whole stacks as one from rows of some entries to rows of others."""
    return lambda rows: wanted.rows(on_stacks(given.stacks(rows)))


class Part(NamedTuple):
    """Some slots of one covariate's Γ, with those columns of F̂ as rows."""

    covariate: int
    slots: Index
    times: Matrix


@dataclass(frozen=True)
class Parts:
    """The slots that hold entries: `mapped` ones to a `depth` of rows, and `shared` ones.

    Only a time process uses those, and it needs no sum over the spatial basis. A packed row has the
    mapped slots as width × depth, and then the shared ones.
    """

    mapped: list[Part]
    shared: list[Part]
    depth: int

    @classmethod
    def of(cls, entries: Entries, times: Matrix) -> "Parts":
        active = entries.mask
        spatial = np.asarray(active[:, 1:].any(axis=1))
        mapped, shared = (
            [Part(p, np.flatnonzero(s), times.T[s]) for p, s in enumerate(used) if s.any()]
            for used in (spatial, active[:, 0] & ~spatial)
        )
        return cls(mapped, shared, 1 + int(np.flatnonzero(active.any(axis=(0, 2))).max(initial=0)))

    @cached_property
    def width(self) -> int:
        return sum(len(part.times) for part in self.mapped)

    @property
    def size(self) -> int:
        """That of a packed row."""
        return self.width * self.depth + sum(len(part.slots) for part in self.shared)

    def places(self, entries: Entries) -> Index:
        """Return where each entry lies in a packed row."""
        place, start = np.empty(entries.shape, np.intp), 0
        for parts, depth in (self.mapped, self.depth), (self.shared, 1):
            for p, slots, _ in parts:
                count = len(slots) * depth
                place[p, :depth, slots] = np.arange(start, start + count).reshape(-1, depth)
                start += count
        return place.take(entries.numbers)

    def unpacked(self, packed: Matrix) -> tuple[Array, list[Matrix]]:
        """Return the mapped parts as batch × width × row, and each shared one's series in time."""
        edges = self.width * self.depth + np.cumsum([0, *(len(one.slots) for one in self.shared)])
        spans = zip(self.shared, pairwise(edges), strict=True)
        series = [packed[:, a:b] @ part.times for part, (a, b) in spans]
        return packed[:, : edges[0]].reshape(len(packed), self.width, self.depth), series

    def split(self, values: Array) -> list[Array]:
        """Return each mapped part's view of batch × width × anything."""
        return [values[:, span] for span in self._spans]

    @cached_property
    def _spans(self) -> list[slice]:
        edges = np.cumsum([0, *(len(part.times) for part in self.mapped)])
        return [slice(a, b) for a, b in pairwise(edges)]

    def during(self, times: slice, mapped: list[Matrix]) -> "Parts":
        """Return the parts over some times, with other functions for the mapped ones."""
        return replace(
            self,
            mapped=[one._replace(times=f) for one, f in zip(self.mapped, mapped, strict=True)],
            shared=[one._replace(times=one.times[:, times]) for one in self.shared],
        )
