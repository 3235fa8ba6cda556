"""Random fields that are correlated in space and time, drawn lazily and at any size."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real

import numpy as np
from scipy.signal import lfilter

from dstvc.arrays import Matrix
from dstvc.errors import InputError, unknown

_WAVES = 256
_BLOCK = 256  # times that share a seed
_FORGOTTEN = 1e-4  # the correlation at which a series has forgotten its start


@dataclass(frozen=True)
class Weather:
    """A field of unit variance: Matérn 3/2 in space with a nugget, and AR(1) in time.

    It is then multiplied by 1 + `uneven` · (north − ½), and each site gets a level of sd `levels`.
    """

    reach: float = 0.3
    rho: float = 0.7
    nugget: float = 0.1
    levels: float = 0.0
    uneven: float = 0.0

    @classmethod
    def of(cls, given: Mapping[str, float] | str | None, name: str) -> "Weather | None":
        if given is None or given == "weather":
            return None if given is None else cls()
        known = [field.name for field in fields(cls)]
        if not isinstance(given, Mapping):
            raise InputError(
                f"{name} is {given!r}. Give 'weather', or a mapping with any of {known}."
            )
        most = {"rho": 1 - 1e-3, "nugget": 1, "uneven": 2}
        for key, value in given.items():
            if key not in known:
                raise unknown(f"setting of {name},", key, known)
            if not (isinstance(value, Real) and 0 <= float(value) <= most.get(key, 1e100)):
                limit = f"from 0 to {most[key]}" if key in most else "of 0 or more"
                raise InputError(f"{name} has {key}={value!r}. Give a number {limit}.")
        return cls(**given)

    def draw(self, seed: list[int], places: Matrix, first_site: int, times: range) -> Matrix:
        """Return the field at a run of sites and of times. Runs of times join without a seam."""
        random = np.random.default_rng([*seed, 0])
        # The Matérn's spectral density is Student's, with 3 degrees of freedom.
        waves = random.normal(size=(2, _WAVES)) / np.sqrt(random.chisquare(3, _WAVES) / 3)
        angles = places @ waves / max(self.reach, 1e-9)
        basis = np.hstack([np.cos(angles), np.sin(angles)]).astype(np.float32)
        values = basis @ self._series([*seed, 1], 2 * _WAVES, times)
        values *= np.sqrt((1 - self.nugget) / _WAVES)
        values += np.sqrt(self.nugget) * self._series([*seed, 2, first_site], len(places), times)
        values *= 1 + self.uneven * (places[:, 1:] - 0.5)
        levels = np.random.default_rng([*seed, 3, first_site]).normal(size=(len(places), 1))
        return np.asarray(values + (self.levels * levels).astype(np.float32))

    def _series(self, seed: list[int], count: int, times: range) -> Matrix:
        """Return independent AR(1) series of unit variance, as series × times."""
        memory = int(np.log(_FORGOTTEN) / np.log(self.rho)) + 1 if self.rho else 0
        first = (times.start - memory) // _BLOCK
        shocks = [
            np.random.default_rng([*seed, block % 2**32]).standard_normal(
                (count, _BLOCK), np.float32
            )
            for block in range(first, (times.stop - 1) // _BLOCK + 1)
        ]
        start = times.start - first * _BLOCK
        used = np.hstack(shocks)[:, start - memory : start + len(times)]
        series = lfilter([np.sqrt(1 - self.rho**2)], [1, -self.rho], used)
        return np.asarray(series[:, memory:], np.float32)
