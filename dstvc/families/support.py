"""The kinds of value that some families do not allow."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dstvc.arrays import Array, Mask


@dataclass(frozen=True)
class Trait:
    """`words` follow the response's name in a message. `shown` takes y and its weights.

    A new response that is not `strict`ly ruled out still has a residual.
    """

    words: str
    shown: Callable[[Array, Array], Mask]
    strict: bool = True


def _fractional(y: Array) -> Mask:
    return np.asarray(np.abs(y - np.rint(y)) > 1e-6)


NEGATIVE = Trait("is negative", lambda y, _: y < 0)
ZERO = Trait("is zero", lambda y, _: y == 0)
NO_SHARE = Trait("lies outside [0, 1]", lambda y, _: (y < 0) | (y > 1))
FRACTIONAL = Trait("is fractional", lambda y, _: _fractional(y), strict=False)
UNTRIED = Trait(
    "is a fraction of a single trial", lambda y, weight: _fractional(y) & (weight < 1.5), False
)
TRAITS = NEGATIVE, ZERO, NO_SHARE, FRACTIONAL, UNTRIED
