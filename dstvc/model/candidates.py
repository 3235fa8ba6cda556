"""From presets and process names to candidate terms."""

from collections.abc import Iterable, Mapping, Sequence
from types import EllipsisType
from typing import TypeAlias

from dstvc.data.schema import INTERCEPT, Schema
from dstvc.errors import InputError, unknown
from dstvc.model.layout import SPACE
from dstvc.spec.effects import CURVE

PRESETS = ("LM", "S", "ST", "ST_int", "STc", "STc_int")

Terms: TypeAlias = str | Mapping[str | EllipsisType, str | Iterable[str]] | None
Candidate: TypeAlias = tuple[str, str]  # a covariate's name and a process's name


def processes(schema: Schema) -> dict[str, tuple[int, ...]]:
    """Return the axes of each process, by name, main effects first."""
    names = [axis.name for axis in schema.axes]
    mains = {"space": (SPACE,)} | {name: (q,) for q, name in enumerate(names)}
    return mains | {f"space:{name}": (SPACE, q) for q, name in enumerate(names)}


def candidates(terms: Terms, schema: Schema, columns: Mapping[str, str]) -> list[Candidate]:
    """Return the candidates. `columns` maps each covariate's name to the variable it comes from."""
    given = as_mapping(terms)
    for key, choice in given.items():
        if key is not ... and key not in columns and key not in schema.x:
            raise unknown("covariate in terms,", key, dict.fromkeys([*columns, *schema.x]))
        _expand(choice, schema)
    found = []
    for name, variable in columns.items():
        default = "LM" if variable in schema.labelled else "STc_int"
        choice = next((given[key] for key in (name, variable, ...) if key in given), default)
        found += [(name, process) for process in _expand(choice, schema)]
    return found


def check_early(terms: Terms, keep: Sequence[Candidate], schema: Schema) -> list[Candidate]:
    """Check the names that can be checked before the levels of categories are known."""
    columns = {name: name for name in (INTERCEPT, *schema.x)}
    for key in [*as_mapping(terms), *(name for name, _ in keep)]:
        columns |= {str(key): v for v in schema.labelled if str(key).startswith(f"{v}[")}
    found = candidates(terms, schema, columns)
    # Whether all of a category's levels have a process shows only once they are known.
    open_to_all = [(name, process) for name in schema.labelled for process in processes(schema)]
    for name, process in keep:
        own = {k: v for k, v in columns.items() if k == name} if name in columns else columns
        kept([(name, process)], found + open_to_all, schema, own)
    return found


def kept(
    keep: Sequence[Candidate], found: list[Candidate], schema: Schema, columns: Mapping[str, str]
) -> list[Candidate]:
    """Return the candidates that `keep` names."""
    bends = [(name, CURVE) for name in schema.smooths if (name, CURVE) in keep]
    result = []
    for key, process in (pair for pair in keep if pair not in bends):
        names = [name for name, variable in columns.items() if key in (name, variable)]
        if not names:
            raise unknown("covariate in keep,", key, columns)
        result += [(name, one) for name in names for one in _expand(process, schema)]
    for name, process in result:
        if (name, process) not in found:
            raise InputError(
                f"keep names {process!r} for {name!r}, which is not a candidate. Add it to terms."
            )
    return result + bends


def as_mapping(terms: Terms) -> dict[str | EllipsisType, str | list[str]]:
    """Return the terms in one form, which can be read any number of times."""
    if terms is None or isinstance(terms, str):
        return {} if terms is None else {...: terms}
    if not isinstance(terms, Mapping):
        raise InputError(
            f"terms is {terms!r}. Give a preset's name, or a mapping from covariate to a preset "
            "or a list of processes, with ... as the key for all the others."
        )
    for key, choice in terms.items():
        if not isinstance(choice, Iterable):
            raise InputError(
                f"terms gives {key!r} {choice!r}. Give a preset or a list of processes."
            )
    return {
        key if key is ... else str(key): choice if isinstance(choice, str) else list(choice)
        for key, choice in terms.items()
    }


def _expand(choice: str | list[str], schema: Schema) -> list[str]:
    known = processes(schema)
    if isinstance(choice, str) and choice in PRESETS:
        timed = [
            q
            for q, axis in enumerate(schema.axes)
            if choice.startswith("STc" if axis.period else "ST")
        ]
        allowed = {SPACE, *timed} if choice != "LM" else set()
        most = 2 if choice.endswith("_int") else 1
        return [name for name, axes in known.items() if allowed >= set(axes) and len(axes) <= most]
    if isinstance(choice, str) and choice not in known:
        raise unknown("preset or process", choice, [*PRESETS, *known])
    chosen = [choice] if isinstance(choice, str) else choice
    for name in chosen:
        if not isinstance(name, str) or name not in known:
            raise unknown("process", name, known)
    return [name for name in known if name in chosen]
