"""The error and the warning that users see."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """The input cannot be used. The message names the variable, the cause and the fix."""


class FitWarning(UserWarning):
    """The fit went through, but something about it needs attention."""


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the first caller outside the package."""
    package = str(Path(__file__).parent)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def listed(names: Iterable[object], most: int = 30) -> str:
    """Return the names quoted and joined by commas, cut off after `most`."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown(kind: str, name: object, choices: Iterable[object]) -> InputError:
    """Return the error for a name that is not among the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(str(name), [str(choice) for choice in choices], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    valid = f"Choose from {listed(choices)}." if choices else "There is none to choose from."
    return InputError(f"Unknown {kind} {name!r}.{hint} {valid}")


def gigabytes(numbers: float) -> str:
    """Return the memory that so many float64 numbers take, as text."""
    return f"{8e-9 * numbers:,.1f} GB"
