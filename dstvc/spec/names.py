"""The names of variables. A model knows them as text, whatever labels the data uses."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any

from dstvc.errors import InputError


def as_name(name: object, kind: str) -> str:
    """Return the text that stands for a variable's label: "3" for the column 3."""
    if getattr(name, "ndim", 0):
        raise InputError(f"The {kind} is an array. Put it in the data, and give its name.")
    if name is None or not isinstance(name, Hashable):
        raise InputError(f"The {kind} is {name!r}. Give the name of one variable in the data.")
    return str(name)


def kept_whole(names: Any, known: Collection[str]) -> Any:
    """Return the names, with text in place of each tuple that is the label of one column."""
    if isinstance(names, tuple) and str(names) in known:
        return str(names)
    if type(names) in (list, tuple):
        return type(names)(kept_whole(name, known) for name in names)
    return names


def as_names(names: object, kind: str) -> tuple[str, ...]:
    """Return the names for None, one name, or any collection of names."""
    if names is None:
        return ()
    values = getattr(getattr(names, "dtype", None), "kind", "") == "f"
    if isinstance(names, str) or not isinstance(names, Iterable) or values:
        return (as_name(names, kind),)
    found = [as_name(name, kind) for name in names]
    return tuple(sorted(found) if isinstance(names, set | frozenset) else found)
