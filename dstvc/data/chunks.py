"""Tiles from chunks as people have them: small ones are grouped, and huge ones are cut."""

from collections.abc import Hashable, Mapping, Sequence
from math import prod

Chunks = dict[Hashable, tuple[int, ...]]

SUMMED, EVALUATED = 8, 32  # aspects: a result's standard errors make a site dearer still


def plan_tiles(
    chunks: Mapping[Hashable, tuple[int, ...]],
    space: Sequence[Hashable],
    target: int,
    *,
    cut_above: int,
    aspect: int = SUMMED,
) -> Chunks:
    """Return chunks of about `target` cells, whose edges are the given ones wherever they can be.

    A tile's cost beyond its cells grows with its sites and its times, so squarer is better.
    A site costs as much as `aspect` times.
    """
    plan, target, cut_above = dict(chunks), max(target, 1), max(cut_above, 1)

    def extent(dims: Sequence[Hashable]) -> int:
        return prod(max(plan[dim]) for dim in dims)

    sides = [dim for dim in plan if dim not in space], list(space)
    while extent(list(plan)) > cut_above:
        times, sites = map(extent, sides)
        side = sides[0] if times > aspect * sites or sites == 1 else sides[1]
        dim = max(side, key=lambda dim: max(plan[dim]))
        size = -(-max(plan[dim]) // 2)
        plan[dim] = tuple(min(size, n - start) for n in chunks[dim] for start in range(0, n, size))
        cut_above = max(target, cut_above // 2)
    while 2 * extent(list(plan)) <= target:
        divided = [side for side in sides if any(len(plan[dim]) > 1 for dim in side)]
        if not divided:
            break
        dim = [dim for dim in min(divided, key=extent) if len(plan[dim]) > 1][-1]
        plan[dim] = _grouped(plan[dim], 2 * max(plan[dim]))
    # One long chunk, such as an archive with daily files after it, must not keep the rest small.
    return {dim: _grouped(sizes, max(sizes)) for dim, sizes in plan.items()}


def _grouped(sizes: tuple[int, ...], most: int) -> tuple[int, ...]:
    groups = [0]
    for size in sizes:
        if groups[-1] + size > most:
            groups.append(0)
        groups[-1] += size
    return tuple(groups)
