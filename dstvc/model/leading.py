"""Which columns of each term are broad enough for a dense head."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dstvc.arrays import Index
from dstvc.model.layout import Layout, Term

LEAST_HEAD = 24


class HeadSize(NamedTuple):
    """Up to `whole` columns there is no tail. Beyond that, each kind of term has so many in all."""

    whole: int
    main_effects: int
    interactions: int


def choose_head(
    layout: Layout,
    terms: Iterable[Term],
    positive: frozenset[int],
    undecided: frozenset[int],
    size: HeadSize,
) -> dict[Term, Index]:
    """Return the positions of each term's head among its columns."""
    inside = {t: np.flatnonzero(layout.eigenvalues(t, positive - undecided)) for t in terms}
    if sum(map(len, inside.values())) <= size.whole:
        return inside
    sizes = np.array([len(found) for term, found in inside.items() if not term.is_interaction])
    cap = int(sizes.max(initial=0))
    while cap > LEAST_HEAD and np.minimum(sizes, cap).sum() > size.main_effects:
        cap -= 1
    interaction = size.interactions // max(1, sum(term.is_interaction for term in inside))
    return {
        term: layout.leading(term, interaction if term.is_interaction else cap, positive, undecided)
        for term in inside
    }
