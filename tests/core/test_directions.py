"""The certificate's chance of being wrong rests on these being uniform on the sphere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from gose_jax.core import directions

KEY = jax.random.key(0)


def test_entries_are_independent_and_normal_across_leaves():
    like = {"real": np.zeros((200, 300)), "complex": np.zeros(60_000, complex)}
    drawn = directions.random_normal(KEY, like)
    parts = np.stack([drawn["real"].ravel(), drawn["complex"].real, drawn["complex"].imag])
    assert scipy.stats.kstest(parts.ravel(), "norm").pvalue > 1e-3
    shifted = np.vstack([parts, np.roll(parts, 1, axis=1), np.roll(parts, 256, axis=1)])
    for values in (shifted, shifted**2):
        assert abs(np.corrcoef(values) - np.eye(9)).max() < 4.5 / 60_000**0.5


@pytest.mark.parametrize("step", [(1, 0), (0, 1)])
@pytest.mark.parametrize("axis", [np.eye(20)[3], np.ones(20) / 20**0.5])
def test_the_overlap_with_a_fixed_axis_over_neighbouring_keys(step, axis):
    def overlap(words):
        return directions.random_unit(directions.as_key(words), jnp.zeros(20)) @ axis

    squares = jax.jit(jax.vmap(overlap))(np.outer(np.arange(100_000), step).astype("uint32")) ** 2
    law = scipy.stats.beta(1 / 2, 19 / 2)
    assert scipy.stats.kstest(squares, law.cdf).pvalue > 1e-3
    assert 60 < np.sum(squares < law.ppf(1e-3)) < 140  # the tail that a certificate depends on


def test_numpy_draws_what_jax_does():
    like = [np.zeros((3, 4), "float32"), np.zeros(5, complex)]
    on_numpy, compiled = (
        f(KEY, like) for f in (directions.random_normal, jax.jit(directions.random_normal))
    )
    for ours, theirs in zip(on_numpy, compiled, strict=True):
        assert isinstance(ours, np.ndarray) and ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_derived_keys_are_distinct_however_they_nest():
    def words(first, second):
        key = directions.nth_key(directions.nth_key(jax.random.key(0), first), second)
        return jax.random.key_data(key)

    numbers = np.arange(300)
    found = np.reshape(jax.vmap(jax.vmap(words, (0, None)), (None, 0))(numbers, numbers), (-1, 2))
    assert len(np.unique(found, axis=0)) == 300**2
    np.testing.assert_array_equal(found[5 * 300 + 7], words(7, 5))
