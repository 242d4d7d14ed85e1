"""The descents, step by step, against plain NumPy transcriptions of the printed methods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.linalg import norm

import gose_jax as gose
from gose_jax.descent.epochs import geometric
from gose_jax.descent.inverse_hessian import Compact, Dense, Secant
from tests.support import keys, rosenbrock, train, with_spectrum


def guarded_step(f, grad, p, L, eps, alpha, eta):
    """One outer iteration, with every iterate stored. Also says whether a pair was found."""

    def h(x):
        return f(x) + alpha * norm(x - p) ** 2

    def dh(x):
        return grad(x) + 2 * alpha * (x - p)

    smooth = L + 2 * alpha
    root = np.sqrt(smooth / alpha)
    xs, ys = [p], [p]
    while True:
        y = xs[-1] - dh(xs[-1]) / smooth
        xs.append(y + (root - 1) / (root + 1) * (y - ys[-1]))
        ys.append(y)
        z = y - dh(y) / smooth
        psi = h(p) - h(z) + alpha / 2 * norm(z - p) ** 2
        if h(y) > h(p) or norm(dh(y)) ** 2 > 2 * smooth * psi * np.exp(-(len(ys) - 1) / root):
            w = p if h(y) > h(p) else z
            break
        if norm(dh(y)) <= eps / 10:
            return y, False
    u, v = next(
        (u, v)
        for v, y in zip(xs[:-1], ys, strict=False)
        for u in (y, w)
        if h(u) < h(v) + dh(v) @ (u - v) + alpha / 2 * norm(u - v) ** 2
    )
    way = eta * (u - v) / norm(u - v)
    return min([u, *ys, u + way, u - way], key=f), True


def test_guarded_agd():
    weights, L, rho, eps = np.array([1.0, 0.1, 0.05]), 1.0, 1.0, 1e-5
    alpha = 2 * np.sqrt(rho * eps)
    descent = gose.guarded_agd(L, rho)
    solver = gose.Solver.deterministic(lambda x: weights @ jnp.cos(x), eps=eps, descent=descent)
    x = np.array([2, 1e-3, 1e-9])
    state, witnesses = solver.init(x), []
    while norm(weights * np.sin(x)) > eps:
        x, witness = guarded_step(
            lambda x: weights @ np.cos(x),
            lambda x: -weights * np.sin(x),
            x,
            L,
            eps,
            alpha,
            alpha / rho,
        )
        state = solver.step(state)
        np.testing.assert_allclose(solver.result(state).params, x, rtol=1e-9)
        witnesses.append(witness)
    assert any(witnesses) and not all(witnesses)


def test_guarded_agd_needs_no_constants():
    solver = gose.Solver.deterministic(
        lambda x, scale: scale * rosenbrock(x), args=(1e-5,), eps=1e-11, descent=gose.guarded_agd()
    )
    result = solver.result(solver.run(solver.init(jnp.zeros(5))))
    assert result.success and result.counts.grads < 20_000
    np.testing.assert_allclose(result.params, 1, atol=1e-5)


def test_scsg_epochs():
    rng, n, b, eta = np.random.default_rng(0), 12, 3, 0.02
    sensors, targets, drawn = rng.normal(size=(n, 4)), rng.random(n), []

    def loss(x, rows):
        if len(rows) == b:
            jax.debug.callback(lambda rows: drawn.append(np.array(rows)), rows, ordered=True)
        return (
            jnp.mean(((jnp.asarray(sensors)[rows] @ x) ** 2 - jnp.asarray(targets)[rows]) ** 2) / 4
        )

    def grad(x, rows):
        along = sensors[rows] @ x
        return (along**2 - targets[rows]) * along @ sensors[rows] / len(rows)

    descent = gose.scsg(optax.sgd(eta), batch_size=b)
    solver = gose.Solver.finite_sum(loss, jnp.arange(n), descent=descent)
    x = rng.normal(size=4) / 2
    state, lengths = solver.init(x), []
    for _ in range(12):
        drawn.clear()
        state = jax.block_until_ready(solver.step(state))
        jax.effects_barrier()
        anchor, full = x, grad(x, np.arange(n))
        np.testing.assert_array_equal(drawn[::2], drawn[1::2])  # one batch serves both points
        for rows in drawn[::2]:
            x = x - eta * (grad(x, rows) - grad(anchor, rows) + full)
        np.testing.assert_allclose(solver.result(state).params, x, rtol=1e-10)
        lengths.append(len(drawn) // 2)
    assert len(set(lengths)) > 3
    assert solver.result(state).counts.grads == 13 * n + 2 * b * sum(lengths)


def test_epoch_lengths_are_geometric():
    lengths = jax.vmap(geometric, (0, None))(keys(100_000), jnp.array(3.0))
    np.testing.assert_allclose(np.bincount(lengths)[:6] / 1e5, 0.75 ** np.arange(6) / 4, atol=4e-3)


@pytest.mark.parametrize("memory", [3, None], ids=["compact", "dense"])
def test_the_inverse_hessian_is_that_of_bfgs(memory):
    hessian, x = with_spectrum(np.logspace(-3, 0, 7)), np.ones(7)
    inverse = Compact.empty(jnp.asarray(x), memory) if memory else Dense.empty(jnp.asarray(x))
    pairs, dense = [], None

    def updated(matrix, s, y):
        left = np.eye(7) - np.outer(s, y) / (s @ y)
        return left @ matrix @ left.T + np.outer(s, s) / (s @ y)

    for k in range(9):
        grad = hessian @ x
        s = 0.7 * np.asarray(inverse.direction(jnp.asarray(grad), k > 0, 1.0))
        if k:
            np.testing.assert_allclose(s, -0.7 * dense @ grad, rtol=1e-8)
        y, x = hessian @ s, x + s
        secant = Secant(*map(jnp.asarray, (s, y, s @ y, grad, hessian @ x)))
        inverse = inverse.learn(secant, jnp.array(k > 0), jnp.array(True))
        pairs.append((s, y))
        if memory or not k:
            dense = s @ y / (y @ y) * np.eye(7)
            for pair in pairs[-(memory or 1) :]:
                dense = updated(dense, *pair)
        else:
            dense = updated(max(1, s @ y / (y @ dense @ y)) * dense, s, y)


@pytest.mark.parametrize("descent", [gose.lbfgs(memory=4), gose.guarded_agd()])
def test_our_descents_are_optax_transforms(descent):
    end, _ = train(optax.chain(optax.identity(), descent), rosenbrock, jnp.zeros(4), steps=150)
    np.testing.assert_allclose(end, 1, atol=1e-4)
