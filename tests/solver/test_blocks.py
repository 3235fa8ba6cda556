"""Kept blocks give the matrix's own entries, and spare the work of those that they hold."""

from functools import partial

import numpy as np
from numpy.testing import assert_array_equal

from dstvc.linalg.blocks import Blocks, Place

MATRICES = np.random.default_rng(0).normal(size=(2, 12, 12))


def computed(blocks, kind, rows, columns, single=False):
    """Check a block, and return how many of its entries had to be computed."""
    rows, columns, sizes = np.array(rows), np.array(columns), []

    def compute(pairs):
        sizes.extend(len(a) * len(b) for a, b in pairs)
        return [MATRICES[kind][np.ix_(*pair)] for pair in pairs]

    for found in blocks.of([(rows, columns)] * 2, partial(Place, kind), compute, single=single):
        assert_array_equal(found, MATRICES[kind][np.ix_(rows, columns)])
    return sum(sizes)


def test_only_new_rows_or_columns_are_computed():
    blocks = Blocks()
    assert computed(blocks, 0, [1, 2, 5], [3, 7]) == 6
    assert computed(blocks, 0, [1, 2, 5], [3, 7]) == 0
    assert computed(blocks, 0, [2, 5], [7]) == 0
    assert computed(blocks, 0, [1, 5], [0, 3, 7, 9]) == 4
    assert computed(blocks, 0, [0, 1, 2, 5], [3, 7]) == 2
    assert computed(blocks, 1, [1, 2, 5], [3, 7]) == 6


def test_a_single_block_serves_only_those_who_ask_for_one():
    blocks = Blocks()
    assert computed(blocks, 0, [1, 2], [3, 7], single=True) == 4
    assert computed(blocks, 0, [1, 2, 5], [3, 7], single=True) == 2
    assert computed(blocks, 0, [1, 2], [3, 7]) == 4
    assert computed(blocks, 0, [1, 2], [3, 7]) == 0
    assert computed(blocks, 0, [1, 2, 5], [3, 7]) == 2
    assert computed(blocks, 0, [2, 5], [7], single=True) == 0


def test_any_run_of_requests_gets_the_right_entries():
    blocks, random = Blocks(), np.random.default_rng(1)
    for _ in range(300):
        sides = (np.unique(random.integers(12, size=random.integers(1, 15))) for _ in range(2))
        computed(blocks, random.integers(2), *sides)
