"""What the survey sums of a response for its family, and where a fit starts from that."""

from dataclasses import dataclass, field

import numpy as np

from dstvc.arrays import Vector
from dstvc.bases.points import Cloud
from dstvc.families import Family
from dstvc.families.base import Outline, tabulated
from dstvc.families.links import LOG
from dstvc.families.support import TRAITS

_SAMPLE = 4096


@dataclass(frozen=True)
class Responses:
    """Weighted `sums` by name, and the least value of y that shows each trait, by its words.

    `sample` has some of the distinct values of y less its offset, for a family that is robust.
    """

    sums: dict[str, float] = field(default_factory=dict)
    examples: dict[str, float] = field(default_factory=dict)
    sample: Cloud = field(default_factory=lambda: Cloud(np.empty((0, 1)), np.empty(0)))

    @classmethod
    def of(cls, family: Family, y: Vector, weight: Vector, offset: Vector | None) -> "Responses":
        """Return those of some cells, whose values are finite and whose weights are positive."""
        if family.linear:
            return cls({"constant": family.saturated(y, weight).sum()})
        # Only whole numbers are pooled, and neither a trait nor l depends on how they were split.
        values, weights = tabulated(y, weight)
        shown = {trait.words: values[trait.shown(values, weights)] for trait in TRAITS}
        examples = {words: float(found.min()) for words, found in shown.items() if found.size}
        sums = {"weight": weights.sum(), "y": weights @ values}
        if not (family.estimated or any(trait.words in examples for trait in family.refuses)):
            sums["constant"] = family.saturated(values, weights).sum()
        if offset is not None and family.link is LOG:
            sums["exposure"] = weight @ np.exp(np.minimum(offset, 600))
            if offset.min() > 0:  # it may be an exposure that lacks its logarithm
                sums["offset"], sums["y offset"] = weight @ offset, (weight * y) @ offset
                sums["y log offset"] = (weight * y) @ np.log(offset)
        if not family.robust:
            return cls(sums, examples)
        left = y if offset is None else y - offset
        return cls(sums, examples, Cloud.of(left[:, None], np.ones(len(y)), _SAMPLE))

    def __add__(self, other: "Responses") -> "Responses":
        sums = {name: self.total(name) + other.total(name) for name in self.sums | other.sums}
        shared = self.examples.keys() & other.examples.keys()
        least = {words: min(self.examples[words], other.examples[words]) for words in shared}
        sample = Cloud.union([self.sample, other.sample], _SAMPLE)
        return Responses(sums, self.examples | other.examples | least, sample)

    def total(self, name: str) -> float:
        return float(self.sums.get(name, 0.0))

    def level(self, family: Family, offset: float) -> float:
        """Return about the intercept of the model without covariates, given the mean offset."""
        if family.robust:
            return _median(self.sample.points[:, 0], self.sample.counts)
        if exposure := self.total("exposure"):
            return float(np.log(self.total("y") / exposure))
        return float(family.link.eta(np.array(self.total("y") / self.total("weight"))) - offset)

    def started(self, family: Family, count: int, variance: float) -> Family:
        """Return the family with first parameters, for so many responses of this variance."""
        if family.linear:
            return family
        mean, deviation = self.total("y") / self.total("weight"), 0.0
        if family.robust:
            distances = np.abs(self.sample.points[:, 0] - self.level(family, 0.0))
            deviation = _median(distances, self.sample.counts)
        return family.started(Outline(mean, variance, self.total("weight") / count, deviation))


def _median(values: Vector, counts: Vector) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(counts[order]), counts.sum() / 2)]])
