"""The tasks of a pass: the sums or the sample of a tile, and those of several."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dstvc.data.coding import Coding
from dstvc.data.tile import Tile
from dstvc.passes.compiled import add_compiled, compiles
from dstvc.passes.groups import GroupSums
from dstvc.passes.keyed import Keyed
from dstvc.passes.request import Request
from dstvc.passes.sample import Quota, Sample
from dstvc.passes.scores import Scores
from dstvc.passes.sites import SiteSums
from dstvc.passes.tally import Sums, Tally
from dstvc.passes.weights import WeightSums
from dstvc.runtime.heap import scratch_room

_STRETCH = 2048  # times, few enough for a slab to hold dozens of sites

Part = TypeVar("Part")


@scratch_room()
def sum_tile(tile: Tile, request: Request) -> Sums:
    coding = request.design.coding
    tile = coding.coded(tile)
    samples = [] if request.quota is None else [Sample.of(tile, coding, request.quota)]
    tile = tile.filled().compact()
    tally = Tally(request, tile)
    if request.compiled and compiles(request, tile):
        add_compiled(tally, tile)
    else:
        for _, stretch in tile.stretches(_STRETCH):
            tally.add(stretch)
    return tally.sums(samples)


@scratch_room()
def sample_tile(tile: Tile, given: tuple[Coding, Quota]) -> list[Sample]:
    coding, quota = given
    return [Sample.of(coding.coded(tile), coding, quota)]


def merge_samples(parts: list[list[Sample]]) -> list[Sample]:
    """The pieces stay apart, since putting them in order once costs far less."""
    return [sample for part in parts for sample in part]


def merge_sums(parts: list[Sums]) -> Sums:
    def merged(values: list[Part | None], merge: Callable[[list[Part]], Part]) -> Part | None:
        present = [one for one in values if one is not None]
        return merge(present) if present else None

    def added(scores: list[Scores]) -> Scores:
        return sum(scores[1:], scores[0])

    names = {name for part in parts for name in part.totals}
    return Sums(
        added([part.scores for part in parts]),
        {n: np.sum([part.totals[n] for part in parts if n in part.totals], axis=0) for n in names},
        merged([part.weights for part in parts], WeightSums.merged),
        merged([part.sites for part in parts], SiteSums.merged),
        merge_samples([part.samples for part in parts]),
        np.sum([part.pull for part in parts], axis=0),
        merged([part.groups for part in parts], GroupSums.merged),
        merged([part.probed for part in parts], added),
        Keyed.merged([part.probed_sites for part in parts]),
    )
