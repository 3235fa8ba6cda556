"""Which site of a panel each row of a neighbour graph stands for."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from dstvc.arrays import Index, Matrix
from dstvc.bases.points import distinct
from dstvc.data.panel import Panel
from dstvc.data.roster import first_of_each
from dstvc.data.tile import read_sites
from dstvc.errors import InputError, listed, warn
from dstvc.spec.neighbours import Neighbours

_LEAST_JUDGED = 16  # sites
_DENSE = 0.4  # the share of all pairs from which links say little of distance
_AS_IF_SHUFFLED = 0.8  # the links' mean length, over that of all pairs


def graph_on(panel: Panel, neighbours: Neighbours) -> tuple[Matrix, csr_array]:
    """Return all sites of the panel in lexical order, observed or not, and their links."""
    schema, ids = panel.schema, neighbours.ids
    rows, place = panel.site_rows(pd.Index([]) if ids is None else ids)
    points = read_sites(schema, place)
    placed = ~np.isnan(points).any(axis=1)
    sites, site = distinct(points[placed])
    size = neighbours.links.shape[0]
    numbered = ids is None or ids.equals(pd.RangeIndex(size))
    node = None if ids is None else _by_label(rows[placed], site, ids, columns=not numbered)
    if node is None and ids is not None and not numbered:
        raise InputError(
            f"The rows of neighbours are labelled {listed(ids, 3)}, but no index or column of the "
            f"data gives each of its {len(sites):,} sites one such label of its own. Add that "
            "column, and check that the graph has every site."
        )
    if node is None:
        if size != len(sites):
            raise InputError(
                f"neighbours has {size:,} rows, but the data has {len(sites):,} distinct sites. "
                "Give a row for each site, in the order in which they first occur in the data, or "
                "a libpysal graph whose ids are a column of the data."
            )
        node = np.argsort(site[first_of_each(site)])
    links = csr_array(neighbours.links[node][:, node])
    if not links.count_nonzero():
        raise InputError("neighbours links no two sites of the data. Check how it was built.")
    _warn_if_shuffled(sites, links)
    return sites, links


def _by_label(rows: pd.DataFrame, site: Index, ids: pd.Index, *, columns: bool) -> Index | None:
    """Return each site's row in the graph, from the first labels that pair them off one to one."""
    index = rows.index
    keys = [index, *(index.get_level_values(i) for i in range(index.nlevels) if index.nlevels > 1)]
    for labels in keys + [column for _, column in rows.items()] * columns:
        try:
            node = ids.get_indexer(labels)
        except TypeError:  # a column of lists is no label
            continue
        pairs = np.unique(np.column_stack([site, node])[node >= 0], axis=0)
        if len(pairs) == len(set(pairs[:, 0])) == len(set(pairs[:, 1])) == site.max() + 1:
            return np.asarray(pairs[:, 1])
    return None


def _warn_if_shuffled(sites: Matrix, links: csr_array) -> None:
    pairs = links.tocoo()
    if len(sites) < _LEAST_JUDGED or pairs.nnz > _DENSE * len(sites) ** 2:
        return
    linked = np.average(np.linalg.norm(sites[pairs.row] - sites[pairs.col], axis=1), 0, pairs.data)
    a, b = np.random.default_rng(0).integers(len(sites), size=(2, 4096))
    if linked > _AS_IF_SHUFFLED * np.linalg.norm(sites[a] - sites[b], axis=1).mean():
        warn(
            "The sites that neighbours links lie no closer together than any others. Unless it is "
            "meant so, its rows are not in the order in which the sites first occur in the data. "
            "Reorder them, or give a libpysal graph whose ids are a column of the data."
        )
