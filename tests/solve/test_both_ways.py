"""A plain call runs on NumPy, and one under `jit` as one compiled loop, from the same source."""

import _thread

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import gose_jax as gose
from gose_jax.compile.cache import Programs
from gose_jax.solve import running
from tests.support import centred_rows, compilations, noise, noisy_well, rosenbrock, well

T = np.linspace(0, 4, 30)
Y = 2 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.sin(40 * T)


def decay(p):
    return jnp.sum((p["height"] * jnp.exp(-p["rate"] * T) + p["base"][0] - Y) ** 2)


def wells(x):
    return jnp.sum(jnp.linspace(1, 3, x.size) * (x**2 - 1) ** 2)


def mixed(p):
    return (abs(p["z"] - (1 + 2j)) ** 2).sum() + well(p["x"]) + (p["h"].astype(float) - 3) ** 2


START = {"height": 1.0, "rate": 1, "base": np.zeros(1)}
FIT = {"height": 2.0, "rate": 1.3, "base": np.full(1, 0.5)}
MIXED = {"z": np.zeros(2, "complex64"), "x": np.zeros(2), "h": np.float32(0), "none": np.zeros(0)}
LOWER = {"height": 0, "rate": 1.5, "base": None}
slow = pytest.mark.slow
CASES = {
    "a dict": lambda: gose.minimize(lambda p: (decay(p), p), START, has_aux=True, history=4),
    "bounds": lambda: gose.minimize(decay, START, lower=LOWER),
    "from a saddle, matrix-free": lambda: gose.minimize(wells, np.append(np.full(599, 1.2), 0)),
    "certify": lambda: gose.certify(well, np.zeros(2)),
    "covariance": lambda: gose.covariance(decay, FIT, lower=LOWER | {"rate": 0}),
}
SLOW_CASES = {
    "given tolerances": lambda: gose.minimize(rosenbrock, np.zeros(10), eps=1e-3),
    "mixed leaves": lambda: gose.minimize(mixed, MIXED),
    "a corner": lambda: gose.minimize(lambda x: x[0] * x[1] + x @ x / 4, np.zeros(2), lower=0),
    "a kink": lambda: gose.minimize(lambda x: (jnp.maximum(x, 0) ** 2 - 1) ** 2, 0.0),
    "a plateau": lambda: gose.minimize(lambda x: x[0] ** 3 + x[0] ** 4 + x[1] ** 2, np.zeros(2)),
    "adam": lambda: gose.minimize(well, np.array([1.0, 0]), descent=optax.adam(0.02), eps=1e-4),
    "neon2": lambda: gose.minimize(well, np.zeros(2), curvature=gose.neon2()),
    "no floor": lambda: gose.minimize(lambda x: -x, 0.0).status,
    "a finite sum": lambda: gose.minimize_finite_sum(noisy_well, np.zeros(2), centred_rows(300)),
    # For about one key in six, float32's rounding changes an epoch's length, and so the samples.
    "a stream": lambda: gose.minimize_stochastic(
        noisy_well, np.zeros(2), noise, key=jax.random.key(1)
    ),
}


def answer(output):
    names = ("status", "success", "params", "value", "aux", "direction", "at_bound", "stderr")
    return [getattr(output, name, None) for name in names] if hasattr(output, "success") else output


@pytest.mark.parametrize("x64", [True, False], ids=["float64", "float32"])
@pytest.mark.parametrize("name", [*CASES, *(pytest.param(x, marks=slow) for x in SLOW_CASES)])
def test_the_same_status_and_answer(name, x64, request):
    if not x64:
        request.getfixturevalue("float32")
    call = (CASES | SLOW_CASES)[name]
    plain, compiled = call(), jax.jit(call)()

    def kind(x):
        return isinstance(x, jax.Array), x.shape, x.dtype, x.weak_type

    assert jax.tree.structure(plain) == jax.tree.structure(compiled)
    assert [*map(kind, jax.tree.leaves(plain))] == [*map(kind, jax.tree.leaves(compiled))]
    tolerance = 1e-7 if x64 and name != "mixed leaves" else 1e-3
    for ours, theirs in zip(*map(jax.tree.leaves, map(answer, (plain, compiled))), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


def test_parameters_that_can_be_called_as_a_model_can(monkeypatch):
    monkeypatch.delattr(jax.lax, "while_loop")
    model = jax.tree_util.Partial(lambda w, x: w * x, np.ones(2))
    errors = gose.covariance(lambda model: jnp.sum((model(2.0) - 2) ** 2), model, scale=2)
    np.testing.assert_allclose(errors.stderr.args[0], 0.5)


def test_no_loop_is_unrolled_under_jit():
    def size(d):
        return len(jax.jit(lambda x: gose.minimize(wells, x)).lower(np.zeros(d)).as_text())

    assert size(20) < 1.1 * size(5)


@pytest.mark.slow
def test_a_loss_that_knows_its_lane_only_by_name():
    def solve(_):
        return gose.minimize(lambda x: (x - jax.lax.axis_index("lane")) ** 2, 0.0).params

    np.testing.assert_allclose(jax.vmap(solve, axis_name="lane")(np.zeros(3)), [0, 1, 2])


def test_a_plain_call_compiles_no_loop_and_a_restart_nothing(monkeypatch):
    monkeypatch.delattr(jax.lax, "while_loop")
    result = gose.minimize(decay, START, lower=LOWER)
    with compilations() as found:
        again = gose.minimize(decay, result.params, lower=LOWER)
    assert result.success and again.success and not found


def test_a_light_loss_compiles_one_program():
    def fun(x):
        return jnp.sum(jnp.cosh(x - np.arange(60) / 61))

    with compilations() as found:
        result = gose.minimize(fun, np.zeros(60))
    assert len(found) == 1
    np.testing.assert_allclose(result.params, np.arange(60) / 61, atol=1e-12)


@pytest.mark.parametrize("descent", [None, optax.sgd(1e-9)], ids=["on NumPy", "compiled"])
def test_ctrl_c_stops_a_run_between_two_calls_of_xla(descent, monkeypatch):
    outputs, run_piece = [], Programs.run_piece

    def counted(*arguments):
        outputs.append(run_piece(*arguments))
        if len(outputs) == 10:
            _thread.interrupt_main()
        return outputs[-1]

    monkeypatch.setattr(Programs, "run_piece", counted)
    with pytest.raises(KeyboardInterrupt):
        gose.minimize(rosenbrock, np.zeros(100), descent=descent, max_steps=10**9)
    assert len(outputs) == 10 and all(x.is_ready() for x in jax.tree.leaves(outputs[:-1]))


def test_a_large_call_goes_in_slices_that_ctrl_c_can_stop(monkeypatch):
    monkeypatch.setattr(running, "NUMPY_UP_TO", 0)
    start, states, run_in_place = {"x": jnp.zeros(60)}, [], Programs.run_in_place

    def solve(start):
        return gose.minimize(lambda p: (rosenbrock(p["x"]), p), start, has_aux=True, eps=1e-6)

    def counted(*arguments):
        states.append(run_in_place(*arguments))
        if len(states) == 3:
            _thread.interrupt_main()
        return states[-1]

    result = solve(start)
    assert result.success and not start["x"].is_deleted()
    np.testing.assert_allclose([result.params["x"], result.aux["x"]], 1, atol=1e-5)
    monkeypatch.setattr(Programs, "run_in_place", counted)
    with pytest.raises(KeyboardInterrupt):
        solve(start)
    assert len(states) == 3 and states[-1].report.counts.steps <= 1 + 2 + 4
    assert states[0].point.params["x"].is_deleted()  # no slice keeps a second copy of the state


def test_a_long_descent_goes_on_compiled():
    """Each valley of the chain takes a few steps, so this passes the count at which it changes."""
    result = gose.minimize(rosenbrock, np.resize([-1.2, 1.0], 400), history=1200)
    assert result.success and result.counts.steps > 1200 and result.value < 4
    assert np.all(np.diff(result.history.value) <= 0)
