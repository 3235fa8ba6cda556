"""The fitted model at the cells of a tile, a slab at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy.special import ndtri

from dstvc.arrays import Array, Index, Mask, Matrix
from dstvc.bases.frame import Frame
from dstvc.data.tile import Tile
from dstvc.errors import InputError
from dstvc.hashing import hashed
from dstvc.model.layout import SPACE, Term
from dstvc.results.model import Loadings, Model, SiteLevels
from dstvc.results.spots import Spots
from dstvc.results.stack import Stack
from dstvc.results.stretch import Stretch
from dstvc.results.variance import Variance, parts_of_error
from dstvc.runtime.heap import scratch_room

_SLAB_CELLS = 2**17


@dataclass
class Slab:
    """The model at a piece of a tile, which has all the times of its stretch."""

    model: Model
    tile: Tile
    stretch: Stretch

    @cached_property
    def _spots(self) -> Spots:
        return Spots.of(self.model, self.tile.sites)

    @property
    def sites(self) -> Matrix:
        """Ê."""
        return self._spots.basis

    def value(
        self,
        coefficients: Array,
        loadings: Loadings,
        *,
        often: bool = False,
        stacks: Sequence[Stack] = (),
    ) -> Array:
        """Return the combination at each cell, for one vector of coefficients or for rows of them.

        Ê costs more than a few fields straight from the knots, so it is built only if it will
        serve `often`, or many slots. The rows may come with `stacks` of each covariate's Γ.
        """
        bases, layout = self.model.design.bases, self.model.design.layout
        stack = np.atleast_2d(coefficients)
        gamma = stack[:, layout.fixed :].reshape(-1, *layout.shape)
        often = often or len(stack) * len(loadings.varying) * bases.shape[1] > bases.shape[0]
        # Fresh memory costs more than the sums, so the first field holds them.
        total = None if loadings.varying else np.zeros((len(stack), *self.tile.shape))
        for p, load in loadings.varying.items():
            if stacks and self.tile.cells is None:
                field = self._spread(stacks[p].field(self.sites, self.stretch.anchors))
            elif often or len(self.tile.sites) < bases.shape[1]:
                field = self._field(self.sites, gamma[:, p])
            else:
                field = self._from_knots(gamma[:, p])
            field *= load
            total = field if total is None else np.add(total, field, out=total)
        assert total is not None
        for k, load in loadings.fixed.items():
            total += stack[:, k].reshape(-1, *[1] * len(self.tile.shape)) * load
        for p, load in loadings.spatial.items():
            spatial = load * (gamma[:, p, :, 0] @ self.sites.T)
            total += spatial[:, self.tile.by_site(np.arange(len(load)))]
        return total.reshape(*coefficients.shape[:-1], *self.tile.shape)

    def _field(self, sites: Matrix, gamma: Array) -> Array:
        if self.tile.cells is not None:
            return Frame(sites, self.stretch.basis, self.tile.cells).field(gamma)
        return self._spread(Frame(sites, self.stretch.anchors).field(gamma))

    def _from_knots(self, gamma: Array) -> Array:
        near, loadings = self._spots.near_knots, self.model.design.bases.from_knots
        if self.tile.cells is not None:
            return self._field(near, loadings @ gamma)
        return self._spread(near @ Frame(loadings, self.stretch.anchors).field(gamma))

    def _spread(self, anchored: Array) -> Array:
        values = anchored.reshape(-1, anchored.shape[2]) @ self.stretch.weights.T
        return np.asarray(values.reshape(len(anchored), *self.tile.shape))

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
        levels = self.levels
        if levels is None:
            return loadings
        means = [self.tile.by_site(mean) for mean in levels.fixed.T]
        return self.model.with_levels(loadings, means, levels.spatial)

    def variance(self, loadings: Loadings, *, predicted: bool, grouped: bool = False) -> Array:
        """Return the posterior variance, plus the prior's where the basis has faded.

        A combination that is `predicted` includes the sites' levels. If `grouped`, it includes the
        effects of each cell's labels, and those hold the levels.
        """
        model, parts = self.model, [(self.model, loadings)]
        if predicted:
            parts = parts_of_error(model, self.with_levels(loadings))
        own = loadings if grouped else parts[0][1]
        total = self._variance(parts[0][0], own)
        if grouped and model.groups is not None:
            total = model.groups.variance(
                self.codes,
                self.x,
                np.broadcast_to(total, self.tile.shape).ravel(),
                lambda change: self.value(model.everywhere(change), loadings, often=True),
            ).reshape(self.tile.shape)
        elif predicted:
            total = total + self.level_variance
        total = total + sum(self._variance(*part) for part in parts[1:])
        for term, fading in self.fading(own).items():
            total = total + model.prior_variance[term] * fading**2
        return np.broadcast_to(total, self.tile.shape)

    def _variance(self, model: Model, loadings: Loadings) -> Array:
        variance = Variance.of(model, loadings)
        if self.tile.cells is None and loadings.timeless:
            return variance.on_grid(self.sites, self.stretch, loadings)
        return variance.at(Frame(self.sites, self.stretch.basis, self.tile.cells), loadings)

    def fading(self, loadings: Loadings) -> dict[Term, Array]:
        """Return the share of each term's sd that its basis misses, times its loading."""
        found = {}
        for term in self.model.prior_variance:
            kept: Array | None = None
            for axis in term.axes if term.covariate in loadings.varying else ():
                short = self._spots.shortfall if axis == SPACE else self.stretch.shortfall(axis)
                faded = self.model.missed(term, axis, short)
                if faded.any():
                    share = (self.tile.by_site if axis == SPACE else self.tile.by_time)(1 - faded)
                    kept = share if kept is None else kept * share
            if kept is not None:
                found[term] = np.sqrt(1 - kept) * loadings.varying[term.covariate]
        return found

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


def _stretch(model: Model, times: bytes, shape: tuple[int, ...]) -> Stretch:
    return Stretch.of(model.design.bases, np.frombuffer(times).reshape(shape))


def over_slabs(
    tile: Tile,
    model: Model,
    layers: int,
    function: Callable[[Slab], Sequence[Array]],
    cells: int = _SLAB_CELLS,
) -> Array:
    """Return the function's layers at the tile's cells, and NaN where a coordinate is missing.

    Each of the function's arrays is a layer, or a stack of them. Stacks are dealt out in turn.
    """
    result = np.empty((layers, *tile.shape))
    if not result.size:
        return result
    with scratch_room():
        for where, part in model.design.coding.coded(tile).filled().stretches():
            stretch = model.kept(4, _stretch, part.times.astype(float).tobytes(), part.times.shape)
            for sites, slab in part.slabs(cells):
                place = (sites, where[1]) if isinstance(where, tuple) else (where,)
                found = function(Slab(model, slab, stretch))
                assert sum(prod(np.shape(one)[: -len(tile.shape)]) for one in found) == layers
                for first, values in enumerate(found):
                    result[first :: len(found), *place] = values
    if not (placed := tile.placed()).all():
        result[:, ~placed] = np.nan
    return result
