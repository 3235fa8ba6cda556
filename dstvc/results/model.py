"""The fitted model as tasks get it, and linear combinations of its coefficients at cells."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from dstvc.arrays import Array, Mask, Matrix, Vector
from dstvc.families import Family
from dstvc.model.design import Design
from dstvc.model.layout import Term
from dstvc.model.noise import Noise, at_sites
from dstvc.reml.posterior import Posterior
from dstvc.results.groups import Groups

T = TypeVar("T")


class Pattern(NamedTuple):
    """What some `Loadings` load on, with the `numbers` of the varying ones if none is an array."""

    fixed: tuple[int, ...]
    varying: tuple[int, ...]
    numbers: tuple[float, ...] | None
    spatial: bool


@dataclass(frozen=True)
class Loadings:
    """Multiples of fixed effects and of varying covariates' fields: numbers, or arrays of cells.

    `spatial` holds further multiples of the fields' spatial processes alone, one for each site.
    """

    fixed: dict[int, Array | float]
    varying: dict[int, Array | float]
    spatial: dict[int, Vector] = field(default_factory=dict)

    @property
    def pattern(self) -> "Pattern":
        loads = [self.varying[p] for p in sorted(self.varying)]
        numbers = None if any(map(np.ndim, loads)) else tuple(map(float, loads))
        return Pattern(tuple(self.fixed), tuple(sorted(self.varying)), numbers, bool(self.spatial))

    @property
    def timeless(self) -> bool:
        """Whether those for a grid of sites × times are the same at all times."""
        loads = [*self.fixed.values(), *self.varying.values()]
        return all(np.shape(load)[1:] in ((), (1,)) for load in loads)


@dataclass(frozen=True)
class SiteLevels:
    """The levels of some sites, given the coefficients: each is independent of all else.

    When the coefficients rise, a level falls by `fixed` (site × column of X) times the rise of the
    fixed effects, and by `spatial` (site × varying covariate) times that of the spatial processes.
    """

    estimate: Vector
    variance: Vector
    fixed: Matrix
    spatial: Matrix


@dataclass(frozen=True)
class Model:
    """`prior_variance` holds each selected term's at a typical observed cell, for x / size.

    `dispersion` and `shape` are the family's. `freedom` is that of Student's t for intervals.
    `curves` has each curve's effective number of parameters. `cancels` is false in older stores,
    whose predictions take a constant's excess error in full.
    """

    design: Design
    posterior: Posterior
    prior_variance: dict[Term, float]
    dispersion: float
    freedom: float
    noise: Noise
    shape: float = 0.0
    curves: dict[str, float] = field(default_factory=dict)
    groups: Groups | None = None
    cancels: bool = True

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def kept(self, most: int, function: Callable[..., T], *arguments: Hashable) -> T:
        """Return `function(model, *arguments)`. Later tasks share so many of its last results."""
        if function not in self._caches:
            self._caches[function] = lru_cache(most)(partial(function, self))
        return cast(T, self._caches[function](*arguments))

    @cached_property
    def _caches(self) -> dict[Callable[..., Any], Callable[..., Any]]:
        return {}

    @property
    def family(self) -> Family:
        return replace(self.design.family, dispersion=self.dispersion, shape=self.shape)

    @cached_property
    def varies(self) -> set[int]:
        """The varying covariates with a term that is selected or in doubt."""
        doubted = self.design.layout.locate(self.posterior.doubtful)[0]
        return {term.covariate for term in self.prior_variance}.union(np.unique(doubted).tolist())

    @cached_property
    def changing(self) -> Mask:
        """Whether a coefficient, or its error, may change along a time axis: column of X × axis."""
        design, posterior = self.design, self.posterior
        columns = np.append(posterior.columns, posterior.doubtful)
        covariates, _, slots = design.layout.locate(columns[columns >= design.layout.fixed])
        found = np.zeros((design.layout.fixed, len(design.bases.time)), bool)
        for axis, own in enumerate(found.T):
            span = design.bases.slots(axis)
            on_axis = covariates[(span.start <= slots) & (slots < span.stop)]
            own[np.take(design.varying, on_axis)] = True
            own[0] = own.any()
        return found

    def freedom_of(self, k: int) -> float:
        """Return the degrees of freedom of Student's t for the coefficient of column k of X."""
        return float(min(self.freedom, self.noise.freedom[k]))

    @property
    def level_variance(self) -> float:
        """That of a new site's level."""
        return 0.0 if self.noise.sites is None else self.scale / self.noise.sites.ridge

    @property
    def scale(self) -> float:
        """The σ² that prior variances are multiples of."""
        return self.dispersion if self.design.family.linear else 1.0

    def site_levels(self, points: Matrix) -> SiteLevels | None:
        """Return the levels at any points, which are a part of the intercept, if sites have any."""
        sites, design = self.noise.sites, self.design
        if sites is None or not sites.has_levels:
            return None
        found = sites.find(points)
        means = at_sites(sites.means, found, 0)
        return SiteLevels(
            at_sites(sites.level, found, 0),
            self.scale * at_sites(sites.error, found, 1 / sites.ridge),
            means,
            means[:, list(design.varying)] @ design.mixing.T,
        )

    def precision(self, points: Matrix) -> Vector:
        """Return σ² over the variance of the noise at each point."""
        sites = self.noise.sites
        if sites is None:
            return np.ones(len(points))
        return at_sites(sites.precision, sites.find(points), 1)

    @cached_property
    def split(self) -> "tuple[Model, Model | None]":
        """The model for predictions, and one whose covariance is what φ adds besides, if anything.

        In a prediction the slopes' errors cancel against the intercept's, which has no φ. So the
        first has φ for the constants alone, and all else follows them as it would if φ were 1.
        """
        inflation, posterior = self.noise.inflation, self.posterior
        order = np.argsort(posterior.columns)
        head = order[np.searchsorted(posterior.columns[order], posterior.head)]

        def having(root: Matrix, factor: Vector, doubt: float) -> Model:
            changed = replace(
                posterior,
                head_root=root,
                unit=posterior.unit * factor,
                doubtful_sd=posterior.doubtful_sd * doubt,
            )
            return replace(self, posterior=changed)

        if (inflation == 1).all():
            return self, None
        plain, excess = inflation**-0.5, np.sqrt(np.maximum(1 - 1 / inflation, 0))
        root, rest = (posterior.head_root * factor[head] for factor in (plain, excess))
        constants = np.flatnonzero(excess[head[: self.design.layout.fixed]])
        if self.cancels and constants.size:
            following = np.linalg.lstsq(root[:, constants], root)[0]
            root = np.vstack([root, np.linalg.qr(rest[:, constants], "r") @ following])
            rest[:, constants] = 0
        left = rest.any() or (posterior.draws * excess).any()
        return having(root, plain, 1), having(rest, excess, 0) if left else None

    def everywhere(self, values: Array) -> Array:
        """Return values for the model's columns as values for all columns of the layout."""
        result = np.zeros((*values.shape[:-1], self.design.layout.size), values.dtype)
        result[..., self.posterior.columns] = values
        return result

    def missed(self, term: Term, axis: int, shortfall: tuple[Vector, Vector]) -> Vector:
        """Return the share of a term's prior variance that an axis misses at some points."""
        if not (shortfall[1].any() and self.prior_variance[term]):
            return shortfall[0]
        shares = self.kept(64, Model._shares, term, axis)
        return self.design.layout.basis(axis).missed(shortfall, shares)

    def _shares(self, term: Term, axis: int) -> Vector:
        """Return each of an axis's vectors' share of a term's variance."""
        layout = self.design.layout
        basis, columns = layout.basis(axis), layout.columns(term)
        if basis.losses is None:
            shares = self.everywhere(self.posterior.unit)[columns] ** 2
            shares /= shares.sum()
        else:
            shares = self._mean_squares[columns] / self.prior_variance[term]
        shares = shares.reshape([layout.basis(one).rank for one in term.axes])
        by_vector = np.moveaxis(shares, term.axes.index(axis), 0).reshape(basis.rank, -1)
        return np.asarray(by_vector.sum(axis=1))

    @cached_property
    def _mean_squares(self) -> Vector:
        """Each coefficient's, roughly, under the posterior."""
        posterior = self.posterior
        squares = posterior.mean**2 + self.everywhere(posterior.unit * posterior.control_sd) ** 2
        squares[posterior.head] += np.einsum("ij,ij->j", posterior.head_root, posterior.head_root)
        return np.asarray(squares)

    def coefficient(self, k: int) -> tuple[float, Loadings]:
        """Return β_k in the data's units, as a number plus loadings."""
        design, coding = self.design, self.design.coding
        varying: dict[int, Array | float] = {
            p: 1 / design.size[k] for p in self.varies if design.varying[p] == k
        }
        if k:
            return 0.0, Loadings({k: 1 / coding.spread[k]}, varying)
        fixed = dict(enumerate(-coding.centre / coding.spread)) | {0: 1.0}
        for p in self.varies:
            if zero := design.zero[design.varying[p]]:
                varying[p] = -zero / design.size[design.varying[p]]
        return coding.level, Loadings(fixed, varying)

    def predictor(self, x: Array) -> Loadings:
        """Return the loadings of the linear predictor, given X as column × cells."""
        design = self.design
        own, shift = design.mixing.diagonal(), design.mixing[:, 0]
        return Loadings(
            dict(enumerate(x)),
            {p: own[p] * x[design.varying[p]] + shift[p] if p else 1.0 for p in self.varies},
        )

    def with_levels(self, loadings: Loadings, fixed: Sequence[Array], spatial: Matrix) -> Loadings:
        """Return the loadings of an error that includes levels which fall as `SiteLevels` says."""
        return Loadings(
            {k: loadings.fixed[k] - mean for k, mean in enumerate(fixed)},
            {p: loadings.varying.get(p, 0.0) for p in sorted(self.varies)},
            {p: -spatial[:, p] for p in sorted(self.varies)},
        )

    def draw(self, seed: int, number: int) -> tuple[Vector, dict[Term, float]]:
        """Return a posterior draw of all columns, and of each term where its basis has faded."""
        posterior, random = self.posterior, np.random.default_rng([seed, number])
        drawn = posterior.mean.copy()
        drawn[posterior.head] += random.normal(size=len(posterior.head)) @ posterior.head_root
        if count := len(posterior.draws):
            mix = (random.normal(size=count) / np.sqrt(count)).astype(np.float32)
            drawn[posterior.columns] += posterior.unit * (mix @ posterior.draws)
        far = {t: np.sqrt(v) * random.normal() for t, v in sorted(self.prior_variance.items())}
        drawn[posterior.doubtful] += posterior.doubtful_sd * random.normal(
            size=len(posterior.doubtful)
        )
        return drawn, far
