"""A sample of a covariate's values that does not depend on chunks, to lay a curve's knots by."""

from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Mask, Vector
from dstvc.data.tile import Tile

_MOST = 2**14


@dataclass(frozen=True)
class Values:
    """Those of the observations with the least `keys`."""

    keys: Vector
    values: Vector

    @classmethod
    def of(cls, slab: Tile, mask: Mask, name: str) -> "Values":
        values = np.broadcast_to(slab.values[name], mask.shape)[mask].astype(float)
        return cls._least(slab.keys([name])[mask], values)

    @classmethod
    def merged(cls, parts: list["Values"]) -> "Values":
        keys, values = zip(*((part.keys, part.values) for part in parts), strict=True)
        return cls._least(np.concatenate(keys), np.concatenate(values))

    @classmethod
    def _least(cls, keys: Vector, values: Vector) -> "Values":
        kept = np.argpartition(keys, _MOST)[:_MOST] if len(keys) > _MOST else slice(None)
        return cls(keys[kept], values[kept])
