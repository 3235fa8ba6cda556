"""Terms that are columns of X with a ridge, which selection may hold at zero."""

from abc import abstractmethod

import numpy as np

from dstvc.arrays import Index
from dstvc.fitting.outcome import Outcome
from dstvc.fitting.penalised.base import Contribution, Penalised, Penalties, StepInput
from dstvc.model.rules import Rules
from dstvc.passes.quadratic import Quadratic
from dstvc.reml.ridges import Ridges
from dstvc.reml.solution import Solution

_DROPPED = 1e8  # times their information: the ridge that holds columns at zero


class Ridged(Penalised):
    """A term's coefficients are independent, with the variance σ² / ridge, which is its θ."""

    @property
    @abstractmethod
    def spans(self) -> dict[str, Index]:
        """Each term's columns of X, by its name."""

    def kept(self, name: str, rules: Rules) -> bool:
        """Return whether a term need not pay the criterion's price."""
        return False

    @property
    def present(self) -> bool:
        return bool(self.spans)

    def start(self, penalties: Penalties, now: Quadratic) -> Penalties:
        ridge = penalties.ridge.copy()
        for span in self.spans.values():
            ridge[span] = 1e-3 * _information(now, span)
        return penalties._replace(ridge=ridge)

    def step(self, penalties: Penalties, given: StepInput) -> tuple[Penalties, float]:
        """Take each term's ridge to its best in turn."""
        rules, tolerance, ridge, total = given.rules, given.tolerance, penalties.ridge.copy(), 0.0
        ridges = Ridges(given.selected.solution, list(self.spans.values()))
        for number, (name, span) in enumerate(self.spans.items()):
            best = ridges.best(number, ridge, tolerance)
            price = 0 if self.kept(name, rules) else rules.penalty or 0
            wanted = 2 * best.gain > max(price, 2 * tolerance)
            flips = wanted != is_selected(given.now, span)
            if flips or (wanted and best.gain > best.present + tolerance):
                ridge[span] = best.ridge if wanted else _DROPPED * _information(given.now, span)
                total += abs(best.gain * wanted - best.present) + tolerance
        return penalties._replace(ridge=ridge), total

    def edf(self, solution: Solution, now: Quadratic) -> float:
        return -sum(shrinkage(solution, span) for span in self.spans.values())

    def contribution(self, outcome: Outcome) -> Contribution:
        now, spans = outcome.now, self.spans.values()
        assert now.request.ridge is not None
        return Contribution(
            edf=self.edf(outcome.selected.solution, now),
            logdet=-sum(float(np.log(now.request.ridge[span]).sum()) for span in spans),
            size=sum(is_selected(now, span) for span in spans),
        )


def shrinkage(solution: Solution, span: Index) -> float:
    """Return the effective parameters that the ridge takes from these columns."""
    ridge = solution.problem.gram.ridge
    assert ridge is not None
    return float(ridge[span] @ solution.root.variance[span])


def is_selected(now: Quadratic, span: Index) -> bool:
    """Return whether the columns are free to leave zero. Weights may have changed since."""
    assert now.request.ridge is not None
    return bool(now.request.ridge[span[0]] <= 1e-3 * _DROPPED * _information(now, span))


def _information(now: Quadratic, span: Index) -> float:
    return float(now.bare.problem.gram.fixed.diagonal()[span].sum())
