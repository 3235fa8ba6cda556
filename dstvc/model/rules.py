"""What a selection may choose from, and at what price."""

from dataclasses import dataclass

from dstvc.model.layout import Term


@dataclass(frozen=True)
class Rules:
    """`penalty` is the criterion's price for one parameter, or None to keep every candidate.

    With `whole_spectra`, an axis whose spectrum is left open keeps all of it. A `provisional` model
    only serves to measure the noise: its θ may stay rough, and a first one has no faint terms.
    """

    candidates: tuple[Term, ...]
    keep: frozenset[Term] = frozenset()
    penalty: float | None = None
    refined: bool = True
    seed: int = 0
    whole_spectra: bool = False
    provisional: bool = False

    @property
    def main_effects(self) -> list[Term]:
        return [term for term in self.candidates if not term.is_interaction]

    @property
    def interactions(self) -> list[Term]:
        return [term for term in self.candidates if term.is_interaction]
