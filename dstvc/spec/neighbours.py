"""A neighbour graph, from any of the forms that users have it in."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from dstvc.errors import InputError


@dataclass(frozen=True)
class Neighbours:
    """Symmetric `links` with a zero diagonal. `ids` labels their rows, if the graph has labels."""

    links: sparse.csr_array
    ids: pd.Index | None

    @classmethod
    def of(cls, given: Any) -> "Neighbours":
        matrix, ids = given, None
        if isinstance(given, pd.DataFrame) and set(given.index) == set(given.columns):
            matrix, ids = given[given.index].to_numpy(float), given.index
        elif hasattr(given, "unique_ids"):  # libpysal's Graph
            matrix, ids = given.sparse, pd.Index(given.unique_ids)
        elif hasattr(given, "id_order"):  # its older W, which numbers the rows by default
            matrix, ids = given.sparse, pd.Index(given.id_order)
            ids = None if ids.equals(pd.RangeIndex(len(ids))) else ids
        if not (sparse.issparse(matrix) or isinstance(matrix, np.ndarray)):
            raise InputError(
                f"neighbours is a {type(given).__name__}. Give a SciPy sparse matrix, or a "
                "libpysal Graph or W."
            )
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"neighbours has the shape {matrix.shape}. Give a square matrix.")
        links = sparse.csr_array(matrix, dtype=float)
        if not (np.isfinite(links.data).all() and (links.data >= 0).all()):
            raise InputError(
                "neighbours has negative, missing or infinite weights. Give a positive weight for "
                "each pair of neighbours, and zero for all other pairs."
            )
        upper = sparse.triu((links + links.T) / 2, 1)
        return cls(sparse.csr_array(upper + upper.T), ids)
