"""The small sets of tail columns that the preconditioner takes together.

Columns in one row of Γ share a spatial vector, so they carry most of the overlap between terms:
axes that read one coordinate, covariates that vary in time alone, and gaps in the record. That
overlap is alike in rows of like rank, so one row shows which slots belong together. Most columns
overlap with none, and stand alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from dstvc.arrays import Array, Index, Mask, Matrix, Vector
from dstvc.linalg.dense import factor, inverted
from dstvc.linalg.gram import Gram

_RANKS = 1, 16, 64  # where one group of rows ends and the next begins
_NUMBERS = 2**24  # in all patches together
_WIDEST, _NARROWEST = 384, 32
_LEFT_OUT = 0.4  # the variance that a column's partners in other patches may add to its own


@dataclass(frozen=True)
class Patches:
    """Patches of one width: their Gram blocks, and their columns' positions, −1 where unused.

    They are `cut` from a cluster of columns that was too wide.
    """

    grams: Array
    positions: Index
    in_tail: Mask
    cut: bool


def make_patches(gram: Gram, columns: Index, head: Index, scale: Vector) -> list[Patches]:
    """Return the patches for columns with about this prior sd. `head` holds positions in them."""
    layout = gram.layout
    position = np.full(layout.size, -1)
    position[columns] = np.arange(len(columns))
    tail = position >= 0
    tail[columns[head]] = False
    used, scale = layout.gamma(position) >= 0, np.append(scale, 0)
    widest = int(np.clip(_NUMBERS // max(int(used.sum()), 1), _NARROWEST, _WIDEST))
    patches = []
    for rows in np.split(np.arange(layout.shape[1]), _RANKS):
        rows = rows[layout.gamma(tail)[:, rows].any(axis=(0, 2))]
        if not rows.size:
            continue
        covariates, slots = np.nonzero(used[:, rows].any(axis=1))
        row = rows[len(rows) // 4]
        block = gram.within_rows(row[None], covariates, slots)[0]
        coupling = _coupling(block, scale[position[layout.numbers[covariates, row, slots]]])
        labels = _clusters(coupling)
        for members in _packed(labels, slots, widest):
            numbers = layout.numbers[covariates[members], rows[:, None], slots[members]]
            grams = gram.within_rows(rows, covariates[members], slots[members])
            order = np.argsort(tail[numbers], axis=1, kind="stable")
            for k in np.flatnonzero((np.diff(order) < 0).any(axis=1)):
                grams[k] = grams[k].take(order[k], axis=0).take(order[k], axis=1)
            numbers = np.take_along_axis(numbers, order, axis=1)
            cut = np.count_nonzero(labels == labels[members[0]]) > widest
            patches.append(Patches(grams, position[numbers], tail[numbers], bool(cut)))
    return patches


def _coupling(gram: Matrix, scale: Vector) -> Matrix:
    """Return by what share each column's variance given the others grows, for each one left out.

    That is the squared correlation where columns overlap little, and far more where they nearly
    repeat each other. With Ω = H⁻¹ it is Ω_ab² H_bb / Ω_aa.
    """
    root = inverted(factor(gram, scale))
    inverse = root.T @ root
    coupling = inverse**2 * (1 + scale**2 * gram.diagonal()) / inverse.diagonal()[:, None]
    np.fill_diagonal(coupling, 0)
    return np.asarray(coupling)


def _clusters(coupling: Matrix) -> Index:
    """Return a label for each column, such that no column loses much to those of other labels."""
    ordered = np.sort(coupling, axis=1)
    weak = np.count_nonzero(np.cumsum(ordered, axis=1) < _LEFT_OUT, axis=1)
    cut = ordered[np.arange(len(weak)), weak - 1]
    return np.asarray(connected_components(coupling > cut[:, None], directed=False)[1])


def _packed(labels: Index, slots: Index, widest: int) -> list[Index]:
    """Return the columns of each patch. Small clusters share one, and a wide one is cut up."""
    sizes, patches, waiting = np.bincount(labels), [], np.empty(0, np.intp)
    for label in np.flatnonzero(sizes > 1):
        members = np.flatnonzero(labels == label)
        if len(members) > _NARROWEST:
            # By slot, so that a band holds all covariates at like frequencies.
            members = members[np.argsort(slots[members], kind="stable")]
            patches += np.array_split(members, -(-len(members) // widest))
        elif len(waiting := np.append(waiting, members)) > _NARROWEST:
            patches, waiting = [*patches, waiting], waiting[:0]
    return [np.sort(members) for members in (*patches, waiting) if members.size]
