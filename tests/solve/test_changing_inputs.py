"""A result is about the loss and the data as they are at that call, and keeps neither alive."""

import gc
import json
import sys
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import gose_jax as gose
from gose_jax.compile import cache
from tests.support import compilations, output_of, start_program

TARGET = 1.0


def in_a_global(tmp_path, monkeypatch):
    class Table(dict):
        def __getitem__(self, name):
            return TARGET

    return lambda x: x - Table()["y"], lambda: monkeypatch.setitem(globals(), "TARGET", 5.0)


def in_an_array(tmp_path, monkeypatch):
    y = np.ones(1)
    return lambda x: jnp.sum(x - y), lambda: y.fill(5)


def in_an_array_of_no_axes(tmp_path, monkeypatch):
    y = np.ones(())
    return lambda x: x - y, lambda: y.fill(5)


def in_an_array_in_a_loop(tmp_path, monkeypatch):
    y = np.ones(1)
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, x: jnp.sum(x - y), x), lambda: y.fill(5)


def in_a_module(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "settings", module := types.ModuleType("settings"))
    module.y = 1.0
    return lambda x: x - __import__("settings").y, lambda: setattr(module, "y", 5.0)


def in_a_file(tmp_path, monkeypatch):
    (path := tmp_path / "y").write_text("1")
    return lambda x: x - np.genfromtxt(path), lambda: path.write_text("5")


def in_a_jitted_function(tmp_path, monkeypatch):
    held = [jnp.ones(1)]
    residual = jax.jit(lambda x: jnp.sum(x - held[0]))
    return residual, lambda: (held.insert(0, jnp.full(1, 5.0)), residual.clear_cache())


def in_a_callback(tmp_path, monkeypatch):
    held = [1.0]

    def residual(x):
        y = held[0]
        return x - jax.pure_callback(lambda: np.float32(y), jnp.float32(0))

    return residual, lambda: held.insert(0, 5.0)


def in_a_ref(tmp_path, monkeypatch):
    y = jax.new_ref(jnp.ones(()))
    return lambda x: x - y[...], lambda: jax.ref.set(y, ..., 5.0)


@pytest.mark.parametrize(
    "place",
    [in_a_global, in_an_array, in_an_array_of_no_axes, in_an_array_in_a_loop, in_a_module]
    + [in_a_file, in_a_jitted_function, in_a_callback, in_a_ref],
)
def test_a_changed_target_is_followed(place, tmp_path, monkeypatch, float32):
    residual, change = place(tmp_path, monkeypatch)

    def gradient():
        return gose.certify(lambda x: residual(x) ** 2, 0.0, eps=1e-4).grad_norm

    assert gradient() == 2
    change()
    assert gradient() == 10


def test_a_solve_reads_and_writes_refs():
    target, calls = jax.new_ref(jnp.ones(())), jax.new_ref(0)

    def fun(x):
        calls[...] += 1
        return (x - target[...]) ** 2

    for value in (1.0, 5.0):
        target[...], calls[...] = value, 0
        result = gose.minimize(fun, 0.0)
        assert result.params == pytest.approx(value) and calls[...] == result.counts.grads


@pytest.mark.parametrize("setting", ["deterministic", "finite sum", "stochastic"])
def test_new_losses_over_new_data_compile_once(setting, float32):
    def solve(y, scale):
        if setting == "deterministic":
            return gose.minimize(lambda x: jnp.sum(jax.nn.relu(x - y) ** 2 + (x - y) ** 2), 0.0)

        def loss(x, rows):
            return jnp.mean((x - y[0] * scale - rows * np.ones(len(rows))) ** 2)

        if setting == "finite sum":
            return gose.minimize_finite_sum(loss, 0.0, np.zeros(50), chunk_size=16, eps=1e-3)
        return gose.minimize_stochastic(loss, 0.0, lambda key, size: jnp.zeros(size) * y[0])

    y = np.full(3, 1.1)
    assert solve(y, 1.001).params == pytest.approx(1.1, rel=0.01)
    with compilations() as found:
        y.fill(5.1)
        assert solve(y, 1.002).params == pytest.approx(5.1, rel=0.01)
        assert solve(np.full(3, 7.1), 1.003).params == pytest.approx(7.1, rel=0.01)
    assert not found


@pytest.mark.parametrize("kind", ["jvp", "vjp", "an array"])
def test_a_changed_derivative_rule_is_followed(kind, float32):
    slope = np.ones(1)

    def fun(x):
        def factor():
            return slope if kind == "an array" else float(slope[0])

        if kind == "jvp":
            through = jax.custom_jvp(lambda x: x)
            through.defjvps(lambda dx, *_: dx * factor())
        else:
            through = jax.custom_vjp(lambda x: x)
            through.defvjp(lambda x: (x, None), lambda _, dy: (dy * factor(),))
        return through(x).sum()

    for value in (1, 5):
        slope.fill(value)
        assert gose.certify(fun, jnp.zeros(1), eps=1e-4).grad_norm == value


def test_a_solver_reads_its_loss_at_each_call():
    y = np.ones(1)
    solver = gose.Solver.deterministic(lambda x: jnp.sum(x - y) ** 2)
    assert solver.result(solver.init(0.0)).value == 1
    y.fill(5)
    assert solver.result(solver.init(0.0)).value == 25


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("arange", [jnp.arange, np.arange])
def test_data_is_freed_with_its_loss(wrap, arange):
    def run():
        data = arange(1000.0)
        assert gose.certify(wrap(lambda x: jnp.sum(x * data)), 0.0, eps=1).grad_norm == 499500
        return weakref.ref(data)

    data = run()
    gc.collect()
    assert data() is None


def test_only_so_many_programs_are_kept():
    def value(power):
        solver = gose.Solver.deterministic(lambda x: x**power)
        return solver.init(2.0).point.value

    with compilations() as found:
        powers = [*range(2, cache.MOST_PROGRAMS + 3), 3, 2]
        assert list(map(value, powers)) == [2.0**power for power in powers]
    assert len(found) == len(powers) - 1


def test_a_large_python_integer(float32):
    result = gose.minimize(lambda x, n: (x - n / 1e9) ** 2, 0.0, args=(10**10,), eps=1e-4)
    assert result.params == pytest.approx(10)


@pytest.mark.slow
def test_a_second_process_compiles_nothing(tmp_path):
    first, second = (json.loads(output_of(start_program("cached", tmp_path))) for _ in range(2))
    assert first["cache_misses"] > 0 and second["cache_misses"] == 0
    assert second["cache_hits"] >= first["cache_misses"]


def test_a_loss_that_logs_its_calls_compiles_once():
    def counted(log):
        traces, calls = 0, jax.new_ref(0)

        def fun(x):
            nonlocal traces
            traces += 1
            calls[...] += 1
            jax.debug.callback(lambda value, label: log.append(label), x, "called")
            return jnp.cosh(x)

        for _ in range(3):
            gose.certify(fun, 3.0, eps=1e-9).value.block_until_ready()
        jax.effects_barrier()
        return calls[...]

    first, second = [], []
    with compilations() as found:
        assert counted(first) == len(first) >= 3 and len(found) == 1
        assert counted(second) == len(second) == len(first)


def test_a_setting_inside_the_loss_is_followed(float32):
    def noise(partitionable):
        with jax.threefry_partitionable(partitionable):
            return jax.random.normal(jax.random.key(0), (3,))

    for flag in (True, False):
        result = gose.minimize(lambda x, flag=flag: jnp.sum((x - noise(flag)) ** 2), jnp.zeros(3))
        np.testing.assert_allclose(result.params, noise(flag), rtol=1e-5)


def test_a_rule_that_differs_only_in_symbolic_zeros_is_followed(float32):
    def fun(x, symbolic):
        def rule(primals, tangents):
            is_zero = isinstance(tangents[1], jax.custom_derivatives.SymbolicZero)
            return primals[0], tangents[0] * (5 if is_zero else 1)

        first = jax.custom_jvp(lambda x, y: x)
        first.defjvp(rule, symbolic_zeros=symbolic)
        return first(x, 1.0)

    for symbolic, slope in ((False, 1), (True, 5)):
        assert gose.certify(fun, 0.0, args=(symbolic,), eps=1e-4).grad_norm == slope


def through_odeint(x):
    return odeint(lambda y, _, rate: -rate * y, 1.0, jnp.array([0.0, 1]), x)[1]


def through_custom_root(x):
    return jax.lax.custom_root(lambda y: y - x, 0.0, lambda f, y: y - f(y), lambda g, b: b / g(1.0))


def through_custom_vmap(x):
    double = jax.custom_batching.custom_vmap(lambda y: 2 * y)
    double.def_vmap(lambda _, batched, y: (2 * y, batched[0]))
    return x + double(jnp.ones(()))


def through_reduce(x):
    return jax.lax.reduce(jnp.stack([x, x]), 0.0, lambda a, b: a + b, (0,))


def through_remat(x):
    return jax.checkpoint(jnp.sin, policy=lambda *_, **__: True)(x)


@pytest.mark.parametrize(
    "through",
    [through_odeint, through_custom_root, through_custom_vmap, through_reduce, through_remat],
)
def test_a_loss_that_holds_code_compiles_once(through):
    def gradient(y):
        return gose.certify(lambda x: (through(x) - y) ** 2, 0.3, eps=1e-9).grad_norm

    gradient(np.array([5.0])[0] + 0.1)
    with compilations() as found:
        expected = jax.grad(lambda x: (through(x) - 7.1) ** 2)(0.3)
        assert gradient(np.array([7.0])[0] + 0.1) == pytest.approx(abs(expected))
    assert not found


def test_a_restart_from_python_floats_compiles_nothing():
    def loss(p):
        return jnp.cosh(p["a"] - 1) + p["b"] ** 2

    first = gose.minimize(loss, {"a": 0.0, "b": 2.0})
    with compilations() as found:
        assert gose.minimize(loss, first.params).params["a"] == pytest.approx(1)
    assert not found
