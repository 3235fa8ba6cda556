"""The names of variables. A model knows them as text, whatever labels the data uses."""

from collections.abc import Hashable, Iterable

from dstvc.errors import InputError


def as_name(name: object, kind: str) -> str:
    """Return the text that stands for a variable's label: "3" for the column 3."""
    if getattr(name, "ndim", 0):
        raise InputError(f"The {kind} is an array. Put it in the data, and give its name.")
    if name is None or not isinstance(name, Hashable):
        raise InputError(f"The {kind} is {name!r}. Give the name of one variable in the data.")
    return str(name)


def as_names(names: object, kind: str) -> tuple[str, ...]:
    """Return the names for None, one name, or any collection of names."""
    if names is None:
        return ()
    values = getattr(getattr(names, "dtype", None), "kind", "") == "f"
    if isinstance(names, str) or not isinstance(names, Iterable) or values:
        return (as_name(names, kind),)
    found = [as_name(name, kind) for name in names]
    return tuple(sorted(found) if isinstance(names, set | frozenset) else found)
