"""The inner loops of the passes over a Gaussian grid, compiled by Numba and cached on disk.

They take `LANES` sites at a time through all their times, so that those sites' sums stay in the
nearest cache. Arrays end in an axis of sites, whose length is a multiple of that.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.passes.lanes import LANES, add, every, gather, load, prefetch, store, where_above

Loops: TypeAlias = Callable[..., Any]

SPELL = LANES  # times that are fetched together, and that share one of the `peaks`

_inlined: Callable[[Loops], Loops] = numba.njit(inline="always")


def _compiled(loops: Loops) -> Any:
    try:
        return numba.njit(cache=True, nogil=True)(loops)
    except RuntimeError:  # no folder can be written, as in a read-only container
        return numba.njit(nogil=True)(loops)


@_compiled
def sum_sites(
    variables: tuple[Vector, ...],
    offsets: Index,
    steps: Index,
    centre: Vector,
    scale: Vector,
    precision: Vector,
    local: tuple[Index, ...],
    shares: Matrix,
    nodes: Index,
    pairs: Index,
    constants: Matrix,
    varying: int,
    rooms: tuple[Matrix, ...],
    fields: Matrix,
    sums: tuple[Matrix, Matrix, Matrix],
    peaks: Matrix,
    mesh: tuple[Array, Index, Index],
) -> None:
    """Write the `sums` over some sites of a grid, and the `peaks` of w Σ x² in each spell.

    The `variables` are the weight, the columns of X after the constant, y and the offset. They are
    flat, with NaN in gaps, and each has the `offsets` of the sites and one of the time's `steps`.
    The time basis is the constant, which is function 0, and at each time these `shares` of a few
    `local` functions. For the estimate and perhaps the probe, `fields` has rows by varying column
    and function, and `constants` a coefficient for each column.

    The sums are the scores, like `fields` but without function 0; the products by pair, and by node
    if they have the rows for it; and Σ x w r, Σ x w v and Σ x w y by column, followed by the count,
    Σ w r² and Σ w y². The first pairs' products are also added to the `mesh`, which is a table of
    pair × site node × time node, with the place in it of each site and of each node.
    `rooms` has zeros for one run of sites: for the sums, the fields, a spell's values, x and w x.
    """
    scores, products, own, field, values, x, wx = rooms
    count, columns, zero = len(variables), len(variables) - 2, every(0.0)
    width = len(field) // (len(constants) * varying)
    for first in range(0, len(precision), LANES):
        for row in range(len(field)):
            store(field, row, 0, load(fields, row, first))
        cells = squares = response = zero
        for start in range(0, len(nodes), SPELL):
            length, peak = min(SPELL, len(nodes) - start), zero
            _fetch(variables, offsets, steps, first, start, length, values)
            for t in range(start, start + length):
                row = (t - start) * count
                y = load(values, row + columns, 0) - load(values, row + columns + 1, 0)
                w = load(values, row, 0) * load(precision, 0, first) + 0.0 * y
                for k in range(1, columns):
                    w = w + 0.0 * load(values, row + k, 0)
                w = where_above(w, zero, w, zero)
                y = where_above(w, zero, y - every(centre[columns]), zero)
                cells, response = (
                    cells + where_above(w, zero, every(1.0), zero),
                    response + w * y * y,
                )
                mass = zero
                for k in range(columns):
                    value = scale[k] * (load(values, row + k, 0) - every(centre[k]))
                    value = where_above(w, zero, value, zero) if k else every(1.0)
                    store(x, k, 0, value)
                    store(wx, k, 0, w * value)
                    add(own, 2 * columns + k, w * value * y)
                    mass = mass + w * value * value if k < varying else mass
                peak = where_above(mass, peak, mass, peak)

                for c in range(len(constants)):
                    fitted = zero
                    for k in range(columns):
                        row, beta = (c * varying + k) * width, every(constants[c, k])
                        if k < varying:
                            beta = load(field, row, 0)
                            for j in range(len(local)):
                                beta = beta + shares[t, j] * load(field, row + local[j][t], 0)
                        fitted = fitted + beta * load(x, k, 0)
                    left = fitted if c else y - fitted
                    squares = squares if c else squares + w * left * left
                    for k in range(columns):
                        row, pull = (c * varying + k) * width, load(wx, k, 0) * left
                        add(own, c * columns + k, pull)
                        if k < varying:
                            for j in range(len(local)):
                                add(scores, row + local[j][t], shares[t, j] * pull)

                row = nodes[t] * len(pairs)
                for j in range(len(pairs)):
                    add(products, row + j, load(wx, pairs[j, 0], 0) * load(x, pairs[j, 1], 0))
            store(peaks, start // SPELL, first, peak)
        add(own, 3 * columns, cells)
        add(own, 3 * columns + 1, squares)
        add(own, 3 * columns + 2, response)
        table, site_nodes, time_nodes = mesh
        for j in range(len(table)):
            for lane in range(LANES):
                for node in range(len(time_nodes)):
                    found = products[node * len(pairs) + j, lane]
                    table[j, site_nodes[first + lane], time_nodes[node]] += found
        for j in range(len(sums)):
            run, whole = rooms[j], sums[j]
            for kept in range(len(whole)):
                total = zero
                for row in range(kept, len(run), len(whole)):
                    total = total + load(run, row, 0)
                    store(run, row, 0, zero)
                store(whole, kept, first, total)


@_compiled
def survey_sites(
    variables: tuple[Vector, ...],
    offsets: Index,
    steps: Index,
    values: Matrix,
    own: Matrix,
    by_site: Matrix,
    by_time: Matrix,
) -> None:
    """Write figures for each site, and add each time's complete cells to `by_time`, lane by lane.

    The `variables` are as in `sum_sites`: first y, and last one that is NaN at sites to leave out.
    `by_site` has the count of complete cells, and then six rows for each variable: the cells that
    it shares with y, and over the complete ones its first value, the sums of its deviations from
    that and of their squares, its least and its greatest. `values` and `own` are room.
    """
    count, zero = len(variables), every(0.0)
    for first in range(0, by_site.shape[1], LANES):
        cells = zero
        for row in range(len(own)):
            store(own, row, 0, zero)
        for start in range(0, len(by_time), SPELL):
            length = min(SPELL, len(by_time) - start)
            _fetch(variables, offsets, steps, first, start, length, values)
            for i in range(length):
                complete = response = _present(load(values, i * count, 0))
                for k in range(count):
                    both = response * _present(load(values, i * count + k, 0))
                    complete = complete * both
                    add(own, 6 * k, both)
                for k in range(count - 1):
                    row, value = 6 * k, load(values, i * count + k, 0)
                    origin = where_above(cells, zero, load(own, row + 1, 0), value)
                    value = where_above(complete, zero, value, origin)
                    deviation = where_above(complete, zero, value - origin, zero)
                    low = where_above(cells, zero, load(own, row + 4, 0), value)
                    high = where_above(cells, zero, load(own, row + 5, 0), value)
                    store(own, row + 1, 0, origin)
                    add(own, row + 2, deviation)
                    add(own, row + 3, deviation * deviation)
                    store(own, row + 4, 0, where_above(low, value, value, low))
                    store(own, row + 5, 0, where_above(value, high, value, high))
                cells = cells + complete
                add(by_time, start + i, complete)
        store(by_site, 0, first, cells)
        for row in range(len(by_site) - 1):
            store(by_site, 1 + row, first, load(own, row, 0))


@_inlined
def _present(value: Any) -> Any:
    return where_above(value * value, every(-1.0), every(1.0), every(0.0))


@_inlined
def _fetch(
    variables: tuple[Vector, ...],
    offsets: Index,
    steps: Index,
    first: int,
    start: int,
    length: int,
    values: Matrix,
) -> None:
    """Write a run of sites at a spell of times to `values`, by time and variable."""
    count = len(variables)
    for k in range(count):
        flat, at = variables[k], k * (len(offsets) // count) + first
        for i in range(length if steps[k] or not start else 0):
            store(values, i * count + k, 0, gather(flat, offsets, at, (start + i) * steps[k]))
            # The diagonal of a later spell meets all of its lines, in either layout.
            prefetch(flat, offsets[at + i] + (start + 2 * SPELL + i) * steps[k])


def room(rows: int) -> Matrix:
    """Return zeros for one run of sites, which begin on a line of the cache."""
    spare = np.zeros((rows + 1) * LANES)
    return spare[-(spare.ctypes.data // 8) % LANES :][: rows * LANES].reshape(rows, LANES)
