import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gose_jax as gose
from tests.support import with_spectrum


def quartic(x, a):
    return (x**2 - a) ** 2 + a, x**3


def root(a):
    result = gose.minimize(quartic, 1.0, args=(a,), has_aux=True)
    return jnp.stack([result.params, result.value, result.aux])


@pytest.mark.parametrize("derivative", [jax.jacfwd, jax.jacrev])
def test_params_value_and_aux(derivative):
    np.testing.assert_allclose(jax.jit(derivative(root))(4.0), [0.25, 1, 3], rtol=1e-6)


def test_second_derivative():
    second = jax.jit(jax.grad(jax.grad(lambda a: root(a)[0])))(4.0)
    assert second == pytest.approx(-1 / 32, rel=1e-5)


def test_a_closure_under_vmap():
    def closed(a, power):
        return gose.minimize(lambda x: (x**2 - a**power) ** 2, a / 4).params

    slopes = jax.vmap(jax.grad(closed))(jnp.array([4.0, 9.0]), jnp.array([1, 2]))
    np.testing.assert_allclose(slopes, [0.25, 1], rtol=1e-6)


@pytest.mark.slow
def test_ridge_weight_of_a_streamed_finite_sum():
    rng = np.random.default_rng(0)
    features, targets = rng.normal(size=(100, 3)), rng.normal(size=100)

    def loss(x, batch, ridge):
        return jnp.mean((batch[0] @ x - batch[1]) ** 2) + ridge * x @ x

    def fitted(ridge, targets):
        options = {"args": (ridge,), "eps": 1e-10, "chunk_size": 32, "descent": gose.lbfgs()}
        return gose.minimize_finite_sum(
            loss, jnp.zeros(3), (features, targets), **options
        ).params.sum()

    def exact(ridge, targets):
        gram = features.T @ features + 100 * ridge * jnp.eye(3)
        return jnp.linalg.solve(gram, features.T @ targets).sum()

    ours, theirs = (jax.jit(jax.grad(f, (0, 1)))(0.3, targets) for f in (fitted, exact))
    np.testing.assert_allclose(np.hstack(ours), np.hstack(theirs), rtol=1e-6)


@pytest.mark.optimised
@pytest.mark.slow
def test_an_expectation():
    def loss(x, noise, a):
        return jnp.mean((x**2 - a + 0.1 * noise) ** 2)

    def solved(a):
        def sample(key, size):
            return jax.random.normal(key, (size,))

        return gose.minimize_stochastic(loss, 1.0, sample, args=(a,)).params

    assert abs(jax.jit(jax.grad(solved))(4.0)) == pytest.approx(0.25, rel=0.01)


def test_complex_parameters():
    def imaginary_part(a):
        def fun(z):
            return ((z**2 - 1j * a) * jnp.conj(z**2 - 1j * a)).real + z.real**2

        return gose.minimize(fun, 1 + 1j, eps=1e-11).params.imag

    at = jax.jit(jax.value_and_grad(imaginary_part))
    assert at(4.0)[1] == pytest.approx(float(at(4.001)[0] - at(3.999)[0]) / 0.002, rel=1e-5)


def test_where_there_is_no_derivative_it_says_so():
    @jax.jit
    @jax.grad
    def slope(a, x0, ridge, max_steps=100):
        def fun(x):
            return x**4 + ridge * x**2 - a * x

        return gose.minimize(fun, x0, max_steps=max_steps).params

    assert slope(0.0, 0.0, 1e-5, 100) == pytest.approx(5e4)  # weak, but real
    for x0 in (0.0, 0.7):
        with pytest.raises(Exception, match="Hessian there is singular"):
            slope(0.0, x0, 0.0, 100).block_until_ready()
    with pytest.raises(Exception, match="did not reach a stationary point"):
        slope(0.0, 0.7, 1.0, 1).block_until_ready()


@pytest.mark.slow
def test_a_solve_inside_a_loss(float32):
    def outer(a):
        return (gose.minimize(lambda x: (x**2 - a) ** 2, 1.0).params - 2) ** 2

    result = gose.minimize(outer, 1.0)
    assert result.success and result.params == pytest.approx(4, abs=2e-3)


def test_a_stiff_derivative(float32):
    def solved(a):
        return gose.minimize(
            lambda x: (300 * (x[0] - a)) ** 2 + (x[1] - a) ** 2, jnp.zeros(2)
        ).params

    np.testing.assert_allclose(jax.jacfwd(solved)(2.0), 1, rtol=1e-5)


def test_a_failed_run_and_a_degenerate_minimum_have_no_derivative(float32):
    @jax.jit
    @jax.grad
    def slope(a, kind, x0):
        losses = [
            lambda x: (x**2 - a) ** 2 + 50 * jnp.abs(x - 1),
            lambda x: 1e-9 * ((x - a) ** 2 + 50 * jnp.abs(x - 1)),
            lambda x: 100 * x**4 - a * x,
            lambda x: 100 * (x - 1) ** 4 - a * x,
        ]
        return gose.minimize(lambda x: jax.lax.switch(kind, losses, x), x0).params

    for inputs in ((4.0, 0, 3.0), (4.0, 1, 3.0), (0.0, 2, 0.3), (0.0, 3, 0.3)):
        with pytest.raises(Exception, match="has no derivative"):
            slope(*inputs).block_until_ready()
    assert slope(400.0, 2, 0.3) == pytest.approx(1 / 1200)


@pytest.mark.parametrize(("dtype", "digits"), [("float32", 4), ("float64", 10)])
@pytest.mark.parametrize("d", [12, 300])
@pytest.mark.slow
def test_derivatives_against_a_dense_solve(dtype, digits, d):
    @jax.jit
    def derivative(hessian, b):
        def solved(a):
            return gose.minimize(lambda x: x @ hessian @ x / 2 - a * b @ x, 0 * b).params

        return jax.jacfwd(solved)(jnp.ones((), dtype))

    errors = 0
    for seed in range(40 if d < 100 else 20):
        rng = np.random.default_rng(seed)
        spectrum = rng.permutation(np.logspace(0, digits * min(1, rng.uniform(0, 2)), d))
        hessian = (with_spectrum(spectrum, seed) if seed % 2 else np.diag(spectrum)).astype(dtype)
        hessian = (hessian + hessian.T) / 2
        b = (hessian @ rng.normal(size=d) if seed % 4 < 2 else rng.normal(size=d)).astype(dtype)
        exact = np.linalg.solve(np.float64(hessian), np.float64(b))
        try:
            ours = np.asarray(derivative(hessian, b))
        except Exception as error:
            assert "has no derivative" in str(error)
            errors += 1
            continue
        matters = np.abs(exact) > (0.02 * np.abs(exact).max() if seed % 2 else 0)
        np.testing.assert_allclose(ours[matters], exact[matters], rtol=0.01)
    assert errors <= 1
