"""The dense algebra against NumPy's, at sizes on both sides of its bands and threads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dstvc.linalg.dense import (
    factor,
    factor_of_blocks,
    forward,
    inverted,
    inverted_factors,
    less_square,
)


@pytest.mark.parametrize("size", [1, 100, 301, 1031])
def test_factors_and_what_is_read_off_them(size):
    random = np.random.default_rng(size)
    rows, scale = random.normal(size=(size + 7, size)), random.uniform(0.1, 2, size)
    gram = rows.T @ rows
    lower = np.linalg.cholesky(scale * gram * scale[:, None] + np.eye(size))
    inverse = np.linalg.inv(lower)
    assert_allclose(factor(gram, scale), lower, atol=1e-9)
    parts = np.split(np.arange(size), [size // 3, size // 3])  # one of them empty
    blocks = [[gram[np.ix_(a, b)] for b in parts[: i + 1]] for i, a in enumerate(parts)]
    assert_allclose(factor_of_blocks(blocks, scale, 1.0), lower, atol=1e-9)
    assert_allclose(inverted(lower), inverse, atol=1e-9)
    assert_allclose(inverted_factors(gram[None], scale[None])[0], inverse, atol=1e-9)
    assert_allclose(forward(lower)(rows.T), inverse @ rows.T, atol=1e-9)
    assert_allclose(less_square(lower + lower.T, rows), lower + lower.T - gram, atol=1e-9)


def test_a_stack_mends_only_the_matrix_that_rounding_has_spoilt():
    grams = np.array([np.eye(2), 1e20 * np.array([[1, 1], [1, 1 - 1e-15]])])
    found = inverted_factors(grams, np.ones((2, 2)))
    assert_allclose(found[0], np.eye(2) / np.sqrt(2))
    assert_allclose(found[1], np.linalg.inv(factor(grams[1], np.ones(2))))
