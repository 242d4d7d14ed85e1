"""Everything that `kernel` may mark compiles, and computes what the usual route does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import gose_jax as gose
from gose_jax import kernel, vectors
from gose_jax.tracing import equations, hoist
from tests.support import dense_check, keys, noisy_well, well

pytestmark = pytest.mark.skipif(not kernel._available(), reason="nothing is marked here")

ELEMENTWISE = "abs atan ceil cos exp expm1 floor log log1p logistic neg round rsqrt sign sin sqrt"
ELEMENTWISE += " square tan tanh erf_inv stop_gradient"
PAIRWISE = "add atan2 div max min mul pow rem sub eq ge gt le lt ne"


def is_marked(fun, *args):
    return "xla_cpu_small_call" in jax.jit(fun).lower(*args).as_text()


def every_operation(matrix, key):
    """On arrays as large as are ever marked."""
    row, column, mask = matrix[0], matrix[:, 0], matrix > 0.5
    index = jnp.sum(mask[0]) % 7
    loop = lax.scan(lambda total, x: (total + x, total @ x), row, matrix)
    return (
        [getattr(lax, name)(matrix) for name in ELEMENTWISE.split()],
        [getattr(lax, name)(matrix, matrix[::-1]) for name in PAIRWISE.split()],
        [matrix @ row, column @ matrix, row @ row, jnp.einsum("i,j", column, row)],
        matrix.reshape(4, 4, -1) @ row,
        [f(matrix, axis) for f in (jnp.sum, jnp.max, jnp.min) for axis in (None, 0, 1)],
        [mask.all(0), mask.any(), ~mask ^ mask[::-1] | mask & jnp.isfinite(matrix)],
        [lax.clamp(column[0], row, column[1]), row**3, jnp.where(mask, matrix, jnp.nan)],
        [jnp.pad(column, (1, 2)), jnp.concatenate(jnp.split(row, 2)[::-1]), jnp.copy(matrix.T)],
        [jnp.stack(jnp.unstack(matrix[:3])), row + jnp.arange(row.size, dtype=row.dtype)],
        lax.dynamic_update_slice(row, lax.dynamic_slice(column, [index], [3]), [index]),
        jax.grad(lambda x: jax.checkpoint(jax.nn.relu)(x) @ x)(row),
        lax.cond(mask[0, 0], lambda: loop, lambda: jax.tree.map(jnp.zeros_like, loop)),
        lax.while_loop(lambda x: x.sum() < 1e3, lambda x: 2 * x, row),
        [
            jax.random.normal(vectors.nth_key(key, 1), row.shape, row.dtype),
            jax.random.key_data(key),
        ],
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_every_listed_operation_at_the_largest_size(dtype):
    def marked(matrix, key):
        return kernel.call(*hoist(lambda: every_operation(matrix, key)))

    def used(fun, *args):
        return {e.primitive.name for e in equations(jax.make_jaxpr(fun)(*args))}

    shape = kernel._LARGEST // kernel._LONGEST_AXIS, kernel._LONGEST_AXIS
    args = np.random.default_rng(0).uniform(0.1, 0.9, shape).astype(dtype), jax.random.key(0)
    assert is_marked(marked, *args)
    got, expected = (jax.tree.leaves(jax.jit(f)(*args)) for f in (marked, every_operation))
    for ours, usual in zip(got, expected, strict=True):
        np.testing.assert_allclose(ours, usual, rtol=200 * np.finfo(dtype).eps)
    # Which of these a function traces to depends on the version of JAX.
    optional = {"closed_call", "custom_vjp_call", "custom_jvp_call", "stack", "unstack"}
    assert kernel._KNOWN - used(marked, *args) <= optional


def test_inputs_that_are_unused_or_constant():
    def solve(x0, unused):
        return gose.minimize(lambda p, a, b: well(p) + 0 * b, x0, args=(unused, 3), eps=1e-8)

    assert is_marked(solve, jnp.zeros(2), jnp.ones(3))
    for result in (solve(jnp.zeros(2), jnp.ones(3)), jax.jit(lambda: solve(np.zeros(2), 1.0))()):
        assert result.success and abs(result.params[1]) == pytest.approx(1)


@pytest.mark.parametrize(
    "term",
    [
        lambda p: jnp.sum(jnp.sort(p * jnp.array([1.0, 0.0])) ** 2),
        lambda p: jnp.sum(p[jnp.array([0, 0])] ** 2),
        lambda p: jnp.sum((p[0] * jnp.ones((64, 64))) ** 2),
        lambda p: jnp.sum((p[0] * jnp.eye(8) @ jnp.eye(8)) ** 2),
    ],
    ids=["sort", "scatter", "large", "matrices"],
)
def test_other_losses_take_the_usual_route(term):
    assert not is_marked(lambda x: gose.minimize(lambda p: well(p) + term(p), x), jnp.zeros(2))


def test_lanes_samples_and_the_switch_take_the_usual_route(monkeypatch):
    def solve(key):
        return gose.minimize(well, jnp.zeros(2), key=key).params

    assert is_marked(solve, keys(1)[0])
    assert not is_marked(jax.vmap(solve), keys(5000))
    rows = jnp.zeros((8, 2))
    assert not is_marked(lambda x: gose.minimize_finite_sum(noisy_well, x, rows), jnp.zeros(2))
    monkeypatch.setenv("GOSE_JAX_NO_FUSION", "1")
    assert not is_marked(lambda x: gose.minimize(lambda p: well(p), x), jnp.zeros(2))


@pytest.mark.parametrize(("d", "marked"), [(32, True), (36, False)])
def test_the_largest_marked_solve_with_a_constant_matrix(d, marked):
    matrix = np.random.default_rng(0).normal(size=(d, d)) / 8

    def fun(x):
        return jnp.sum((jnp.outer(x, x) - matrix) ** 2) + jnp.sum((matrix @ x) ** 2) / 100

    assert is_marked(lambda x: gose.minimize(fun, x), jnp.zeros(d)) == marked
    result = gose.minimize(fun, jnp.zeros(d))
    grad_norm, lowest = dense_check(fun, result.params)
    assert result.success and grad_norm <= 1e-6 and lowest > 0
