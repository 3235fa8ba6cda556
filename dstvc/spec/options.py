"""Settings of the selection."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, cast

from dstvc.errors import InputError, unknown

_PROCEDURES = ("refined", "published")
_NOISES = ("auto", "serial", "independent")
_CRITERIA = ("bic", "aic", None)


@dataclass(frozen=True, kw_only=True)
class Options:
    """How terms are selected, and what is assumed of the noise.

    Parameters
    ----------
    procedure
        ``"published"`` selects main effects and then interactions, and never looks back.
        ``"refined"`` goes on to refit, prune and recheck.
    criterion
        ``"bic"``, ``"aic"``, or None to keep every candidate.
    keep
        Terms that selection may not drop: (covariate, process) pairs, or a mapping from covariate
        to processes.
    seed
        Seeds the placebos that calibrate the noise, and the probes of a model that is too large
        to factor.
    noise
        ``"auto"`` allows for noise that is dependent and uneven. ``"serial"`` also filters by AR(1)
        along the linear axis. ``"independent"`` is the paper's model, which the published
        procedure implies.
    """

    procedure: str = "refined"
    criterion: str | None = "bic"
    keep: Iterable[tuple[str, str]] | Mapping[str, str | Iterable[str]] = ()
    seed: int = 0
    noise: str = "auto"

    def __post_init__(self) -> None:
        if self.procedure not in _PROCEDURES:
            raise unknown("procedure", self.procedure, _PROCEDURES)
        if self.criterion not in _CRITERIA:
            raise unknown("criterion", self.criterion, _CRITERIA)
        if self.noise not in _NOISES:
            raise unknown("noise", self.noise, _NOISES)
        if self.procedure == "published" and self.noise == "serial":
            raise InputError(
                "procedure='published' takes the noise to be independent, so it cannot have "
                "noise='serial'. Leave one of the two out."
            )
        if not isinstance(self.seed, Integral) or self.seed < 0:
            raise InputError(f"seed is {self.seed!r}. Give a whole number, 0 or more.")
        object.__setattr__(self, "keep", _as_pairs(self.keep))


def _as_pairs(keep: Any) -> tuple[tuple[str, str], ...]:
    pairs = keep.items() if isinstance(keep, Mapping) else () if keep is None else keep
    found = []
    for pair in pairs if isinstance(pairs, Iterable) else [pairs]:
        if not (
            isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], Iterable)
        ):
            raise InputError(
                f"keep is {keep!r}. Give (covariate, process) pairs, such as "
                "[('Intercept', 'space')], or a mapping from covariate to processes."
            )
        covariate, given = pair
        processes = [given] if isinstance(given, str) else given
        found += [(str(covariate), str(process)) for process in processes]
    return tuple(found)


def noise_kind(options: Options) -> str:
    return "independent" if options.procedure == "published" else options.noise


def kept_pairs(options: Options) -> tuple[tuple[str, str], ...]:
    """Return `keep` in the one form that the constructor leaves it in."""
    return cast(tuple[tuple[str, str], ...], options.keep)


def checked(options: Options | None) -> Options:
    if options is not None and not isinstance(options, Options):
        raise InputError(f"options is {options!r}. Give a dstvc.Options.")
    return options or Options()
