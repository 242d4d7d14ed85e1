import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gose_jax.core import xp
from gose_jax.core.space import Leaves

NUMBERS = [np.float32(2), np.float32("nan"), np.float32("-inf"), 1, 0.5]


@pytest.mark.parametrize("name", ["maximum", "minimum"])
def test_extremes_of_scalars_are_those_of_jax(name):
    for a, b in itertools.product(NUMBERS[:3], NUMBERS):
        for pair in ((a, b), (b, a)):
            ours, theirs = getattr(xp, name)(*pair), getattr(jnp, name)(*pair)
            assert isinstance(ours, np.generic) and ours.dtype == theirs.dtype
            np.testing.assert_equal(ours, np.asarray(theirs))


def test_a_python_number_takes_the_other_type():
    assert type(xp.where(np.True_, 0, np.float32(1))) is np.float32
    assert (xp.where(np.False_, 1, 0.5) * np.float32(3)).dtype == np.float32


def test_the_namespace_follows_the_arguments():
    flags, leaves = jnp.array(True), Leaves({"a": np.ones(2)})
    assert isinstance(xp.where(np.True_, np.ones(2), 0), np.ndarray)
    assert isinstance(xp.stack([np.ones(2), jnp.ones(2)]), jax.Array)
    assert isinstance(xp.where(flags, leaves, 0).tree["a"], jax.Array)


def test_linear_algebra_returns_nan_and_does_not_raise():
    assert np.isnan(xp.linalg.eigh(np.full((3, 3), np.nan))[0]).all()
    assert np.isnan(xp.linalg.solve(np.zeros((2, 2)), np.ones(2))).all()
