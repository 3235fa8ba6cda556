"""Which column is which: the fixed effects first, then each varying covariate's Γ, row by row."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from dstvc.arrays import Array, Index, Vector
from dstvc.bases.moran import TIE, Basis
from dstvc.bases.product import Bases

SPACE = -1  # the number of the spatial axis; time axes count from 0


class Term(NamedTuple):
    """A varying covariate with a process, which is named by its one or two axes."""

    covariate: int
    axes: tuple[int, ...]

    @property
    def is_interaction(self) -> bool:
        return len(self.axes) == 2

    @property
    def parents(self) -> list["Term"]:
        """The main effects within an interaction."""
        return [Term(self.covariate, (axis,)) for axis in self.axes if self.is_interaction]


class Theta(NamedTuple):
    """A column's prior variance is σ² exp(strength) (λ / largest λ)^alpha."""

    strength: float
    alpha: float


class Shape(NamedTuple):
    """A factor on the squared range in time, and powers on the eigenvalues of each axis."""

    pace: float = 1.0
    space: float = 1.0
    time: float = 1.0


def paced(shares: Vector, pace: float) -> Vector:
    """Return an exponential kernel's eigenvalues, as shares of the largest, at another pace."""
    return np.asarray(shares / (shares + pace * (1 - shares)))


@dataclass(frozen=True)
class Layout:
    """Terms have the paper's spectrum, unless `shapes` gives them another.

    An interaction with a column for nearly every cell could leave nothing to measure the noise
    with. If the layout `spares` cells, it lacks the columns that are fine along both of its axes.
    """

    fixed: int
    varying: int
    bases: Bases
    shapes: dict[Term, Shape] = field(default_factory=dict)
    spares: bool = False
    _known: dict[Hashable, Array] = field(default_factory=dict, repr=False, compare=False)

    def __reduce__(self) -> tuple[type["Layout"], tuple[object, ...]]:
        return Layout, (self.fixed, self.varying, self.bases, self.shapes, self.spares)

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        return (self.varying, *self.bases.shape)

    @property
    def size(self) -> int:
        return self.fixed + prod(self.shape)

    @cached_property
    def numbers(self) -> Index:
        """The column of each entry of the stack of Γ."""
        return np.arange(self.fixed, self.size).reshape(self.shape)

    def gamma(self, vector: Vector) -> Array:
        """Return the stack of Γ within a vector over all columns, as a view."""
        return vector[self.fixed :].reshape(self.shape)

    def locate(self, columns: Index) -> tuple[Index, ...]:
        """Return the covariate, row and slot of columns that are not fixed effects."""
        return np.unravel_index(columns - self.fixed, self.shape)

    def basis(self, axis: int) -> Basis:
        return self.bases.space if axis == SPACE else self.bases.time[axis]

    def columns(self, term: Term) -> Index:
        rows = slice(1, None) if SPACE in term.axes else slice(0, 1)
        slots = slice(0, 1) if term.axes[-1] == SPACE else self.bases.slots(term.axes[-1])
        return self.numbers[term.covariate, rows, slots].ravel()

    def axes_with(self, spectrum: str) -> frozenset[int]:
        axes = [SPACE, *range(len(self.bases.time))]
        return frozenset(axis for axis in axes if self.basis(axis).spectrum == spectrum)

    def eigenvalues(self, term: Term, positive: frozenset[int]) -> Vector:
        """Return λ for each of the term's columns, and 0 for those outside the spectrum.

        Axes in `positive` keep the positive eigenvalues. The others keep all, with 1 added.
        """
        return self._kept(self._eigenvalues, term, positive)

    def _eigenvalues(self, term: Term, positive: frozenset[int]) -> Vector:
        product = np.ones(1)
        for axis in term.axes:
            values = self.basis(axis).eigenvalues
            values = np.where(values > TIE, values, 0) if axis in positive else values + 1
            if (shape := self.shapes.get(term)) is not None:
                shares = values / values.max()
                shares = (
                    shares**shape.space
                    if axis == SPACE
                    else paced(shares, shape.pace) ** shape.time
                )
                values = values.max() * np.where(values > 0, np.maximum(shares, 1e-100), 0)
            product = np.outer(product, values).ravel()
        if self.spares and term.is_interaction:
            bases = [self.basis(axis) for axis in term.axes]
            fine = [2 * np.arange(basis.rank) >= basis.points for basis in bases]
            if all(basis.geometry != "circle" for basis in bases):
                product[np.outer(*fine).ravel()] = 0
        return product

    def in_spectrum(self, term: Term, positive: frozenset[int]) -> tuple[Index, Vector]:
        """Return the term's columns that lie in its spectrum, and their log(λ / largest λ)."""
        spectrum = self.spectrum(term, positive)
        inside = np.isfinite(spectrum)
        return self.columns(term)[inside], spectrum[inside]

    def spectrum(self, term: Term, positive: frozenset[int]) -> Vector:
        """Return `log_spectrum` for each of the term's columns."""
        return self._kept(self._spectrum, term, positive)

    def _spectrum(self, term: Term, positive: frozenset[int]) -> Vector:
        return log_spectrum(self.eigenvalues(term, positive))

    def leading(
        self, term: Term, size: int, positive: frozenset[int], undecided: frozenset[int]
    ) -> Index:
        """Return the positions of about `size` of the term's broadest columns, ties unparted.

        They serve under either spectrum of the `undecided` axes.
        """
        return self._kept(self._leading, term, size, positive, undecided)

    def _kept(self, find: Callable[..., Array], term: Term, *arguments: Hashable) -> Array:
        """Return what is found for the term, which all like terms on these bases share."""
        key = find.__name__, term.axes, self.shapes.get(term), self.spares, *arguments
        if (found := self._known.get(key)) is None:
            found = self._known[key] = find(term, *arguments)
            found.flags.writeable = False
        return found

    def _leading(
        self, term: Term, size: int, positive: frozenset[int], undecided: frozenset[int]
    ) -> Index:
        narrow = self.eigenvalues(term, positive | undecided)
        wide = self.eigenvalues(term, positive - undecided)
        place = np.minimum(
            np.where(narrow > 0, rankdata(-narrow, "min"), np.inf), 2 * rankdata(-wide, "min")
        )
        return np.flatnonzero((rankdata(place, "min") <= size) & (wide > 0))


@dataclass(frozen=True)
class Prior:
    """The selected terms with their θ, and the axes whose spectrum is the positive one.

    Refits leave the θ of `held` terms alone.
    """

    thetas: dict[Term, Theta]
    positive: frozenset[int]
    held: frozenset[Term] = frozenset()

    def updated(self, thetas: dict[Term, Theta]) -> "Prior":
        return replace(self, thetas=self.thetas | thetas)

    def without(self, *terms: Term) -> "Prior":
        return replace(self, thetas={t: one for t, one in self.thetas.items() if t not in terms})


def log_spectrum(eigenvalues: Vector) -> Vector:
    """Return log(λ / largest λ), and −∞ outside the spectrum."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(eigenvalues / eigenvalues.max()))


def prior_sd(theta: Theta, spectrum: Vector) -> Vector:
    """Return each column's prior sd in σ. A floor keeps products clear of subnormal numbers."""
    return np.asarray(np.exp(0.5 * (theta.strength + np.maximum(theta.alpha * spectrum, -80))))
