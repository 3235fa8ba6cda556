"""What a procedure returns: a model with all its columns, and the evidence behind it."""

from dataclasses import dataclass, field, replace

from dstvc.arrays import Vector
from dstvc.model.layout import Prior, Term, Theta
from dstvc.model.rules import Rules
from dstvc.reml import solver
from dstvc.reml.likelihood import Problem
from dstvc.reml.solution import Solution


@dataclass(frozen=True)
class Selected:
    """A solution, what each candidate adds to l, and whether the search for θ settled.

    `refits` is false where the published procedure has already fitted every column. `faint` holds
    the terms whose evidence was integrated, and `doubtful` those that could not be ruled out.
    """

    solution: Solution
    gains: dict[Term, float]
    settled: bool = True
    refits: bool = True
    faint: frozenset[Term] = frozenset()
    doubtful: dict[Term, Theta] = field(default_factory=dict)

    @property
    def slopes(self) -> Vector:
        """The coefficients, with zeros for the intercept's."""
        mean = self.solution.mean
        mean[0] = self.solution.layout.gamma(mean)[0] = 0
        return mean

    def refitted(self, rules: Rules, *, rough: bool = False) -> "Selected":
        """Return the model with θ at the maximum of the whole likelihood."""
        if not self.refits:
            return self
        solution, settled = solver.refitted(
            self.solution, rules.seed, rough=rough or rules.provisional
        )
        return replace(self, solution=solution, settled=settled)

    def solved_for(self, problem: Problem, prior: Prior | None = None) -> "Selected":
        """Return the model for another problem on the same columns, by default with its θ held."""
        return replace(self, solution=solver.solve_again(self.solution, problem, prior))

    def factored(self, *, polish: bool) -> "Selected":
        """Return the model factored whole if it is small enough; `polish` refits θ on that."""
        polish &= self.refits
        solution, settled = solver.factored(self.solution, refits=polish)
        anew = polish and solution is not self.solution
        return replace(self, solution=solution, settled=settled if anew else self.settled)
