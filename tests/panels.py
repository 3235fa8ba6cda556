"""Small panels for the checks against the oracle, drawn without dstvc's own simulator."""

from dataclasses import dataclass

import dask.dataframe as dd
import numpy as np
import xarray as xr
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from scipy.special import expit

import dstvc
from dstvc.plan import Plan
from tests.oracle import Dense

MATRIX_FREE = Plan(dense_columns=0, search_columns=0, interaction_head=20, single_columns=0)


def whole(gram, groups):
    """Return the Gram matrix over some groups of columns."""
    return np.block([[gram.block(a, b) for b in groups] for a in groups])


def independent(**options):
    """Return options for the paper's model, which is the oracle's."""
    return dstvc.Options(noise="independent", **options)


def quick(examples):
    """Return settings under which Hypothesis draws the same few examples in every run."""
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=["explicit", "generate"],
        suppress_health_check=list(HealthCheck),
    )


@dataclass(frozen=True)
class Case:
    """A panel, and the form in which it is given.

    `a` varies by cell. `b` lies over `b_dims`. The intercept varies over space and time, and the
    slope of `a` over space × time. `period` makes a cycle of the one time coordinate.
    """

    sites: int = 12
    times: int = 12
    period: int | None = 6
    missing: float = 0.1
    weighted: bool = False
    offset: bool = False
    b_dims: tuple[str, ...] = ("site", "t")
    spectrum: str = "positive"
    form: str = "cube"
    chunks: tuple[int, int] = (5, 7)
    family: str = "gaussian"
    seed: int = 0

    def cube(self):
        random, shape, cell = (
            np.random.default_rng(self.seed),
            (self.sites, self.times),
            ("site", "t"),
        )
        side = int(np.ceil(np.sqrt(self.sites)))
        grid = np.array(np.divmod(np.arange(self.sites), side))
        east, north = (grid + random.uniform(0.25, 0.75, grid.shape)) / side
        data = xr.Dataset(
            {"a": (cell, random.normal(0.5, 1.5, shape))},
            {"east": ("site", east), "north": ("site", north), "t": np.arange(self.times)},
        )
        data["b"] = self.b_dims, random.normal(-1, 2, [data.sizes[dim] for dim in self.b_dims])
        data["o"] = cell, random.normal(0, 0.3, shape) * self.offset
        data["w"] = cell, random.integers(1, 6, shape) ** (1.0 * self.weighted)
        wave, along = np.sin(4 * data.east + 2 * data.north), np.cos(4 * data.t / self.times)
        slope = 1 + np.cos(3 * data.north) * (0.7 + along)
        eta = (1 + wave + along + slope * data.a - 0.5 * data.b).transpose(*cell).values
        w, eta = data.w.values, eta * (1 if self.family == "gaussian" else 0.3) + data.o.values
        y = {
            "gaussian": lambda: eta + random.normal(0, 0.5 / np.sqrt(w)),
            "poisson": lambda: random.poisson(np.exp(eta)),
            "negative_binomial": lambda: random.poisson(np.exp(eta) * random.gamma(2, 0.5, shape)),
            "binomial": lambda: random.binomial(w.astype(int), expit(eta)) / w,
        }[self.family]()
        # Every site and time keeps a cell, so the axes have no gap.
        lost, steps = random.random(shape) < self.missing, np.arange(max(shape))
        lost[steps % self.sites, steps % self.times] = False
        cause = random.integers(2 + self.weighted, size=shape)
        data["y"] = cell, np.where(lost & (cause == 0), np.nan, y)
        data["a"] = data.a.where(~(lost & (cause == 1)))
        data["w"] = data.w.where(~(lost & (cause == 2)), 0)
        return data

    def table(self):
        return self.cube().to_dataframe(["site", "t"]).reset_index()

    def data(self):
        if self.form == "cube":
            return self.cube().chunk(dict(zip(("site", "t"), self.chunks, strict=True)))
        if self.form == "transposed":
            return self.cube().transpose("t", "site")
        table = self.table().sample(frac=1, random_state=0).reset_index(drop=True)
        return table if self.form == "pandas" else dd.from_pandas(table, min(self.chunks))

    @property
    def arguments(self):
        time = [dstvc.Linear("t", spectrum=self.spectrum)]
        if self.period:
            time.append(dstvc.Cyclic("t", self.period, name="cycle", spectrum=self.spectrum))
        return {
            "y": "y",
            "x": ["a", "b"],
            "space": dstvc.Space("east", "north", spectrum=self.spectrum),
            "time": time,
            "weights": "w" if self.weighted else None,
            "offset": "o" if self.offset else None,
        }

    def fit(self, **arguments):
        return dstvc.fit(self.data(), **(self.arguments | {"family": self.family} | arguments))

    def dense(self):
        axes = {"t": ("t", None)} | ({"cycle": ("t", self.period)} if self.period else {})
        extra = {name: self.arguments[name] for name in ("weights", "offset")}
        return Dense(self.table(), ["a", "b"], axes, spectrum=self.spectrum, **extra)


def explicit(design, dense):
    """Return [X Z] over all columns of the layout."""
    rows, coding = dense.table, design.coding
    times = np.column_stack([axis.positions(rows[axis.coord]) for axis in coding.schema.axes])
    e, f = design.bases.at_sites(rows[["east", "north"]].to_numpy()), design.bases.at_times(times)
    z = np.einsum(
        "np,nl,nm->nplm", ((dense.X - design.zero) / design.size)[:, design.varying], e, f
    )
    return np.hstack([(dense.X - coding.centre) / coding.spread, z.reshape(len(z), -1)])


cases = st.builds(
    Case,
    sites=st.integers(9, 16),
    times=st.integers(8, 14),
    period=st.sampled_from([None, 6, 7]),
    missing=st.sampled_from([0.0, 0.15, 0.4]),
    weighted=st.booleans(),
    offset=st.booleans(),
    b_dims=st.sampled_from([("site", "t"), ("site",), ("t",)]),
    spectrum=st.sampled_from(["positive", "full"]),
    form=st.sampled_from(["cube", "transposed", "pandas", "dask"]),
    chunks=st.tuples(st.integers(2, 9), st.integers(2, 9)),
    seed=st.integers(0, 999),
)
