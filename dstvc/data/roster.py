"""A table's distinct sites or times, spelt as the table spells them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dstvc.arrays import Index, Matrix
from dstvc.bases.points import distinct

MOST_ROWS = 2**16


@dataclass(frozen=True)
class Roster:
    """Distinct points in order of first appearance, and the coordinates that each first had."""

    points: Matrix
    rows: pd.DataFrame

    @staticmethod
    def union(parts: Sequence["Roster | None"]) -> "Roster | None":
        """Return the roster of all parts, or None if it would be too long, or a part's was."""
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        known = [part for part in known if len(part.points)] or known[:1]
        points = np.concatenate([part.points for part in known])
        first = first_of_each(distinct(points)[1])
        if len(first) > MOST_ROWS:
            return None
        rows = pd.concat([part.rows for part in known]).iloc[first]
        return Roster(points[first], rows.reset_index(drop=True))


def first_of_each(codes: Index) -> Index:
    """Return where each code first occurs, in rising order."""
    return np.flatnonzero(~pd.Index(codes).duplicated())
