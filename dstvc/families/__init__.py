"""Response distributions. Each is one class, and nothing outside it asks for its name."""

from dstvc.errors import unknown
from dstvc.families.amounts import Gamma, Tweedie
from dstvc.families.base import Family
from dstvc.families.counts import NegativeBinomial, Poisson
from dstvc.families.shares import Binomial, Quasibinomial
from dstvc.families.student import Student

__all__ = ["FAMILIES", "Family", "family_named"]

_KINDS = Family, Student, Poisson, NegativeBinomial, Binomial, Quasibinomial, Gamma, Tweedie
FAMILIES: dict[str, Family] = {kind.name: kind() for kind in _KINDS}


def family_named(name: str) -> Family:
    if not isinstance(name, str) or name not in FAMILIES:
        raise unknown("family", name, FAMILIES)
    return FAMILIES[name]
