"""Covariates whose effect is a curve, and labels whose effects are random."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, TypeAlias

from dstvc.errors import InputError
from dstvc.spec.names import as_name, as_names

CURVE = "curve"  # what `keep` calls the part of a curve that bends
_LEAST_DEFAULT_RANK = 15
MOST_RANK = 100


@dataclass(frozen=True)
class Smooth:
    """A covariate in `x` whose effect is a penalised curve, which selection may reduce to a line.

    Parameters
    ----------
    name
        The name of a variable of numbers.
    rank
        The most columns that the curve may have, its line included. By default 15, and more from
        a million observations on.
    """

    name: str
    _: KW_ONLY
    rank: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", as_name(self.name, "covariate of a Smooth"))
        rank = self.rank
        if rank is not None and not (isinstance(rank, Integral) and 2 <= rank <= MOST_RANK):
            raise InputError(
                f"The rank of Smooth({self.name!r}) is {rank!r}. Give a whole number from 2 to "
                f"{MOST_RANK}."
            )


@dataclass(frozen=True)
class Group:
    """A variable in `groups`, each of whose labels gets a random level, and random slopes.

    Parameters
    ----------
    name
        The name of a variable of labels: text, categories, numbers or dates.
    slopes
        Covariates in `x` whose slopes differ by label too. They may correlate with the level.
    """

    name: str
    slopes: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "name", as_name(self.name, "variable of a Group"))
        object.__setattr__(self, "slopes", split_smooths(self.slopes, "slope")[0])


Covariates: TypeAlias = str | Smooth | Sequence[str | Smooth]
Groups: TypeAlias = str | Group | Sequence[str | Group]


def split_smooths(x: Any, kind: str = "covariate") -> tuple[tuple[str, ...], dict[str, int]]:
    """Return the names of all covariates, and the rank of each that is a curve: 0 by default."""
    given = _several(x)
    for one in given:
        if isinstance(one, Group):
            raise InputError(f"Group({one.name!r}) is given as a {kind}. It belongs in groups=.")
    ranks = {one.name: int(one.rank or 0) for one in given if isinstance(one, Smooth)}
    names = as_names([one.name if isinstance(one, Smooth) else one for one in given], kind)
    return tuple(sorted(names)) if isinstance(x, set | frozenset) else names, ranks


def default_rank(observations: int) -> int:
    """Return a rank that grows so that what the basis misses falls as fast as the band narrows."""
    return min(max(_LEAST_DEFAULT_RANK, round(observations**0.2)), MOST_RANK)


def as_groups(groups: Any) -> dict[str, tuple[str, ...]]:
    """Return the slopes of each group, by its name."""
    found: dict[str, tuple[str, ...]] = {}
    for one in _several(groups):
        if isinstance(one, Smooth):
            raise InputError(f"Smooth({one.name!r}) is in groups=. It belongs in x.")
        group = one if isinstance(one, Group) else Group(as_name(one, "group"))
        if group.name in found:
            raise InputError(
                f"{group.name!r} is in groups= twice. Name it once: Group({group.name!r}, "
                "slopes=…) has the level too."
            )
        found[group.name] = tuple(dict.fromkeys(group.slopes))
    return dict(sorted(found.items())) if isinstance(groups, set | frozenset) else found


def _several(given: Any) -> list[Any]:
    """Return a list for None, one thing, or a collection. An array of values is one thing."""
    values = getattr(getattr(given, "dtype", None), "kind", "") == "f"
    if isinstance(given, str) or values or not isinstance(given, Iterable):
        return [] if given is None else [given]
    return list(given)
