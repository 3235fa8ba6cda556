"""Terms with a penalty of their own. Each kind is one class, and nothing outside it asks which."""

from dstvc.fitting.penalised.base import Penalised
from dstvc.fitting.penalised.curves import CurveTerms
from dstvc.fitting.penalised.groups import GroupTerms
from dstvc.model.design import Design

KINDS: list[type[Penalised]] = [CurveTerms, GroupTerms]


def penalised_terms(design: Design) -> list[Penalised]:
    """Return an object for each kind that the design has."""
    return [terms for kind in KINDS if (terms := kind(design)).present]
