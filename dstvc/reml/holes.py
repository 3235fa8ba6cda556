"""What the preconditioner gains where the data have a hole.

A field within a hole is held by its prior alone, but patches take it for as well informed as any
other. If it leaks the share δ to the outside, its precision is nδ + q, where a column has the
information n and q is the prior's. So for ever smaller δ, the fields that leak less than that get
1 / (nδ + q), less what they have had so far. Such fields are products of a map and a series.
Clouds, and a hole whose edge moves, would take many such rectangles, and get `windows` instead.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector, as_single, single_in_units
from dstvc.linalg.entries import Entries
from dstvc.linalg.gram import Gram
from dstvc.linalg.holes import Hole, Side
from dstvc.reml.patches import Patches
from dstvc.reml.windows import Windowed, depth_of

_STEP = 0.1  # from one leak to the next
_WORTHWHILE = 30.0  # the information in the tail, or a hole's depth, that needs no help
_RANK_TO_A_STEP = 40  # spatial vectors for each step's worth of time that windows take to set up


class Depth(NamedTuple):
    """Maps and series over the first rows of one covariate's Γ that leak less than `leak`."""

    covariate: int
    maps: Matrix
    series: Matrix
    leak: float

    @property
    def place(self) -> tuple[int, slice]:
        return self.covariate, slice(len(self.maps))

    def root(self, precision: Matrix) -> "DepthRoot":
        """Return it for a prior with this precision for each entry of Γ, in usual information."""
        prior = self.maps.T**2 @ precision @ self.series**2
        variance = 1 / (self.leak + prior) - 1 / (self.leak / _STEP + prior)
        return DepthRoot(*map(as_single, (self.maps, self.series, np.sqrt(variance))))


class DepthRoot(NamedTuple):
    maps: Matrix
    series: Matrix
    sd: Matrix

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sd.shape

    def times(self, gammas: Array) -> Array:
        gammas, size = single_in_units(gammas)
        return self.colour(self.sd * (self.maps.T @ (gammas @ self.series)), size)

    def colour(self, parts: Array, size: float = 1.0) -> Array:
        fields = self.maps @ (self.sd * parts).astype(np.float32) @ self.series.T
        return np.asarray(np.multiply(fields, size, dtype=float))


@dataclass(frozen=True)
class Depths:
    """The fields within the holes, for a model with these `columns`. They serve for any like θ.

    The first entry of a Γ is no column, and `corners` has the fixed effects that stand for it.
    """

    gram: Gram
    columns: Index
    depths: list[Depth | Windowed]
    corners: Matrix

    @classmethod
    def of(
        cls, gram: Gram, columns: Index, head: Index, scale: Vector, patches: list[Patches]
    ) -> "Depths | None":
        """Return None if no hole matters at this prior sd. `head` holds positions in `columns`."""
        information = _stacked(gram, columns, scale**2 * gram.diagonal[columns])
        tail = information * _stacked(gram, columns, ~np.isin(np.arange(len(columns)), head))
        cut = any(group.cut for group in patches)
        depths: list[Depth | Windowed] = []
        for p, most in enumerate(tail.max(axis=(1, 2), initial=0)):
            if most < _WORTHWHILE or not information[p, 1:, 1:].any():
                continue
            # A positive spectrum leaves most rows of Γ idle.
            own = information[p, : 1 + np.flatnonzero(information[p].any(axis=1))[-1]]
            depths += _windowed([p], gram, own[None], most) or [
                depth for hole in gram.holes for depth in _rectangles(p, hole, own, most)
            ]
            if p:
                depths += _where_flat(p, gram, information[[0, p], : len(own)], most, cut=cut)
        if not depths:
            return None
        corners = np.linalg.solve(gram.fixed, gram.border[:, gram.layout.numbers[:, 0, 0]])
        return cls(gram, columns, depths, corners)


class HoleRoot:
    """C, such that R R' + C C' is near H⁻¹ within the holes too."""

    def __init__(self, depths: Depths, scale: Vector) -> None:
        gram, layout = depths.gram, depths.gram.layout
        usual = gram.sizes[:, None, None]
        # A field does without its part in columns that the prior holds tighter than the data would.
        left = 1 / (1 + usual * _stacked(gram, depths.columns, scale**2))
        left[:, 0, 0] = 0
        unit = np.sqrt(np.maximum(usual, 1e-300))
        self._entries = Entries(depths.columns[layout.fixed :] - layout.fixed, layout.shape)
        self._factors = ((1 - left) / unit).take(self._entries.numbers) / scale[layout.fixed :]
        self._corners = depths.corners / unit.ravel()
        self._roots = [(one.place, one.root(left[one.place])) for one in depths.depths]

    def times(self, rows: Matrix) -> Matrix:
        """Return C C' times each row."""
        fixed = len(self._corners)
        stacks = self._entries.stacks(rows[:, fixed:] * self._factors)
        stacks[:, :, 0, 0] = rows[:, :fixed] @ self._corners
        return self._rows([one.times(stacks[:, *at]) for at, one in self._roots])

    def drawn(self, count: int, random: np.random.Generator) -> Matrix:
        """Return rows with the covariance C C'."""
        roots = [one for _, one in self._roots]
        return self._rows(
            [one.colour(random.standard_normal((count, *one.shape))) for one in roots]
        )

    def _rows(self, fields: list[Array]) -> Matrix:
        """Return the sum of each root's batch of Γ, at the model's columns."""
        stacks = np.zeros((len(fields[0]), *self._entries.shape))
        for (at, _), field in zip(self._roots, fields, strict=True):
            stacks[:, *at] += field
        varying = self._entries.rows(stacks) * self._factors
        return np.hstack([stacks[:, :, 0, 0] @ self._corners.T, varying])


def _rectangles(p: int, hole: Hole, information: Matrix, most: float) -> list[Depth]:
    """Return a covariate's fields in a hole, down to a leak that outweighs `most` information."""
    inner, precision, depths = information[1:, 1:] > 0, 1 / (1 + information), []
    rows, slots = (np.flatnonzero(np.append(True, inner.any(axis=k))) for k in (1, 0))
    row, slot = 1 + np.array(np.unravel_index(precision[1:, 1:].argmin(), inner.shape))
    for leak in _STEP ** np.arange(1, np.log(most) / -np.log(_STEP) + 1):
        maps = _within(hole.sites, rows, leak, precision[:, slot])
        series = _within(hole.times, slots, leak, precision[row])
        if not (maps.size and series.size):
            break
        depths.append(Depth(p, maps, series, leak))
    return depths


def _where_flat(
    p: int, gram: Gram, information: Array, most: float, *, cut: bool
) -> list[Windowed]:
    """Return a slope's fields with the intercept's, on as many informed rows as are worthwhile.

    That is a power of two, so that they serve on as θ moves.
    """
    informed = np.flatnonzero(information[1, :, 1:].max(axis=1) >= _WORTHWHILE).max(initial=1)
    for rows in 2 ** round(np.log2(1 + informed)) // np.array([1, 2]):
        if rows > 1 and (found := _windowed([0, p], gram, information[:, :rows], most, cut=cut)):
            return found
    return []


def _windowed(
    covariates: list[int], gram: Gram, information: Array, most: float, *, cut: bool = False
) -> list[Windowed]:
    """Return fields in windows, if rectangles would leave a hole that is deep enough.

    They are of one covariate, or of the intercept and a slope. Steps go with the root of the depth,
    which the `most` information bounds.
    """
    bases, precision, (count, rows, _) = gram.layout.bases, 1 / (1 + information), information.shape
    if most < (least := _WORTHWHILE + (count * rows / _RANK_TO_A_STEP) ** 2):
        return []
    precision[:, 0, 0] = 0
    precision, slope = np.vstack(list(precision)), covariates[-1] if count > 1 else 0
    used = [information[-1, 1:, bases.slots(axis)].any(axis=0) for axis in range(len(bases.time))]
    found = [
        gram.windows(axis, np.flatnonzero(one), rows, slope, cut=cut)
        for axis, one in enumerate(used)
        if one.any()
    ]
    axes = [one for one in found if one is not None]
    deep = any(depth_of(one, precision) > least for axis in axes for one in axis.worst)
    if not deep or any(axis.every is None for axis in axes):
        return []
    return [Windowed(covariates, axis.every) for axis in axes if axis.every]


def _within(side: Side, vectors: Index, leak: float, precision: Vector) -> Matrix:
    """Return the sums of some vectors that leak less than so much, as the prior sets them apart."""
    leaks, sums = side.leaks(vectors)
    sums = sums[:, leaks < leak]
    result = np.zeros((len(precision), sums.shape[1]))
    result[vectors] = sums @ np.linalg.eigh((sums.T * precision[vectors]) @ sums)[1]
    return result


def _stacked(gram: Gram, columns: Index, values: Vector) -> Array:
    """Return the columns' values as a stack of Γ, with zeros elsewhere."""
    whole = np.zeros(gram.layout.size)
    whole[columns] = values
    return gram.layout.gamma(whole)
