import dataclasses

import pytest

from dstvc import InputError, Options


@pytest.mark.parametrize(
    "keep",
    [
        [("x", "space"), ["x", "t"], ("z", "t")],
        {"x": ["space", "t"], "z": "t"},
        [("x", iter(["space", "t"])), ("z", "t")],
    ],
)
def test_every_form_of_keep_becomes_pairs(keep):
    assert Options(keep=keep).keep == (("x", "space"), ("x", "t"), ("z", "t"))


def test_options_are_frozen_values():
    assert {Options(), Options(keep=None), Options(keep={})} == {Options()}
    with pytest.raises(dataclasses.FrozenInstanceError):
        Options().seed = 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"procedure": "paper"}, "Unknown procedure 'paper'. Choose from 'refined', 'published'"),
        ({"criterion": "BIC"}, "Unknown criterion 'BIC'. Choose from 'bic', 'aic', None"),
        ({"seed": -1}, "seed is -1. Give a whole number, 0 or more"),
        ({"seed": 0.5}, "seed is 0.5"),
        ({"keep": "space"}, r"keep is 'space'. Give \(covariate, process\) pairs"),
        ({"keep": ("x", "space")}, r"keep is \('x', 'space'\). Give"),
        ({"keep": {"x": True}}, "keep is {'x': True}. Give"),
        ({"keep": 3}, "keep is 3. Give"),
    ],
)
def test_a_wrong_option_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        Options(**given)
