"""Regression whose coefficients vary over space and time, for panels larger than memory."""

from importlib.metadata import version

from dstvc.api import accumulate, fit
from dstvc.errors import FitWarning, InputError
from dstvc.public import Fit, Statistics, load
from dstvc.simulation.panel import simulate
from dstvc.spec.axes import Cyclic, Linear, Space
from dstvc.spec.effects import Group, Smooth
from dstvc.spec.options import Options
from dstvc.validation.cross import cross_validate

__version__ = version("dstvc")

__all__ = [
    "Cyclic",
    "Fit",
    "FitWarning",
    "Group",
    "InputError",
    "Linear",
    "Options",
    "Smooth",
    "Space",
    "Statistics",
    "accumulate",
    "cross_validate",
    "fit",
    "load",
    "simulate",
]
