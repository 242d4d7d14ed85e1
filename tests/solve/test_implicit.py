import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gose_jax as gose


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


def test_a_solve_inside_a_loss(float32):
    def outer(a):
        return (gose.minimize(lambda x: (x**2 - a) ** 2, 1.0).params - 2) ** 2

    result = gose.minimize(outer, 1.0)
    assert result.success and result.params == pytest.approx(4, abs=2e-3)
