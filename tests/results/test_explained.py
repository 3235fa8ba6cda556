import warnings

import numpy as np

import dstvc


def test_what_a_covariate_explains_does_not_follow_its_origin():
    data = dstvc.simulate(40, 30, period=None, truth=("S", "S"), mean=(1, 2), sd=(1, 1)).compute()
    found = []
    for origin in 0, 5:
        with warnings.catch_warnings(action="ignore", category=dstvc.FitWarning):
            moved = data.assign(x2=data.x2 + origin)
            fit = dstvc.fit(moved, "y", "x2", space=("east", "north"), time="time", terms="S")
        found.append(fit.fixed.variance_explained)
    np.testing.assert_allclose(*found, rtol=0.1)
