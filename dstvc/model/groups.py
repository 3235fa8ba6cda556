"""Random levels and slopes: which effect is which, and their matrix U at some cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, kron

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.data.tile import Tile
from dstvc.model.noise import Sites
from dstvc.plan import plan


@dataclass(frozen=True)
class Factor:
    """One group. Each label has an effect for each of some `columns` of X, the constant first.

    `key` names its codes in a tile. None stands for the sites, whose levels the fit has found.
    `counts` holds each label's number of observations.
    """

    key: str | None
    columns: tuple[int, ...]
    counts: Vector

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.counts), len(self.columns)

    @property
    def size(self) -> int:
        return len(self.counts) * len(self.columns)

    def codes(self, tile: Tile, sites: Index | None) -> Index:
        """Return each cell's label, flat, with their number for a new or a missing one."""
        if self.key is None:
            assert sites is not None
            return np.broadcast_to(tile.by_site(sites), tile.shape).ravel()
        codes = np.fmin(tile.values[self.key], len(self.counts)).astype(np.intp)
        return np.broadcast_to(codes, tile.shape).ravel()


@dataclass(frozen=True)
class Effects:
    """The effects of all factors, label by label. The largest factor comes first.

    A label's effects have the prior covariance σ² times its factor's matrix in `covariances`.
    """

    factors: tuple[Factor, ...]
    covariances: tuple[Matrix, ...]
    values: Vector

    @classmethod
    def of(cls, parts: Sequence[tuple[Factor, Matrix, Array]]) -> "Effects":
        """Return those of factors that each come with a covariance and values."""
        factors, covariances, values = zip(*sorted(parts, key=lambda p: -p[0].size), strict=True)
        return cls(factors, covariances, np.concatenate([np.ravel(one) for one in values]))

    @classmethod
    def at_zero(cls, factors: Sequence[Factor]) -> "Effects":
        return cls.of([(f, np.eye(f.shape[1]), np.zeros(f.size)) for f in factors])

    @property
    def parts(self) -> list[tuple[Factor, Matrix, Array]]:
        return list(zip(self.factors, self.covariances, self.split(self.values), strict=True))

    @property
    def starts(self) -> Index:
        """Where each factor's effects begin, and then their number."""
        return np.cumsum([0, *(factor.size for factor in self.factors)])

    def split(self, values: Array) -> list[Array]:
        """Return each factor's part of the first axis, as label × column × the other axes."""
        parts = zip(self.factors, np.split(values, self.starts[1:-1]), strict=True)
        return [part.reshape(*factor.shape, *values.shape[1:]) for factor, part in parts]

    def moved(self, values: Vector) -> "Effects":
        return replace(self, values=values)

    @cached_property
    def precision(self) -> csr_array:
        """Λ, the inverse of the prior covariance of all effects."""
        return self._by_label([np.linalg.inv(one) for one in self.covariances])

    @property
    def precision_root(self) -> csr_array:
        """R, with Λ = RR'."""
        return self._by_label([np.linalg.inv(np.linalg.cholesky(c)).T for c in self.covariances])

    @property
    def penalty(self) -> float:
        return float(self.values @ (self.precision @ self.values))

    @property
    def logdet(self) -> float:
        """That of the prior covariance."""
        pairs = zip(self.factors, self.covariances, strict=True)
        return float(sum(f.shape[0] * np.linalg.slogdet(one)[1] for f, one in pairs))

    def rows(self, codes: list[Index], x: Array | Mapping[int, Array]) -> tuple[Index, Matrix]:
        """Return where U's entries lie and what they are, as entry × cell. New labels have none."""
        places, values = [], []
        for factor, start, code in zip(self.factors, self.starts, codes, strict=False):
            labels, width = factor.shape
            seen = code < labels
            for j, k in enumerate(factor.columns):
                places.append(start + j + width * (code * seen))
                values.append(x[k].ravel() * seen)
        return np.array(places), np.array(values)

    def codes(self, tile: Tile, sites: Index | None) -> list[Index]:
        return [factor.codes(tile, sites) for factor in self.factors]

    def matrix(self, codes: list[Index], x: Array) -> csr_array:
        """Return U, as cell × effect."""
        places, values = self.rows(codes, x)
        starts = np.arange(0, places.size + 1, len(places))
        shape = places.shape[1], len(self.values)
        return csr_array((values.T.ravel(), places.T.ravel(), starts), shape)

    def _by_label(self, blocks: list[Matrix]) -> csr_array:
        pairs = zip(self.factors, blocks, strict=True)
        return csr_array(block_diag([kron(eye_array(f.shape[0]), b, "coo") for f, b in pairs]))

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def with_site_levels(effects: Effects, sites: Sites) -> tuple[Effects, Sites]:
    """Return the effects with the sites' levels as one more factor, and the sites without them.

    Where two large factors would be too many, the levels are left out.
    """
    sizes = [len(sites.points), *(factor.size for factor in effects.factors)]
    plain = replace(Sites.alike(sites.points, sites.means.shape[1]), precision=sites.precision)
    if not sites.has_levels or sum(sizes) - max(sizes) > plan().most_beside:
        return effects, plain
    weight = np.maximum(1 / sites.error - sites.ridge, 1e-300)
    total = effects.factors[0].counts.sum()
    factor = Factor(None, (0,), weight * (total / weight.sum()))
    return Effects.of([*effects.parts, (factor, np.array([[1 / sites.ridge]]), sites.level)]), plain
