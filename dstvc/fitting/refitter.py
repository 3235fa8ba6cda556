"""The model of each pass, with less and less left free: the terms, then θ, then nothing."""

from dataclasses import replace

from dstvc.arrays import Vector
from dstvc.model.noise import Calibration
from dstvc.model.rules import Rules
from dstvc.reml.likelihood import Problem
from dstvc.runtime.progress import Progress
from dstvc.select.procedures import select
from dstvc.select.selected import Selected

MOST_SELECTIONS = 5
_HELD = 0.5  # a gain in l from a refit, below which θ stays as it is


class Refitter:
    """Solves one problem after another, from the model `selected` if there is one.

    `reselected` says that the last solve chose the terms, `repeated` that it chose the same again,
    and `held` that θ has settled.
    """

    tunes = True  # whether the penalties of curves and groups are to follow its models

    def __init__(
        self,
        rules: Rules,
        progress: Progress,
        calibration: Calibration | None = None,
        selected: Selected | None = None,
    ) -> None:
        self._rules, self._progress, self._calibration = rules, progress, calibration
        self._model, self._selections = selected, MOST_SELECTIONS
        self._solved: Problem | None = None
        self.repeated = self.held = self.reselected = False

    def solve(self, problem: Problem, guess: Vector | None = None) -> Selected:
        earlier = self._model
        if earlier is not None and problem is self._solved:
            return earlier
        self._solved, problem = problem, replace(problem, calibration=self._calibration)
        with self._progress.stage("Selecting terms" if self._selections else "Refitting"):
            self.reselected = earlier is None or bool(self._selections)
            if earlier is None or self._selections:
                self._model = select(problem, self._rules, earlier, guess)
                self._selections -= 1
                self.repeated = (
                    earlier is not None and earlier.solution.terms == self._model.solution.terms
                )
            else:
                self._model = before = earlier.solved_for(problem)
                if not self.held:
                    self._model = before.refitted(self._rules)
                    self.held = self._model.solution.objective - before.solution.objective < _HELD
        self._calibration = self._model.solution.problem.calibration
        return self._model

    @property
    def rules(self) -> Rules:
        return self._rules

    def resume(self, selected: Selected, problem: Problem, *, again: bool) -> None:
        """Go on from a model of the problem under other penalties, and solve it `again` or not."""
        self._model, self._solved = selected, None if again else problem
        self.repeated, self.held = self.repeated and not again, self.held and not again

    def keep_terms(self) -> None:
        self._selections = 0
