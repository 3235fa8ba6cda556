"""What a kind of penalised term is: its prior, its step, and what it adds to a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from dstvc.arrays import Matrix, Vector
from dstvc.fitting.outcome import Outcome
from dstvc.model.design import Design
from dstvc.model.rules import Rules
from dstvc.passes.quadratic import Quadratic
from dstvc.reml.solution import Solution
from dstvc.results.model import Model
from dstvc.select.selected import Selected

FINE = 0.05  # the gain in l that may be left in a large model


class Penalties(NamedTuple):
    """The two forms of a prior: a `ridge` on X, and the `covariances` of eliminated effects."""

    ridge: Vector
    covariances: tuple[Matrix, ...]


@dataclass(frozen=True)
class StepInput:
    """The model from which penalties take a step, and the gain in l that is too small for one.

    `exact` says whether the quadratic's Gram matrix is.
    """

    selected: Selected
    now: Quadratic
    rules: Rules
    tolerance: float
    exact: bool


class Contribution(NamedTuple):
    """What some terms add to a fit's `edf`, to its log|H|, to the `size` of θ, and to its model."""

    edf: float
    logdet: float
    size: int
    added_to: Callable[[Model], Model] = lambda model: model


class Penalised(ABC):
    """All of a design's terms of one kind, which take their steps together."""

    def __init__(self, design: Design) -> None:
        self.design = design

    @property
    @abstractmethod
    def present(self) -> bool:
        """Whether the design has any."""

    @abstractmethod
    def start(self, penalties: Penalties, now: Quadratic) -> Penalties:
        """Return the penalties with a first guess at their own."""

    @abstractmethod
    def step(self, penalties: Penalties, given: StepInput) -> tuple[Penalties, float]:
        """Return the penalties with their own improved, and the gain in l: 0 if they stay."""

    def forget(self) -> None:  # noqa: B027
        """Take the next step afresh, since the model is another."""

    @abstractmethod
    def edf(self, solution: Solution, now: Quadratic) -> float:
        """Return what they add to the solution's, in which each column of X counts as one."""

    @abstractmethod
    def contribution(self, outcome: Outcome) -> Contribution:
        """Return what they add to the finished fit, and warn of what is doubtful in it."""
