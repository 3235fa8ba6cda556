"""The columns of a model: how X is coded, the bases, and which covariates may vary."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dstvc.arrays import Array, Index, Matrix, Vector
from dstvc.bases.product import Bases
from dstvc.data.coding import Coding
from dstvc.families import FAMILIES, Family
from dstvc.model.candidates import Candidate, kept, processes
from dstvc.model.groups import Factor
from dstvc.model.layout import Layout, Term
from dstvc.model.rules import Rules
from dstvc.spec.effects import CURVE
from dstvc.spec.options import Options, kept_pairs
from dstvc.thresholds import RARE_EVENT

_FEW_LEVELS = 8  # up to which a category's columns are quicker to sum than its codes


@dataclass(frozen=True)
class Design:
    """`varying` lists the columns of X that have a Γ. The intercept always does.

    Z has each as given, over its root mean square. Those in `centred` it has less `zero`.
    """

    coding: Coding
    bases: Bases
    varying: tuple[int, ...] = (0,)
    centred: tuple[int, ...] = ()

    @cached_property
    def layout(self) -> Layout:
        return Layout(len(self.coding.centre), len(self.varying), self.bases)

    @property
    def family(self) -> Family:
        return FAMILIES[self.coding.schema.family]

    @cached_property
    def names(self) -> list[str]:
        return list(self.coding.columns)

    @cached_property
    def bends(self) -> dict[str, Index]:
        """The penalised columns of X by which each curve bends."""
        curves = self.coding.curves
        ends = len(self.names) + np.cumsum([curve.rank for curve in curves.values()], dtype=np.intp)
        return {
            n: np.arange(end - curves[n].rank, end) for n, end in zip(curves, ends, strict=True)
        }

    @cached_property
    def variables(self) -> list[str]:
        """The variable that each column of X comes from."""
        bent = (name for name, span in self.bends.items() for _ in span)
        return [*self.coding.columns.values(), *bent]

    @property
    def penalised(self) -> bool:
        """Whether there are curves or groups."""
        return bool(self.coding.curves or self.coding.labels)

    @property
    def factors(self) -> list[Factor]:
        schema, counts = self.coding.schema, self.coding.counts
        return [
            Factor(schema.key(name), (0, *map(self.names.index, slopes)), counts[name])
            for name, slopes in schema.groups.items()
        ]

    @cached_property
    def constant(self) -> Index:
        """The columns of X that have no Γ."""
        return np.setdiff1d(np.arange(self.layout.fixed), self.varying)

    @cached_property
    def sparse_levels(self) -> dict[str, Index]:
        """For each category with many constant levels, each level's column, or 0 if not such."""
        found = {}
        for name in self.coding.levels:
            columns = np.flatnonzero(np.array(self.variables, object) == name)
            columns *= np.isin(columns, self.constant)
            if np.count_nonzero(columns) > _FEW_LEVELS:
                found[name] = np.append(0, columns)
        return found

    @cached_property
    def sparse(self) -> Index:
        """The columns of X that passes hold as codes."""
        return np.setdiff1d(np.concatenate([[0], *self.sparse_levels.values()]), 0)

    @cached_property
    def dense(self) -> Index:
        """The other columns, the varying ones first."""
        return np.append(self.varying, np.setdiff1d(self.constant, self.sparse))

    @cached_property
    def rise(self) -> Vector:
        """How far a sparse column lies above its `origin` in its own level. For the rest, 0."""
        return np.isin(np.arange(self.layout.fixed), self.sparse) / self.coding.spread

    @cached_property
    def origin(self) -> Vector:
        """For a level's column, its value in the rows of other levels. For the rest, 0."""
        coding = self.coding
        labelled = [variable in coding.levels for variable in self.variables]
        return np.where(labelled, -coding.centre / coding.spread, 0)

    @cached_property
    def zero(self) -> Vector:
        """The value of each covariate at which its columns of Z vanish."""
        zero = np.zeros(self.layout.fixed)
        zero[list(self.centred)] = [self._typical(k) for k in self.centred]
        return zero

    def _typical(self, k: int) -> float:
        """Return a column's mean, or its least or greatest value if it nearly always has that.

        Less its mean, a rare event is all but a constant, and its terms repeat the intercept's.
        """
        centre, bounds = float(self.coding.centre[k]), self.coding.schema.bounds
        ends = bounds.covariates.get(self.names[k], ()) if bounds else ()
        near = (end for (end,) in ends if abs(end - centre) < RARE_EVENT * self.coding.spread[k])
        return next(near, centre)

    @cached_property
    def size(self) -> Vector:
        """Each covariate's root mean square about that, by which Z divides it."""
        return np.asarray(np.hypot(self.coding.centre - self.zero, self.coding.spread))

    @cached_property
    def mixing(self) -> Matrix:
        """The matrix that takes the varying columns of X to Z's covariates, (x − zero) / size."""
        coding, varying = self.coding, list(self.varying)
        matrix = np.diag((coding.spread / self.size)[varying])
        matrix[:, 0] += ((coding.centre - self.zero) / self.size)[varying]
        return matrix

    def restored(self, sums: Array) -> Array:
        """Return sums of X's columns, along a first axis, given the sparse ones from `origin`."""
        sums = sums.copy()
        sums[self.sparse] += np.multiply.outer(self.origin[self.sparse], sums[0])
        return sums

    def site_means(self, means: Matrix) -> Matrix:
        """Return what passes take from each column at sites whose levels take these `means`.

        A sparse column loses its mean only at the sites that mostly have its level, and so stays
        sparse. Elsewhere little of it cancels.
        """
        taken = np.zeros_like(means)
        taken[:, self.constant] = means[:, self.constant]
        own = means[:, self.sparse] - means[:, :1] * self.origin[self.sparse]
        taken[:, self.sparse] = own * (2 * own > means[:, :1] * self.rise[self.sparse])
        return taken

    def centred_gamma(self, coefficients: Vector) -> Array:
        """Return the stack of Γ for the varying columns of X, with their fixed effects in it."""
        gamma = np.tensordot(self.mixing.T, self.layout.gamma(coefficients), 1)
        gamma[:, 0, 0] = coefficients[list(self.varying)]
        return gamma

    def allowing(self, candidates: list[Candidate]) -> "Design":
        """Return the design in which these candidates' covariates may vary too."""
        wanted = {self.names.index(name) for name, _ in candidates}
        return replace(self, varying=tuple(sorted(wanted.union(self.varying))))

    def terms(self, candidates: list[Candidate]) -> dict[Candidate, Term]:
        """Return the term of each candidate that has columns."""
        axes = processes(self.coding.schema)
        terms = {
            (name, process): Term(self.varying.index(self.names.index(name)), axes[process])
            for name, process in candidates
        }
        return {key: term for key, term in terms.items() if self.layout.columns(term).size}

    def rules(self, candidates: list[Candidate], options: Options, observations: int) -> Rules:
        terms = self.terms(candidates)
        keep = kept(kept_pairs(options), candidates, self.coding.schema, self.coding.columns)
        # The bend of a curve is a term on no axis.
        bends = {Term(self.names.index(name), ()) for name, process in keep if process == CURVE}
        return Rules(
            tuple(terms.values()),
            frozenset(terms[key] for key in keep if key in terms) | bends,
            {"bic": float(np.log(observations)), "aic": 2.0, None: None}[options.criterion],
            options.procedure == "refined",
            int(options.seed),
        )
