"""The part of a combination's variance that the tail's draws estimate."""

from collections.abc import Callable, Iterable
from functools import partial
from math import prod

import numpy as np

from dstvc.arrays import Array, Index, Matrix, as_single
from dstvc.bases.frame import Frame
from dstvc.results.model import Loadings, Model, Pattern
from dstvc.results.stack import Stack
from dstvc.results.stretch import Stretch

Spread = Callable[[Matrix], Array]  # from the variances of a Γ's entries to those at the cells


class Tail:
    """For loadings of the given pattern."""

    def __init__(self, model: Model, pattern: Pattern) -> None:
        layout, posterior = model.design.layout, model.posterior
        self._fixed, self._unit = list(pattern.fixed), unit_of(model)
        self._count = len(posterior.draws)
        unit = (posterior.unit / self._unit).astype(np.float32)
        control = (unit * posterior.control_sd).astype(np.float32)

        def drawn(first: int, count: int) -> Matrix:
            """Return the draws and then the controls, for a run of the layout's columns."""
            own = np.flatnonzero((first <= posterior.columns) & (posterior.columns < first + count))
            values = np.zeros((2 * self._count, count), np.float32)
            values[:, posterior.columns[own] - first] = np.vstack(
                [unit[own] * posterior.draws[:, own], control[own] * posterior.signs[:, own]]
            )
            return as_single(values)

        size = prod(layout.shape[1:])
        self._fixed_draws = drawn(0, layout.fixed)
        fields = {
            p: drawn(layout.fixed + p * size, size).reshape(-1, *layout.shape[1:])
            for p in pattern.varying
        }
        self._spatial = {p: draws[:, :, 0].copy() for p, draws in fields.items()}
        # Each field's draws, and the variances of its controls.
        self._fields = {p: (Stack(one), one[-1].astype(float) ** 2) for p, one in fields.items()}
        if pattern.numbers is not None and any(pattern.numbers):
            # Fields whose loadings are numbers are added into the one with the largest.
            numbers = dict(zip(pattern.varying, pattern.numbers, strict=True))
            first = max(numbers, key=lambda p: abs(numbers[p]))
            shares = {p: number / numbers[first] for p, number in numbers.items()}
            draws = np.sum([share * fields[p] for p, share in shares.items()], axis=0)
            known = np.sum([share**2 * self._fields[p][1] for p, share in shares.items()], axis=0)
            self._fields = {first: (Stack(as_single(draws)), known)}

    def at(self, frame: Frame, spread: Spread, loadings: Loadings) -> Array:
        count, light, sums = self._count, frame.single, np.zeros(())
        for first in range(0, count, 8):
            batch = np.r_[first : first + 8, count + first : count + first + 8]
            fields = (light.field(stack.gamma[batch]) for stack, _ in self._fields.values())
            values = self._combined(light, loadings, batch, fields)
            pairs = _pairs(values[:8], values[8:])
            sums = sums + np.array([np.einsum("i...,i...->...", *pair) for pair in pairs], float)
        return self._variance(sums, spread, loadings)

    def on_grid(self, sites: Matrix, stretch: Stretch, loadings: Loadings) -> Array:
        light = Frame(sites, stretch.anchors).single
        fields = (stack.field(light.sites, light.times) for stack, _ in self._fields.values())
        anchored = self._combined(light, loadings, slice(None), fields)
        sums = np.empty((3, len(sites), len(stretch.times)), np.float32)
        anchored = anchored.transpose(1, 0, 2)
        for run in stretch.runs:
            if run.is_narrow(len(sites)):
                sums[..., run.times] = run.products(_pairs(*np.split(anchored, 2, axis=1)))
                continue
            for where, values in run.spread(anchored):
                pairs = _pairs(values[:, : self._count], values[:, self._count :])
                sums[:, where, run.times] = [np.einsum("sit,sit->st", *pair) for pair in pairs]
        np.maximum(sums[:2], 0, out=sums[:2])
        return self._variance(sums, partial(stretch.spread_variances, sites), loadings)

    def _variance(self, sums: Array, spread: Spread, loadings: Loadings) -> Array:
        size = self._size(loadings)
        known = sum(
            np.square(loadings.varying[p] / size) * spread(variances)
            for p, (_, variances) in self._fields.items()
        )
        sums /= self._count
        return np.asarray(
            np.multiply((self._unit * size) ** 2, controlled(sums, known), dtype=float)
        )

    def _combined(
        self, frame: Frame, loadings: Loadings, batch: Index | slice, fields: Iterable[Array]
    ) -> Array:
        """Return the combination in some of the draws and their controls, given their `fields`."""
        size, ndim = self._size(loadings), 2 if frame.cells is None else 1
        loads = np.array(np.broadcast_arrays(*(loadings.fixed[k] for k in self._fixed)))
        loads = (loads.reshape(len(loads), *(loads.shape[1:] or (1,) * ndim)) / size).astype(
            np.float32
        )
        values = np.tensordot(self._fixed_draws[batch][:, self._fixed], loads, 1)
        for p, loads in loadings.spatial.items():
            spatial = self._spatial[p][batch] @ frame.sites.T * as_single(loads / size)
            values = values + (
                spatial[..., None] if frame.cells is None else spatial[:, frame.cells[0]]
            )
        if frame.cells is None:
            values = values * frame.times[:, 0]  # which is not 1 at every anchor
        for p, field in zip(self._fields, fields, strict=True):
            field *= np.asarray(loadings.varying[p] / size, np.float32)
            field += values
            values = field
        return values

    @staticmethod
    def _size(loadings: Loadings) -> float:
        """Return a scale of the loadings. Those of a predictor, which vary by cell, are near 1."""
        loads = [*loadings.fixed.values(), *loadings.varying.values()]
        return 1.0 if any(map(np.ndim, loads)) else float(np.abs(np.array(loads)).max())


def unit_of(model: Model) -> float:
    """Return a size that takes the draws into the range of float32, or 0 if there is no tail."""
    return float(np.abs(model.posterior.unit * model.posterior.draws[:1]).max(initial=0))


def controlled(means: Array, known: Array | float) -> Array:
    """Return the draws' mean square, corrected by how far the controls' misses its `known` mean.

    `means` are those of the two squares and of their product. The correction counts as much as
    draws and controls are correlated.
    """
    squares, control_squares, products = means
    tiny = np.finfo(means.dtype).tiny
    control_squares = control_squares + tiny
    trust = np.minimum(products / (squares + tiny) * (products / control_squares), 1)
    gap = np.log(np.asarray(known, means.dtype) + tiny) - np.log(control_squares)
    return np.asarray(squares * np.exp(trust * gap))


def _pairs(draws: Array, controls: Array) -> list[tuple[Array, Array]]:
    return [(draws, draws), (controls, controls), (draws, controls)]
