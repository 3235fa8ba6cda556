"""From the weights that a pass summed on the mesh to the Gram matrix."""

from dataclasses import replace
from itertools import chain
from typing import TypeAlias

import numpy as np

from dstvc.arrays import Array, Index
from dstvc.bases.frame import Frame
from dstvc.bases.mesh import Mesh, Nodes
from dstvc.bases.points import distinct
from dstvc.linalg.entries import pair_number
from dstvc.linalg.gram import Gram
from dstvc.linalg.levels import Absorbed, Levels, Static
from dstvc.linalg.margins import Margins
from dstvc.model.design import Design
from dstvc.model.noise import Sites
from dstvc.passes.heavy import Heavy
from dstvc.passes.sites import SiteSums
from dstvc.passes.weights import WeightSums, WeightTally
from dstvc.runtime.threads import each

Held: TypeAlias = tuple[Index, Index]


def gram_of(design: Design, mesh: Mesh, sums: WeightSums, observations: int) -> tuple[Gram, Held]:
    """Return the Gram matrix, with the cells that stand out moved from the mesh to their places.

    With it come the mesh's site and time nodes that its first frame holds.
    """
    columns = int(np.prod(design.bases.shape))
    heavy = None if sums.heavy is None else sums.heavy.outstanding(observations, columns)
    if heavy is None or not heavy.mass.size:
        return _gram_on(design, mesh, sums)
    sites, times = distinct(heavy.sites)[0], distinct(heavy.times)[0]
    own = Mesh(Nodes(sites, sites), Nodes(times, design.bases.time_places(times)), listed=True)
    rest = WeightSums.merged([_summed(design, mesh, heavy, -1), sums])
    light, nodes = _gram_on(design, mesh, rest)
    apart = _gram_on(design, own, _summed(design, own, heavy, 1))[0]
    light.border[:] += apart.border
    return Gram(light.layout, light.border, light.margins + apart.margins), nodes


def _summed(design: Design, mesh: Mesh, heavy: Heavy, sign: int) -> WeightSums:
    tile = heavy.tile
    tally, mask = WeightTally(design, mesh, tile, keyed=True), np.ones(tile.shape, bool)
    tally.add(
        tile, tally.time_nodes(tile.times), mask, heavy.covariates(design), sign * heavy.weight
    )
    return tally.sums()


def _gram_on(design: Design, mesh: Mesh, sums: WeightSums) -> tuple[Gram, Held]:
    frame, table, nodes = _on_mesh(design, mesh, sums)
    layout, varying, constant = design.layout, list(design.varying), design.constant
    count = len(varying)
    pairs = np.array([[pair_number(p, q) for q in range(count)] for p in range(count)])
    border = np.zeros((layout.fixed, layout.size))
    fixed, cross = border[:, : layout.fixed], border[:, layout.fixed :]
    own = np.stack(each(lambda weights: frame.project(weights[None])[0], table))[pairs]
    fixed[np.ix_(varying, varying)] = own[:, :, 0, 0]
    fixed[constant], fixed[:, constant] = sums.constants.fixed, sums.constants.fixed.T
    for k, rows in chain(zip(varying, own, strict=True), sums.constants.rows(design, mesh)):
        cross[k] += (design.mixing @ rows.reshape(count, -1)).ravel()
    for k in design.sparse:
        cross[k] += design.origin[k] * cross[0]

    # Z has x_p as given: own_p x̃_p + shift_p. Pairs with the intercept feed the others, so go last.
    own, shift = design.mixing.diagonal(), design.mixing[:, 0]
    for p in range(count - 1, 0, -1):
        for q in range(1, p + 1):
            table[pairs[p, q]] *= own[p] * own[q]
            table[pairs[p, q]] += shift[p] * (own[q] * table[pairs[q, 0]] + shift[q] * table[0])
            table[pairs[p, q]] += own[p] * shift[q] * table[pairs[p, 0]]
    for p in range(1, count):
        table[pairs[p, 0]] = own[p] * table[pairs[p, 0]] + shift[p] * table[0]
    return Gram(layout, border, (Margins(frame, table),)), nodes


def levels_of(
    design: Design, gram: Gram, mesh: Mesh, nodes: Index, sites: Sites, sums: SiteSums
) -> Levels:
    """Return the levels' part in a Gram matrix whose frame holds these site nodes."""
    rows = np.full(len(mesh.sites), -1)
    rows[nodes] = np.arange(len(nodes))
    own = sums.x[:, list(design.varying)] @ design.mixing.T
    # Without levels the ridge is infinite, and only C is wanted, which any ridge gives.
    ridge = sites.ridge if sites.has_levels else 1e-300
    absorbed = Absorbed.of(gram.margins[0], rows[mesh.sites.nearest(sites.points)], own, ridge)
    static = Static(design.bases, sites.points, own) if mesh.sites.coarse else None
    return Levels(absorbed, sums.x, sums.weight + sites.ridge, static)


def with_levels(
    design: Design, gram: Gram, mesh: Mesh, nodes: Index, sites: Sites, sums: SiteSums
) -> tuple[Gram, Levels]:
    """Return the Gram matrix once the sites' levels are eliminated, and their part in it.

    The pass has already taken `sites.means` from the constant columns. The mesh takes the rest,
    which vanishes as the passes settle. Sites that turn out to have no levels get those means back.
    """
    layout, varying, constant = design.layout, list(design.varying), design.constant
    levels = levels_of(design, gram, mesh, nodes, sites, sums)
    absorbed = levels.absorbed
    border, shrunk = gram.border.copy(), sums.x / levels.diagonal[:, None]
    if sites.has_levels:
        # The varying covariates' rows come from the mesh, as their other columns do.
        rows = np.linalg.solve(design.mixing, absorbed.loadings[:, :, 0].T)
        border[np.ix_(varying, varying)] -= rows @ rows.T
        border[varying, layout.fixed :] -= absorbed.project(rows).reshape(len(varying), -1)
    if constant.size:
        left, on_mesh = shrunk - design.site_means(sites.means), replace(levels, static=None)
        for part in np.array_split(constant, 1 + len(constant) // 64):
            border[part, layout.fixed :] -= on_mesh.scores(left[:, part].T)[:, layout.fixed :]
        border[constant, : layout.fixed] -= shrunk[:, constant].T @ sums.x
        border[:, constant] = border[constant, : layout.fixed].T
    if not sites.has_levels:
        return Gram(layout, border, gram.margins), levels
    return Gram(layout, border, gram.margins, absorbed, gram), levels


def _on_mesh(design: Design, mesh: Mesh, sums: WeightSums) -> tuple[Frame, Array, Held]:
    sites, times, cells = sums.sites, sums.times, None
    if mesh.listed:
        order = np.lexsort((times, sites))
        sites, site = np.unique(sites[order], return_inverse=True)
        times, time = np.unique(times[order], return_inverse=True)
        table, cells = sums.table[:, order], (site, time)
    else:
        # Nodes without data, which the tiles' land touches, would only slow the products.
        rows, columns = sums.table[0].any(axis=1), sums.table[0].any(axis=0)
        table = sums.table.compress(rows, axis=1)
        table = table if columns.all() else table.compress(columns, axis=2)
        sites, times = sites[rows], times[columns]
    bases = design.bases
    frame = Frame(mesh.site_basis(bases, sites), mesh.time_basis(bases, times), cells)
    return frame, table, (sites, times)
