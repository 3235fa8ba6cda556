"""Categories that are summed as codes, against dense algebra in which each level is a column."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import dstvc

MODEL = {"space": dstvc.Space("east", "north", rank=3), "time": dstvc.Linear("time", rank=2)}
X = ["a", "kind", "ward"]


def table(sites, times):
    random, count = np.random.default_rng(0), sites * times
    place = random.uniform(size=(sites, 2)).repeat(times, axis=0)
    rows = pd.DataFrame(place, columns=["east", "north"]).assign(
        time=np.tile(np.arange(times), sites),
        a=random.normal(size=count),
        w=random.uniform(0.5, 2, count),
        kind=random.choice(list("abcdefghijkl"), count),
        ward=np.array(list("ABCDEFGHIJ")).repeat(count // 10),
    )
    y = rows["a"] + (rows["kind"] > "f") + random.normal(size=count)
    return rows.assign(y=y.where(random.uniform(size=count) > 0.1))


# Few rows stay keyed on the mesh, and many are projected in each task.
@pytest.mark.parametrize("times", [6, 30])
@pytest.mark.parametrize("partitions", [1, 3])
def test_the_sums_of_many_levels_are_those_of_their_columns(times, partitions):
    rows = table(20, times)
    data = dd.from_pandas(rows.sample(frac=1, random_state=0, ignore_index=True), partitions)
    statistics = dstvc.accumulate(data, "y", X, **MODEL, weights="w")
    design, problem, rows = statistics._design, statistics._problem, rows.dropna()
    assert len(design.sparse) == 20

    x = pd.get_dummies(rows[X], drop_first=True).to_numpy(float)
    scaled = np.column_stack([np.ones(len(x)), (x - x.mean(axis=0)) / x.std(axis=0)])
    covariates = np.column_stack([np.ones(len(x)), x[:, 0] / np.sqrt(np.mean(x[:, 0] ** 2))])
    sites = design.bases.at_sites(rows[["east", "north"]].to_numpy())
    moments = design.bases.at_times(rows[["time"]].to_numpy(float))
    z = np.einsum("np,nl,nm->nplm", covariates, sites, moments).reshape(len(x), -1)
    weighted = scaled.T * rows["w"].to_numpy()
    assert_allclose(problem.gram.border, weighted @ np.hstack([scaled, z]), atol=1e-9)
    assert_allclose(problem.score[: len(weighted)], weighted @ (rows["y"] - rows["y"].mean()))


def test_many_levels_beside_groups_and_levels_of_sites_fit_as_their_columns_do():
    rows, random = table(40, 12), np.random.default_rng(1)
    rows["label"] = random.integers(15, size=len(rows))
    rows["y"] += 2 * random.normal(size=40).repeat(12) + np.sin(rows["label"])
    columns = pd.get_dummies(rows[X], drop_first=True, dtype=float)
    model = MODEL | {"weights": "w", "terms": {"Intercept": "S", ...: "LM"}}
    for groups in (), "label":
        coded = dstvc.fit(rows, "y", X, **model, groups=groups)
        plain = dstvc.fit(rows.assign(**columns), "y", list(columns), **model, groups=groups)
        assert coded.noise.level_sd > 1
        assert_allclose(coded.fixed["estimate"], plain.fixed["estimate"], atol=1e-5)
