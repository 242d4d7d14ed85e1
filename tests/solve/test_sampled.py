import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from gose_jax import problems
from tests.support import Tally, centred_rows, dense_check, keys, noise, noisy_well


@pytest.mark.parametrize("build", [problems.phase_retrieval_rows, problems.network_rows])
@pytest.mark.optimised
@pytest.mark.slow
def test_finite_sum_from_a_saddle(build):
    problem = build()
    result = gose.minimize_finite_sum(problem.loss, problem.x0, problem.data, eps=1e-5, eps_h=1e-3)
    grad_norm, lowest = dense_check(problem.fun, result.params, *problem.args)
    assert result.success and result.counts.escapes >= 1
    assert grad_norm == pytest.approx(result.grad_norm) and grad_norm <= 1e-5 and lowest >= -1e-3


def test_an_ill_conditioned_finite_sum_is_finished():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(1000, 8)) * np.logspace(-2, 2, 8)
    targets = rng.normal(size=1000)

    def loss(x, batch):
        return jnp.mean((batch[0] @ x - batch[1]) ** 2)

    result = gose.minimize_finite_sum(loss, jnp.zeros(8), (features, targets), eps=1e-9)
    assert result.success
    np.testing.assert_allclose(result.params, np.linalg.lstsq(features, targets)[0], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_stochastic_on_real_data(float32):
    problem = problems.network_rows()
    result = gose.minimize_stochastic(problem.loss, problem.x0, problem.sample, eps=0.03, eps_h=0.1)
    grad_norm, lowest = dense_check(problem.fun, result.params, *problem.args)
    assert result.success and grad_norm <= 0.03 and lowest >= -0.1 and result.value < 0.7


@pytest.mark.slow
@pytest.mark.optimised
def test_the_stochastic_verdict_is_about_the_expected_loss(float32):
    problem = problems.phase_retrieval_stream(6)

    def solve(key):
        result = gose.minimize_stochastic(problem.loss, problem.x0, problem.sample, key=key)
        derivatives = (
            d(problem.fun)(result.params, *problem.args) for d in (jax.grad, jax.hessian)
        )
        return result.success, *derivatives

    success, grads, hessians = jax.lax.map(solve, keys(100))
    true = (np.linalg.norm(grads, axis=1) <= 1e-2) & (np.linalg.eigvalsh(hessians)[:, 0] >= -0.1)
    assert (success & true).sum() >= 99 and not (success & ~true).any()


@pytest.mark.optimised
@pytest.mark.slow
def test_the_units_of_an_expected_loss_change_nothing(float32):
    def loss(p, rows, units):
        return units * noisy_well(p, rows)

    for units in (1e-6, 1.0, 1e6):
        result = gose.minimize_stochastic(loss, jnp.zeros(2), noise, args=(units,))
        assert result.success
        np.testing.assert_allclose(np.abs(result.params), [0, 1], atol=5e-3)


def test_the_closed_form_is_the_mean_of_the_stream():
    problem, z = problems.phase_retrieval_stream(3), jnp.array([0.3, -0.5, 0.2])
    mean = problem.loss(z, problem.sample(jax.random.key(0), 10**6))
    assert mean == pytest.approx(float(problem.fun(z, *problem.args)), rel=0.02)


def test_no_verdict_rests_on_few_rows(float32):
    """Only one row in a hundred shows that the gradient at zero is 1."""

    def solve(key, max_samples):
        def sample(key, size):
            return jax.random.bernoulli(key, 0.01, (size,))

        options = {"key": key, "chunk_size": 1, "max_samples": max_samples, "max_steps": 1}
        return gose.minimize_stochastic(
            lambda x, z: x**2 + 100 * x * z.mean(), 0.0, sample, **options
        )

    results = jax.lax.map(lambda lane: solve(*lane), (keys(6), jnp.array([1, 8, 2**14] * 2)))
    assert results.counts.searches.sum() >= 4 and not results.success.any()


@pytest.mark.slow
def test_too_small_an_eps_for_the_sample_budget():
    result = gose.minimize_stochastic(noisy_well, jnp.zeros(2), noise, eps=1e-6, max_samples=2**17)
    assert result.status == gose.Status.INCONCLUSIVE and "max_samples" in str(result)
    assert result.counts.steps < 100
    np.testing.assert_allclose(np.abs(result.params), [0, 1], atol=0.01)


@pytest.mark.parametrize(
    ("sampled", "options"),
    [
        (False, {"chunk_size": 64}),
        (False, {"descent": optax.adam(0.02), "curvature": gose.neon2_svrg()}),
        (True, {"chunk_size": 64, "eps": 0.1}),
        (True, {"descent": gose.scsg(optax.lbfgs()), "curvature": gose.neon2_online(), "eps": 0.1}),
    ],
)
@pytest.mark.slow
def test_counts_are_the_rows_that_the_loss_saw(sampled, options):
    tally = Tally()

    def loss(p, rows):
        return noisy_well(tally.watch(p, len(rows)), rows), p[1] ** 2

    solve, source = (
        (gose.minimize_stochastic, noise)
        if sampled
        else (gose.minimize_finite_sum, centred_rows(150))
    )
    result = jax.block_until_ready(solve(loss, jnp.zeros(2), source, has_aux=True, **options))
    jax.effects_barrier()
    counts = result.counts
    assert result.success and result.aux == pytest.approx(1, abs=0.03)
    assert tally.products == counts.hvps
    # A streamed product goes through the loss once more; a linearised one does not.
    assert counts.values + counts.grads <= tally.calls <= counts.values + counts.grads + counts.hvps


@pytest.mark.optimised
@pytest.mark.slow
def test_memory_is_flat_in_the_number_of_rows():
    problem = problems.phase_retrieval_rows(n=8)

    def scratch_bytes(n):
        data = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((n, *x.shape[1:]), x.dtype), problem.data
        )
        solve = jax.jit(lambda data: gose.minimize_finite_sum(problem.loss, problem.x0, data))
        return solve.lower(data).compile().memory_analysis().temp_size_in_bytes

    small, large = scratch_bytes(10**5), scratch_bytes(10**6)
    assert large < 1.25 * small and large < 10**6 * 8
