import numpy as np
import pandas as pd
import pytest

import dstvc

MODEL = {"y": "y", "space": ("east", "north"), "time": "time", "terms": {"Intercept": "time"}}


def record(period, sites=2, times=1500):
    """Return a long record at a few sites, with a wave that they share."""
    time, east = np.divmod(np.arange(sites * times), sites)
    truth = np.sin(2 * np.pi * time / period)
    noise = np.random.default_rng(0).normal(0, 0.3, len(time))
    return pd.DataFrame({"east": east, "north": 0, "time": time, "y": truth + noise}), truth


def rank(fit):
    return fit.terms["rank"].item()


def error(fit, data, truth):
    return np.sqrt(np.mean((fit.predict(data) - truth) ** 2))


def test_a_rank_on_knots_grows_while_the_residuals_show_detail():
    (slow, _), (fast, truth) = record(200), record(12)
    plain, grown = dstvc.fit(slow, **MODEL), dstvc.fit(fast, **MODEL)
    assert rank(grown) >= 2 * rank(plain)
    assert error(grown, fast, truth) < 0.2
    assert "budget" not in str(grown.summary())
    assert rank(dstvc.accumulate(fast, **MODEL).fit()) == rank(grown)


def test_a_given_rank_is_obeyed():
    fit = dstvc.fit(record(12)[0], **MODEL | {"time": dstvc.Linear("time", rank=100)})
    assert rank(fit) == 100
    assert "budget" not in str(fit.summary())


def test_a_rank_leaves_observations_to_measure_the_noise_with():
    data = record(8, times=1000)[0].query("east == time % 2")
    assert rank(dstvc.fit(data, **MODEL)) <= len(data) / 2


def test_a_fit_says_when_the_budget_stopped_a_rank(tmp_path):
    fit = dstvc.fit(record(200, times=40_000)[0], **MODEL)
    fit.save(tmp_path / "fit")
    for one in fit, dstvc.load(tmp_path / "fit"):
        assert f"The budget stopped time at rank {rank(fit)}" in str(one.summary())


def test_a_map_gets_the_vectors_that_its_detail_needs():
    random = np.random.default_rng(0)
    east, north = random.uniform(size=(2, 2400))
    truth = np.sin(48 * east) * np.sin(48 * north)
    data = pd.DataFrame({"east": east, "north": north, "y": random.normal(truth, 0.1)})
    fit = dstvc.fit(data, "y", space=("east", "north"))
    assert rank(fit) == pytest.approx(800, abs=5)
    assert error(fit, data, truth) < 0.2
