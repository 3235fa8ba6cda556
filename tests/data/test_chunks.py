from math import prod

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dstvc.data.chunks import plan_tiles

SIZES = st.lists(st.integers(1, 300), min_size=1, max_size=20).map(tuple)


def cells(plan):
    return prod(map(max, plan.values()))


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.lists(SIZES, min_size=1, max_size=3), st.integers(0, 3), st.integers(1, 10**6))
def test_tiles_cover_the_cube_within_the_limit_and_cut_no_chunk_that_fits(sizes, sides, target):
    chunks = dict(enumerate(sizes))
    plan = plan_tiles(chunks, list(chunks)[:sides], target, cut_above=3 * target)
    assert cells(plan) <= 3 * target
    for dim in chunks:
        assert sum(plan[dim]) == sum(chunks[dim])
        assert min(plan[dim]) > 0
        if cells(chunks) <= 3 * target:
            assert set(np.cumsum(plan[dim])) <= set(np.cumsum(chunks[dim]))


@pytest.mark.parametrize(
    ("site", "time"),
    [
        ((5000,), (1,) * 40_000),
        ((1,) * 5000, (40_000,)),
        ((5000,), (40_000,)),
        ((50,) * 100, (100,) * 400),
        ((5000,), (1000, *(1,) * 39_000)),
    ],
    ids=["one time each", "one site each", "one huge chunk", "small", "an archive and days"],
)
def test_any_chunks_give_about_as_many_tiles_as_good_ones(site, time):
    target = 5_000_000
    plan = plan_tiles({"site": site, "time": time}, ["site"], target, cut_above=3 * target)
    assert cells(plan) <= 3 * target
    assert prod(map(len, plan.values())) <= 2.5 * 5000 * 40_000 / target


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.integers(1, 10**5), st.integers(1, 10**5), st.integers(10**4, 10**7))
def test_one_chunk_is_cut_evenly_as_zarr_needs(sites, times, target):
    plan = plan_tiles({0: (sites,), 1: (times,)}, [0], target, cut_above=target)
    for sizes in plan.values():
        assert set(sizes[:-1]) <= {max(sizes)}
