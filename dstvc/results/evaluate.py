"""What the tasks of a lazy result compute. Each function returns layer × cells for a tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from dstvc.arrays import Array, Index, Mask, Matrix, Vector
from dstvc.bases.frame import Frame
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.hashing import hashed
from dstvc.model.layout import SPACE, Term
from dstvc.results.intervals import predictive_bounds, wald
from dstvc.results.model import Loadings, Model, SiteLevels
from dstvc.results.variance import Variance
from dstvc.runtime.heap import scratch_room

_SLAB_CELLS = 2**17


@dataclass
class _Slab:
    """The model at a piece of a tile. `times` is F̂, and `time_shortfall` is by axis."""

    model: Model
    tile: Tile
    times: Matrix
    time_shortfall: list[tuple[Vector, Vector]]

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.model.design.bases.at_sites(self.tile.sites), self.times, self.tile.cells)

    def value(self, coefficients: Vector, loadings: Loadings, *, often: bool = False) -> Array:
        """Return the combination at each cell.

        Ê costs more than a few fields straight from the knots, so it is built only if it will
        serve `often`, or many slots.
        """
        total = np.zeros(self.tile.shape)
        for k, load in loadings.fixed.items():
            total += load * coefficients[k]
        if loadings.varying:
            bases, gamma = self.model.design.bases, self.model.design.layout.gamma(coefficients)
            gamma = gamma[list(loadings.varying)]
            if often or len(gamma) * gamma.shape[2] > gamma.shape[1]:
                fields = self.frame.field(gamma)
            else:
                near = Frame(bases.near_knots(self.tile.sites), self.times, self.tile.cells)
                fields = near.field(bases.from_knots() @ gamma)
            for field, load in zip(fields, loadings.varying.values(), strict=True):
                total += load * field
        for p, load in loadings.spatial.items():
            spatial = self.frame.sites @ self.model.design.layout.gamma(coefficients)[p, :, 0]
            total += self.tile.by_site(load * spatial)
        return total

    @cached_property
    def levels(self) -> SiteLevels | None:
        return self.model.site_levels(self.tile.sites)

    @property
    def level(self) -> Array | float:
        """Each cell's site's own level."""
        return 0.0 if self.levels is None else self.tile.by_site(self.levels.estimate)

    @property
    def level_variance(self) -> Array | float:
        return 0.0 if self.levels is None else self.tile.by_site(self.levels.variance)

    def level_draw(self, seed: int, number: int) -> Array | float:
        """Return the part of the levels' error that is their own: the same in any tile."""
        if self.levels is None:
            return 0.0
        salt = np.random.default_rng([seed, number, 1]).random()
        keys = hashed(np.column_stack([self.tile.sites, np.full(len(self.tile.sites), salt)]))
        return self.tile.by_site(np.sqrt(self.levels.variance) * ndtri((keys + 0.5) / 2.0**53))

    def with_levels(self, loadings: Loadings) -> Loadings:
        """Return the loadings of the error of a combination that includes the sites' levels."""
        if self.levels is None:
            return loadings
        varies, by_site = sorted(self.model.varies), self.tile.by_site
        return Loadings(
            {k: loadings.fixed[k] - by_site(mean) for k, mean in enumerate(self.levels.fixed.T)},
            {p: loadings.varying.get(p, 0.0) for p in varies},
            {p: -self.levels.spatial[:, p] for p in varies},
        )

    def variance(self, posterior: Variance, loadings: Loadings, *, grouped: bool = False) -> Array:
        """Return the posterior variance, plus the prior's where the basis has faded.

        If `grouped`, it is that of the combination plus the effects of each cell's labels.
        """
        total, model = posterior.at(self.frame, loadings), self.model
        if grouped and model.groups is not None:
            total = model.groups.variance(
                self.codes,
                self.x,
                np.broadcast_to(total, self.tile.shape).ravel(),
                lambda change: self.value(model.everywhere(change), loadings, often=True),
            ).reshape(self.tile.shape)
        for term, fading in self.fading(loadings).items():
            total = total + self.model.prior_variance[term] * fading**2
        return np.broadcast_to(total, self.tile.shape)

    def fading(self, loadings: Loadings) -> dict[Term, Array]:
        """Return the share of each term's sd that its basis misses, times its loading."""
        found = {}
        for term in self.model.prior_variance:
            kept: Array | None = None
            for axis in term.axes if term.covariate in loadings.varying else ():
                faded = self.model.missed(term, axis, self._shortfall[axis])
                if faded.any():
                    share = (self.tile.by_site if axis == SPACE else self.tile.by_time)(1 - faded)
                    kept = share if kept is None else kept * share
            if kept is not None:
                found[term] = np.sqrt(1 - kept) * loadings.varying[term.covariate]
        return found

    @cached_property
    def _shortfall(self) -> dict[int, tuple[Vector, Vector]]:
        spatial = self.model.design.bases.space.shortfall(self.tile.sites)
        return {SPACE: spatial} | dict(enumerate(self.time_shortfall))

    @cached_property
    def complete(self) -> Mask:
        """The cells with all that the linear predictor needs."""
        schema, mask = self.model.design.coding.schema, np.ones(self.tile.shape, bool)
        for name in (*schema.x, schema.offset, *schema.groups):
            if name is not None:
                mask &= self.tile.present(name)
                self._refuse_infinite(name)
        return mask

    def _refuse_infinite(self, name: str) -> None:
        if np.isinf(self.tile.values[name]).any():
            raise InputError(f"{name!r} has infinite values. Replace them, or set them to NaN.")

    @property
    def y(self) -> Array:
        schema = self.model.design.coding.schema
        self._refuse_infinite(schema.y)
        y = self.tile.values[schema.y].astype(float)
        for trait in self.model.family.refuses:
            if trait.strict and trait.shown(y, np.ones(())).any():
                raise InputError(
                    f"{schema.y!r} {trait.words} in places, which is outside the range of "
                    f"family={schema.family!r}. Correct those values, or set them to NaN."
                )
        return y

    @cached_property
    def x(self) -> Array:
        return self.model.design.coding.matrix(self.tile, self.complete)

    @cached_property
    def codes(self) -> list[Index]:
        """Each cell's label in each of the groups' factors."""
        groups, sites = self.model.groups, self.model.noise.sites
        assert groups is not None
        return groups.effects.codes(
            self.tile, None if sites is None else sites.find(self.tile.sites)
        )

    @cached_property
    def eta(self) -> Array:
        coding = self.model.design.coding
        eta = self.value(self.model.posterior.mean, self.model.predictor(self.x))
        eta += coding.level + self.level
        if self.model.groups is not None:
            # The sites' levels are in the intercept already.
            effects = self.model.groups.effects
            values = [one.ravel() * (f.key is not None) for f, _, one in effects.parts]
            eta += (effects.matrix(self.codes, self.x) @ np.concatenate(values)).reshape(eta.shape)
        if coding.schema.offset is not None:
            eta += self.tile.values[coding.schema.offset]
        return np.where(self.complete, eta, np.nan)

    @property
    def weight(self) -> Array:
        """The weights, if the data has them, with zero as missing."""
        name = self.model.design.coding.schema.weights
        if name is None or name not in self.tile.values:
            return np.ones(())
        self._refuse_infinite(name)
        weight = self.tile.values[name].astype(float)
        if (weight < 0).any():
            raise InputError(
                f"The weights {name!r} have negative values. Make them positive or zero."
            )
        return np.where(weight > 0, weight, np.nan)


@scratch_room()
def _over_slabs(
    tile: Tile, model: Model, layers: int, function: Callable[[_Slab], Sequence[Array]]
) -> Array:
    bases = model.design.bases
    result = np.empty((layers, *tile.shape))
    if not result.size:
        return result
    for where, stretch in model.design.coding.coded(tile).filled().stretches():
        times = bases.at_times(stretch.times)
        missed = [basis.shortfall(stretch.times[:, [q]]) for q, basis in enumerate(bases.time)]
        for sites, slab in stretch.slabs(_SLAB_CELLS):
            place = (sites, where[1]) if isinstance(where, tuple) else (where,)
            found = function(_Slab(model, slab, times, missed))
            for layer, values in zip(result, found, strict=True):
                layer[place] = values
    result[:, ~np.broadcast_to(tile.placed(), tile.shape)] = np.nan
    return result


def estimates(covariates: Sequence[int], tile: Tile, model: Model) -> Array:
    parts = [model.coefficient(k) for k in covariates]
    mean = model.posterior.mean

    def evaluate(slab: _Slab) -> list[Array]:
        return [
            base + slab.value(mean, loadings) + (0 if k else slab.level)
            for k, (base, loadings) in zip(covariates, parts, strict=True)
        ]

    return _over_slabs(tile, model, len(parts), evaluate)


def std_errors(covariates: Sequence[int], tile: Tile, model: Model) -> Array:
    def error_of(k: int) -> Callable[[_Slab], Array]:
        loadings = model.coefficient(k)[1]
        if k or not model.level_variance:
            posterior = Variance(model, list(loadings.fixed), sorted(loadings.varying))
            return lambda slab: np.sqrt(slab.variance(posterior, loadings))
        # Like a prediction at x = 0, the intercept with its level takes φ for the slopes alone.
        x = -model.design.coding.centre / model.design.coding.spread
        x[0], predictor = 1, _Predictor(model)
        return lambda slab: np.sqrt(predictor.variance(slab, x))

    errors = [error_of(k) for k in covariates]
    return _over_slabs(tile, model, len(errors), lambda slab: [error(slab) for error in errors])


class _Predictor:
    """The variance of the linear predictor."""

    def __init__(self, model: Model) -> None:
        self._model, fixed = model, list(range(model.design.layout.fixed))
        working, excess = model.split
        self._working = Variance(working, fixed, sorted(model.varies))
        self._excess = (
            None if excess is None else Variance(excess, fixed, sorted(model.varies - {0}))
        )

    def variance(self, slab: _Slab, x: Array, *, grouped: bool = False) -> Array:
        """Return it at the slab's cells, given X there. Groups hold the sites' levels too."""
        loadings = slab.with_levels(self._model.predictor(x))
        if grouped:
            total = slab.variance(self._working, self._model.predictor(x), grouped=True)
        else:
            total = slab.variance(self._working, loadings) + slab.level_variance
        if self._excess is None:
            return total
        # A slope's error counts as far as its covariate lies from what the intercept can follow.
        design = self._model.design
        own = design.mixing.diagonal()
        apart = {p: own[p] * loadings.fixed[design.varying[p]] for p in loadings.varying if p}
        return np.asarray(total + self._excess.at(slab.frame, Loadings(loadings.fixed, apart)))


def coefficient_table(level: float, tile: Tile, model: Model) -> Array:
    """Return the estimate, standard error, bounds and p-value, each for all covariates."""
    covariates = range(len(model.design.names))
    estimate, error = estimates(covariates, tile, model), std_errors(covariates, tile, model)
    found = [wald(estimate[k], error[k], level, model.freedom_of(k)) for k in covariates]
    return np.array([one[name] for name in found[0] for one in found])


def components(axes: tuple[int, ...], tile: Tile, model: Model) -> Array:
    """Return one process of each coefficient."""
    layout, count = model.design.layout, len(model.design.names)
    only = np.zeros(layout.size)
    for p in range(layout.varying):
        columns = layout.columns(Term(p, axes))
        only[columns] = model.posterior.mean[columns]
    loadings = [Loadings({}, model.coefficient(k)[1].varying) for k in range(count)]

    def evaluate(slab: _Slab) -> list[Array]:
        found = [slab.value(only, one) for one in loadings]
        return [found[0] + (slab.level if axes == (SPACE,) else 0), *found[1:]]

    return _over_slabs(tile, model, count, evaluate)


def samples(
    seed: int, numbers: range, covariates: Sequence[int], tile: Tile, model: Model
) -> Array:
    """Return the numbered posterior draws, each for the covariates in turn."""
    draws = [model.draw(seed, number) for number in numbers]
    parts, mean = [model.coefficient(k) for k in covariates], model.posterior.mean

    def evaluate(slab: _Slab) -> list[Array]:
        fading = [slab.fading(loadings) for _, loadings in parts]
        centres = [
            base + slab.value(mean, loadings, often=True) + (0 if k else slab.level)
            for k, (base, loadings) in zip(covariates, parts, strict=True)
        ]
        errors = [
            one if k else slab.with_levels(one)
            for k, (_, one) in zip(covariates, parts, strict=True)
        ]
        return [
            centre
            + slab.value(drawn - mean, loadings, often=True)
            + sum(far[t] * share for t, share in faded.items())
            + (0 if k else slab.level_draw(seed, number))
            for number, (drawn, far) in zip(numbers, draws, strict=True)
            for k, centre, loadings, faded in zip(covariates, centres, errors, fading, strict=True)
        ]

    return _over_slabs(tile, model, len(draws) * len(parts), evaluate)


def predictions(scale: str, tile: Tile, model: Model) -> Array:
    mean = model.family.link.mean if scale == "response" else np.asarray
    return _over_slabs(tile, model, 1, lambda slab: [mean(slab.eta)])


def residuals(tile: Tile, model: Model, *, weighted: bool = False) -> Array:
    """Return y less its mean, or for other families the deviance residuals.

    Gaussian residuals are in y's units, unless `weighted` asks for the root of the weight too.
    """
    family = model.family

    def evaluate(slab: _Slab) -> list[Array]:
        y, root = slab.y, np.sqrt(slab.weight)
        if family.linear:
            return [(y - slab.eta) * (root if weighted else np.sign(root))]
        return [family.residual(y, slab.eta, slab.weight)]

    return _over_slabs(tile, model, 1, evaluate)


def intervals(level: float, kind: str, tile: Tile, model: Model) -> Array:
    """Return the lower and the upper bound for a new observation, or for its mean."""
    predictor = _Predictor(model)

    def evaluate(slab: _Slab) -> Sequence[Array]:
        variance, weight = predictor.variance(slab, slab.x, grouped=model.groups is not None), None
        if kind == "observation":
            weight = slab.weight * slab.tile.by_site(model.precision(slab.tile.sites))
        return predictive_bounds(model, slab.eta, variance, weight, level)

    return _over_slabs(tile, model, 2, evaluate)
