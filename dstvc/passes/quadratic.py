"""What a pass found: the quadratic with its exact value and slope at some coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from dstvc.arrays import Matrix, Vector
from dstvc.linalg.gram import Gram
from dstvc.linalg.groups import Lean
from dstvc.linalg.levels import Levels
from dstvc.model.groups import Effects
from dstvc.model.noise import Sites
from dstvc.passes.penalties import Grouped, penalised
from dstvc.passes.request import Request
from dstvc.passes.sites import SiteSums, stepped
from dstvc.reml.likelihood import Problem


@dataclass(frozen=True)
class Quadratic:
    """An inexact Gram matrix errs only in proportion to the distance from `coefficients`.

    Sites' levels and groups' effects are eliminated: `rise` is how far they would move with the
    coefficients held, and `gain` what that less all penalties adds to the objective. `pull` is that
    of `Sums`. With curves or groups, `unpenalised` is the quadratic before their penalties.
    """

    request: Request
    totals: dict[str, Vector]
    score: Vector
    problem: Problem
    sums: SiteSums | None = None
    levels: Levels | None = None
    rise: Vector | float = 0.0
    gain: float = 0.0
    grouped: Grouped | None = None
    pull: Matrix | float = 0.0
    lean: Lean | None = None
    unpenalised: "Quadratic | None" = None
    probed: Vector | None = None  # the exact product with the request's probe

    @property
    def coefficients(self) -> Vector:
        given = self.request.coefficients
        return np.zeros_like(self.problem.score) if given is None else given

    @property
    def bare(self) -> "Quadratic":
        return self.unpenalised or self

    @property
    def from_preview(self) -> bool:
        """Whether the pass began at the preview's fit. Only such a pass has a probe."""
        return self.probed is not None

    @property
    def variation(self) -> float:
        """The working response's sum of squares about its mean."""
        if "response" in self.totals:
            weight, total, score = self.totals["response"][:3]
        else:
            problem = self.bare.problem
            weight, total, score = problem.gram.border[0, 0], problem.total, problem.score[0]
        return float(total - score**2 / weight)

    @property
    def varies(self) -> bool:
        """Whether the `variation` is more than rounding error."""
        return self.variation > 1e-14 * self.bare.problem.total

    def under(
        self, ridge: Vector, covariances: tuple[Matrix, ...] = (), like: "Quadratic | None" = None
    ) -> "Quadratic":
        """Return the quadratic with this ridge on X, and these covariances of the groups' effects.

        One `like` it has the same Gram matrix and the same penalties.
        """
        bare, effects, coefficients = self.bare, self.request.effects, self.coefficients
        effects = None if effects is None else replace(effects, covariances=covariances)
        if like is None:
            gram, lean = penalised(bare.problem.gram, ridge, bare.grouped, effects)
        else:
            gram, lean = like.problem.gram, like.lean
        score, rise, fixed = bare.score.copy(), bare.rise, coefficients[: len(ridge)]
        score[: len(ridge)] -= ridge * fixed
        gain = bare.gain - 0.5 * float(ridge @ fixed**2)
        if effects is not None and lean is not None:
            pull = bare.pull - effects.precision @ effects.values
            rise, taken = lean.inverse.solve(pull[0]), lean.scores(pull.T)
            score -= np.append(taken[0, : len(ridge)], taken[-1, len(ridge) :])
            gain += (float(pull[0] @ rise) - effects.penalty) / 2
        total = float(bare.totals["squares"]) - 2 * gain
        problem = replace(bare.problem, gram=gram, score=score, total=total)
        return replace(
            bare,
            request=replace(bare.request, ridge=ridge, effects=effects),
            score=score,
            problem=problem.less(-coefficients) if coefficients.any() else problem,
            rise=rise,
            gain=gain,
            lean=lean,
            unpenalised=bare,
        )

    def without_fields(self) -> "Quadratic":
        """Return the quadratic of X alone, for y less what the columns of Z fit."""
        bare, fixed = self.bare, self.problem.layout.fixed
        gram = bare.problem.gram
        gram = Gram(replace(gram.layout, varying=0), gram.fixed, gram.margins)
        request = replace(self.request, coefficients=self.coefficients[:fixed])
        problem = replace(bare.problem, gram=gram, score=bare.problem.score[:fixed])
        return replace(bare, request=request, score=bare.score[:fixed], problem=problem)

    def objective(self, which: int = 0) -> float:
        """Return the part of the log-likelihood that changes, for one of the request's families."""
        totals = self.totals
        own = totals["kernel"][which] if self.problem.known else -0.5 * totals["squares"]
        return float(own + self.gain)

    def promised(self, step: Vector) -> float:
        """Return the gain in the objective that the quadratic promises for a step."""
        return float(step @ (self.score - 0.5 * self.problem.gram.times(step)))

    @property
    def risen(self) -> float:
        """The squared length of the `rise`, in standard errors."""
        if self.levels is not None and self.problem.known:
            return float(np.sum(self.levels.diagonal * np.square(self.rise)))
        effects = self.request.effects
        if effects is None or self.lean is None:
            return 0.0
        return float((self.pull - effects.precision @ effects.values)[0] @ self.rise)

    def level_edf(self, taken: float) -> float:
        """Return the levels' effective number, where the intercept has `taken` some of it."""
        if self.levels is None:
            return 0.0
        shares = self.levels.fixed[:, 0] / self.levels.diagonal
        return float(shares.sum() * max(1 - taken / np.count_nonzero(shares), 0))

    def sites_at(self, coefficients: Vector, share: float = 1.0) -> Sites | None:
        """Return the sites, with the levels that the quadratic gives them at some coefficients."""
        sites, levels = self.request.sites, self.levels
        if sites is None or levels is None or self.sums is None:
            return sites
        fall = levels.sums((coefficients - self.coefficients)[None])[0] / levels.diagonal
        return replace(stepped(sites, self.sums), level=sites.level + share * self.rise - fall)

    def effects_at(self, coefficients: Vector, share: float = 1.0) -> Effects | None:
        """Return the same for the groups' effects, with a share of the rise that is their own."""
        effects = self.request.effects
        if effects is None or self.lean is None:
            return effects
        fall = self.lean.fall((coefficients - self.coefficients)[None])[:, 0]
        return effects.moved(effects.values + share * self.rise - fall)

    def request_at(self, coefficients: Vector) -> Request:
        """Return the request at other coefficients, with the levels and effects that suit them."""
        sites, effects = self.sites_at(coefficients), self.effects_at(coefficients)
        request = replace(self.request, coefficients=coefficients, sites=sites, effects=effects)
        return replace(request, quota=None, probe=None)

    def penalty_at(self, coefficients: Vector) -> float:
        """Return that of the curves and of the groups' effects."""
        ridge, effects = self.request.ridge, self.effects_at(coefficients)
        curves = 0.0 if ridge is None else float(ridge @ coefficients[: len(ridge)] ** 2)
        return curves + (0.0 if effects is None else effects.penalty)
