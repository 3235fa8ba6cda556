"""The inner loops of a Gaussian pass over a grid, compiled by Numba and cached on disk.

Arrays end in an axis of sites, along which every loop runs, so that it becomes vector instructions.
"""

from collections.abc import Callable
from typing import TypeAlias

import numba
import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector

Loops: TypeAlias = Callable[..., None]

_compiled: Callable[[Loops], Loops] = numba.njit(cache=True, nogil=True, fastmath={"contract"})


@_compiled
def sum_block(
    values: Array,
    centre: Vector,
    scale: Vector,
    precision: Vector,
    slots: Index,
    shares: Matrix,
    fields: Array,
    constants: Matrix,
    pairs: Index,
    nodes: Index,
    scores: Array,
    products: Array,
    own: Array,
    totals: Matrix,
    mass: Matrix,
) -> None:
    """Add a block of cells to the last five arguments.

    `values` is time × (weight, the columns of X after the constant, y) × site, with NaN in gaps.
    The time basis has these `shares` in these `slots`, as time × a multiple of four. The first is
    the constant, whose scores are in `own`. For the estimate and perhaps the probe, `fields` and
    `scores` are varying column × slot × site, and `constants` has a coefficient for each column.
    `products` is node × pair × site. `own` has Σ x w r, Σ x w v and Σ x w y, as
    3 × column × site, `totals` the count, Σ w r² and Σ w y², and `mass` each cell's w Σ x².
    """
    columns, sites, varying = values.shape[1] - 1, values.shape[2], fields.shape[1]
    x, wx = np.empty((columns, sites)), np.empty((columns, sites))
    w, y, left = np.empty(sites), np.empty(sites), np.empty(sites)
    for t in range(len(values)):
        for s in range(sites):
            w[s] = values[t, 0, s] * precision[s]
        for k in range(1, columns + 1):
            for s in range(sites):
                w[s] = w[s] if (w[s] > 0) & (values[t, k, s] == values[t, k, s]) else 0.0
        middle = centre[columns]
        for s in range(sites):
            value = values[t, columns, s] - middle
            y[s] = value if w[s] > 0 else 0.0
        for s in range(sites):
            x[0, s] = 1.0 if w[s] > 0 else 0.0
        for k in range(1, columns):
            middle, unit = centre[k], scale[k]
            for s in range(sites):
                value = (values[t, k, s] - middle) * unit
                x[k, s] = value if w[s] > 0 else 0.0
        for s in range(sites):
            totals[0, s] += x[0, s]
        for s in range(sites):
            totals[2, s] += w[s] * y[s] * y[s]
        for k in range(columns):
            for s in range(sites):
                wx[k, s] = w[s] * x[k, s]
            for s in range(sites):
                own[2, k, s] += wx[k, s] * y[s]

        for c in range(len(fields)):
            start, sign = (1.0, -1.0) if c == 0 else (0.0, 1.0)
            for s in range(sites):
                left[s] = start * y[s]
            for k in range(varying, columns):
                constant = sign * constants[c, k]
                for s in range(sites):
                    left[s] += constant * x[k, s]
            for k in range(varying):
                for j in range(0, slots.shape[1], 4):
                    m0, m1, m2, m3 = slots[t, j], slots[t, j + 1], slots[t, j + 2], slots[t, j + 3]
                    u0, u1 = sign * shares[t, j], sign * shares[t, j + 1]
                    u2, u3 = sign * shares[t, j + 2], sign * shares[t, j + 3]
                    for s in range(sites):
                        first = u0 * fields[c, k, m0, s] + u1 * fields[c, k, m1, s]
                        second = u2 * fields[c, k, m2, s] + u3 * fields[c, k, m3, s]
                        left[s] += x[k, s] * (first + second)
            for s in range(sites if c == 0 else 0):
                totals[1, s] += w[s] * left[s] * left[s]
            for k in range(columns):
                for s in range(sites):
                    own[c, k, s] += wx[k, s] * left[s]
                for j in range(1, slots.shape[1] if k < varying else 0):
                    slot, share = slots[t, j], shares[t, j]
                    for s in range(sites if share else 0):
                        scores[c, k, slot, s] += share * wx[k, s] * left[s]

        node = nodes[t]
        for i in range(len(pairs)):
            p, q = pairs[i, 0], pairs[i, 1]
            for s in range(sites):
                products[node, i, s] += wx[p, s] * x[q, s]
        for s in range(sites):
            mass[t, s] = w[s]
        for k in range(1, varying):
            for s in range(sites):
                mass[t, s] += wx[k, s] * x[k, s]


@_compiled
def add_at_nodes(table: Array, sites: Index, times: Index, products: Array) -> None:
    """Add the first pairs of `sum_block`'s products to a table of pair × site node × time node."""
    for i in range(len(table)):
        for s in range(len(sites)):
            for t in range(len(times)):
                table[i, sites[s], times[t]] += products[t, i, s]
