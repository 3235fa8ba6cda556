"""Which columns of each term are broad enough for a dense head."""

from collections.abc import Iterable

import numpy as np

from dstvc.arrays import Index
from dstvc.model.layout import Layout, Term

LEAST_HEAD = 24


def choose_head(
    layout: Layout,
    terms: Iterable[Term],
    positive: frozenset[int],
    undecided: frozenset[int],
    limits: tuple[int, int, int],
) -> dict[Term, Index]:
    """Return the positions of each term's head among its columns.

    The limits are on all columns for there to be no tail, on those of the main effects together,
    and on those of each interaction.
    """
    whole, mains, interaction = limits
    inside = {t: np.flatnonzero(layout.eigenvalues(t, positive - undecided)) for t in terms}
    if sum(map(len, inside.values())) <= whole:
        return inside
    sizes = np.array([len(found) for term, found in inside.items() if not term.is_interaction])
    cap = int(sizes.max(initial=0))
    while cap > LEAST_HEAD and np.minimum(sizes, cap).sum() > mains:
        cap -= 1
    kinds = {term: (term.axes, layout.shapes.get(term)) for term in inside}
    by_kind = {
        kind: layout.leading(term, interaction if term.is_interaction else cap, positive, undecided)
        for kind, term in {kind: term for term, kind in kinds.items()}.items()
    }
    return {term: by_kind[kind] for term, kind in kinds.items()}
