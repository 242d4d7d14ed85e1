"""The lengths of differences, against closed forms."""

import numpy as np

from gose_jax.curvature import probes


def central(gradient, x):
    return lambda v, h: (gradient(x + h * v) - gradient(x - h * v)) / (2 * h)


def test_only_a_probe_that_steps_over_a_feature_is_shortened():
    widths, x = np.array([1, 1e-2, 1e-6, 1e-11]), np.zeros(4)

    def gradient(x):
        return -np.sin(x / widths) / widths

    usual = probes.usual(x, follows_small=False)
    lengths = probes.fitted(central(gradient, x), x, usual)
    np.testing.assert_array_equal(lengths[:2], usual[:2])
    curvatures = central(gradient, x)(lengths, 1) / lengths
    np.testing.assert_allclose(curvatures, -(widths**-2), rtol=1e-3)


def test_a_row_of_mere_rounding_keeps_its_probe():
    rng, x = np.random.default_rng(0), np.zeros(20)
    usual = probes.usual(x, follows_small=False)
    lengths = probes.fitted(central(lambda _: rng.normal(size=20), x), x, usual)
    np.testing.assert_array_equal(lengths, usual)
