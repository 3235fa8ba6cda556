"""Values of a costly function of an array, which stage after stage asks for again."""

from collections.abc import Callable
from weakref import WeakValueDictionary

import numpy as np

from dstvc.arrays import Array, Matrix

_MOST_NUMBERS = 2**22


class Recent:
    """It keeps the last value if that is small, makes it read-only, and pickles empty."""

    def __init__(self) -> None:
        self._last: tuple[object, Array, Matrix] | None = None

    def __reduce__(self) -> tuple[type["Recent"], tuple[()]]:
        return Recent, ()

    def of(self, owner: object, points: Array, function: Callable[[Array], Matrix]) -> Matrix:
        """Return function(points), where the function depends on the `owner` alone."""
        last = self._last
        if last is not None and last[0] is owner and np.array_equal(last[1], points):
            return last[2]
        value = function(points)
        if value.size <= _MOST_NUMBERS:
            value.flags.writeable = False
            self._last = owner, points.copy(), value
        return value


class Alive:
    """It finds the values that someone still holds, so it costs no memory. They are read-only."""

    def __init__(self) -> None:
        self._values: WeakValueDictionary[object, Matrix] = WeakValueDictionary()

    def of(self, points: Array, function: Callable[[Array], Matrix]) -> Matrix:
        """Return function(points), for one function."""
        key = points.shape, points.dtype, points.tobytes()
        if (value := self._values.get(key)) is None:
            value = function(points)
            value.flags.writeable = False
            self._values[key] = value
        return value
