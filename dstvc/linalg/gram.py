"""The seam between the data and the solver: blocks of the Gram matrix, and products with it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector, as_run
from dstvc.linalg.blocks import Blocks, Pair, Place
from dstvc.linalg.diffuse import Diffuse
from dstvc.linalg.entries import Columns, Entries, between, pair_number
from dstvc.linalg.groups import Taken
from dstvc.linalg.holes import Hole, holes_in
from dstvc.linalg.levels import Absorbed
from dstvc.linalg.margins import Margins
from dstvc.linalg.slope_windows import SlopeWindows
from dstvc.linalg.windows import Windows
from dstvc.model.layout import Layout
from dstvc.runtime.threads import each


@dataclass(frozen=True)
class Gram:
    """[X Z]'W[X Z]. `border` holds its rows for X; the margins, one for each part, give Z'WZ.

    Where sites have levels, `absorbed` takes their part from Z'WZ, and `plain` is the matrix
    without them. With curves or groups, `unpenalised` is the matrix before X's diagonal got its
    `ridge`, and before the groups' effects were eliminated, of which `taken` has the part in Z'WZ.
    """

    layout: Layout
    border: Matrix
    margins: tuple[Margins, ...]
    absorbed: Absorbed | None = None
    plain: "Gram | None" = None
    unpenalised: "Gram | None" = None
    ridge: Vector | None = None
    taken: Taken | Diffuse | None = None

    @property
    def parts(self) -> tuple[Margins | Absorbed | Taken | Diffuse, ...]:
        return (*(one.lean for one in self.margins), *self._less)

    @property
    def _less(self) -> list[Absorbed | Taken | Diffuse]:
        return [one for one in (self.absorbed, self.taken) if one is not None]

    @property
    def listed(self) -> bool:
        """Whether blocks are summed over listed cells, which costs far more than on a grid."""
        return any(one.lean.frame.cells is not None for one in self.margins)

    @property
    def free(self) -> int:
        """The number of X's columns that have no penalty."""
        return self.layout.fixed - (0 if self.ridge is None else int(np.count_nonzero(self.ridge)))

    @property
    def fixed(self) -> Matrix:
        """X'WX."""
        return self.border[:, : self.layout.fixed]

    def block(self, a: Index, b: Index) -> Matrix:
        """Return the block between two sets of columns, each fixed effects or one covariate's."""
        return self.blocks([(a, b)])[0]

    def blocks(self, pairs: list[Pair], *, single: bool = False) -> list[Matrix]:
        """Return the block of each pair. The distinct new ones are computed side by side.

        `single` blocks need only have float32's digits, which halves the cost of listed cells.
        """
        fixed = self.layout.fixed
        single = single and self.listed

        def at_hand(a: Index, b: Index) -> Matrix | None:
            if not (a.size and b.size):
                return np.zeros((a.size, b.size))
            if a[0] < fixed:
                return np.asarray(self.border[np.ix_(a, b)])
            return self.border[np.ix_(b, a)].T if b[0] < fixed else None

        plain = [at_hand(*pair) for pair in pairs]
        others = [pair for pair, one in zip(pairs, plain, strict=True) if one is None]
        turned = [not self._in_order(*pair) for pair in others]
        others = [(b, a) if turn else (a, b) for (a, b), turn in zip(others, turned, strict=True)]
        kept = self._blocks.of(others, self._place, partial(self._computed, single), single=single)
        found = (one.T if turn else one for one, turn in zip(kept, turned, strict=True))
        return [next(found) if one is None else one for one in plain]

    def _computed(self, single: bool, pairs: list[Pair]) -> list[Matrix]:
        before = None if self.unpenalised is None else self.unpenalised.blocks(pairs)

        def computed(k: int) -> Matrix:
            first, second = map(self._columns, pairs[k])
            if before is None:
                gross = (one.lean.block(first, second, single=single) for one in self.margins)
                return np.asarray(sum([*gross, *(one.block(first, second) for one in self._less)]))
            if self.taken is None:
                return before[k]
            return np.asarray(self.taken.boost * before[k] + self.taken.block(first, second))

        return each(computed, range(len(pairs)))

    def triangle(self, groups: list[Index], *, single: bool = False) -> list[list[Matrix]]:
        """Return the rows of blocks up to the diagonal, for groups that `block` takes."""
        rows = [[(a, b) for b in groups[: i + 1]] for i, a in enumerate(groups)]
        found = iter(self.blocks([pair for row in rows for pair in row], single=single))
        return [[next(found) for _ in row] for row in rows]

    def within_rows(self, rows: Index, covariates: Index, slots: Index) -> Array:
        """Return, for each row of Γ, the block of (covariate, slot) pairs in sorted order."""
        present, starts = np.unique(covariates, return_index=True)
        spans = [slice(a, b) for a, b in zip(starts, [*starts[1:], len(slots)], strict=True)]
        blocks = np.empty((len(rows), len(slots), len(slots)))

        def fill(pair: tuple[int, int]) -> None:
            (p, a), (q, b) = ((present[i], spans[i]) for i in pair)
            block = sum(part.within_rows(rows, p, slots[a], q, slots[b]) for part in self.parts)
            blocks[:, a, b], blocks[:, b, a] = block, np.swapaxes(block, 1, 2)

        each(fill, [(i, j) for i in range(len(spans)) for j in range(i + 1)])
        return blocks

    @cached_property
    def diagonal(self) -> Vector:
        varying = [
            np.ravel(sum(part.diagonal(p) for part in self.parts))
            for p in range(self.layout.varying)
        ]
        return np.concatenate([self.border.diagonal(), *varying])

    @cached_property
    def gross_diagonal(self) -> Vector:
        """The diagonal before levels and groups took their part, which rounding is relative to."""
        varying = range(self.layout.varying)
        parts = [np.ravel(sum(one.lean.diagonal(p) for one in self.margins)) for p in varying]
        return np.concatenate([self.border.diagonal(), *parts])

    @cached_property
    def holes(self) -> list[Hole]:
        if (source := self.unpenalised or self.plain) is not None:
            return source.holes
        frame, weights = self.margins[0].frame, self.margins[0].weights[0]
        return holes_in(frame, weights) if frame.cells is None else []

    def windows(
        self, axis: int, used: Index, rows: int, slope: int, *, cut: bool = False
    ) -> Windows | SlopeWindows | None:
        """Return those of the missing cells, or if `slope` is not 0, those of that covariate."""
        if (source := self.unpenalised or self.plain) is not None:
            return source.windows(axis, used, rows, slope, cut=cut)
        if self.margins[0].frame.cells is not None:
            return None
        new: Windows | SlopeWindows
        if slope:
            plain = self.windows(axis, used, rows, 0)
            assert isinstance(plain, Windows)
            new = SlopeWindows(plain, slope, self.sizes[slope] / self.sizes[0], cut)
        else:
            new = Windows(self.layout.bases, axis, used, rows, self.margins[0], self.holes)
        return self._windows.setdefault((axis, used.tobytes(), rows, slope, cut), new)

    @cached_property
    def sizes(self) -> Vector:
        """Each varying covariate's weighted sum of squares: a column's usual information."""
        if (source := self.unpenalised or self.plain) is not None:
            return source.sizes
        return self.layout.gamma(self.gross_diagonal)[:, 0, 0]

    def product(
        self, columns: Index, wanted: Index | None = None, *, single: bool = False
    ) -> Callable[[Matrix], Matrix]:
        """Return the map from vectors over the columns (one in each row) to the Gram times them.

        That has the `wanted` columns, by default the same. Both start with all fixed effects.
        A `single` product has float32's digits.
        """
        layout, fixed = self.layout, self.layout.fixed
        wanted = columns if wanted is None else wanted
        given, asked = (Entries(one[fixed:] - fixed, layout.shape) for one in (columns, wanted))
        products = []
        if given.numbers.size and asked.numbers.size:
            products = [one.lean.product(given, asked, single=single) for one in self.margins]
            if self.absorbed is not None:
                on_stacks = self.absorbed.product(given.mask, asked.mask, single=single)
                products.append(between(given, asked, on_stacks))
            if self.taken is not None:
                products.append(between(given, asked, self.taken.product(given.mask | asked.mask)))
        above, beside = self.border[:, as_run(columns)], self.border[:, as_run(wanted[fixed:])]

        def multiply(vectors: Matrix) -> Matrix:
            result = np.empty((len(vectors), len(wanted)))
            result[:, :fixed], result[:, fixed:] = vectors @ above.T, vectors[:, :fixed] @ beside
            for product in products:
                result[:, fixed:] += product(vectors[:, fixed:])
            return result

        return multiply

    def times(self, vector: Vector, wanted: Index | None = None) -> Vector:
        """Return the Gram matrix times a vector over all columns, or some entries of Z's part."""
        columns, fixed = np.arange(self.layout.size), self.layout.fixed
        used = np.flatnonzero((vector != 0) | (columns < fixed))
        if wanted is None:
            return np.asarray(self.product(used, columns)(vector[None, used])[0])
        # A run of columns is no copy of the border, which is large where X has many levels.
        run = columns[wanted.min() : wanted.max() + 1]
        image = self.product(used, np.append(columns[:fixed], run))(vector[None, used])
        return np.asarray(image[0, fixed + wanted - run[0]])

    def with_border(self, border: Matrix) -> "Gram":
        """Return the matrix with other rows for X, which keeps its blocks and windows."""
        other = replace(self, border=border)
        vars(other).update(_blocks=self._blocks, _windows=self._windows)
        return other

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks()

    @cached_property
    def _windows(self) -> dict[tuple[int, bytes, int, int, bool], Windows | SlopeWindows]:
        return {}

    def _place(self, a: Index, b: Index) -> Place:
        """Name a block by its weights and its entries of Γ.

        Swapped covariates share their weights, but not what levels and groups take from them.
        """
        fixed, size = self.layout.fixed, self._size
        p, q = (int(a[0]) - fixed) // size, (int(b[0]) - fixed) // size
        side = 0 if self.absorbed is None and self.taken is None else p
        return Place((pair_number(p, q), side), a - p * size, b - q * size)

    def _in_order(self, a: Index, b: Index) -> bool:
        """Return whether this is the one of a block and its transpose that is kept."""
        fixed, size = self.layout.fixed, self._size
        (p, first), (q, second) = divmod(int(a[0]) - fixed, size), divmod(int(b[0]) - fixed, size)
        alike = self.absorbed is None and self.taken is None
        return (first, len(a), 0 if alike else p) <= (second, len(b), 0 if alike else q)

    @cached_property
    def _size(self) -> int:
        """That of one Γ."""
        return prod(self.layout.shape[1:])

    def _columns(self, columns: Index) -> Columns:
        covariates, rows, slots = self.layout.locate(columns)
        return Columns(int(covariates[0]), rows, slots)
