"""Inputs on which other optimisers are known to fail. Resuming is in `test_state.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint

import gose_jax as gose
from gose_jax import Status
from tests.support import centred_rows, compilations, keys, noise, noisy_well, train, well


def assert_at(result, expected, atol=1e-4):
    assert result.success, result
    np.testing.assert_allclose(np.abs(result.params), expected, atol=atol)


def test_start_on_a_maximum():
    assert_at(gose.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), jnp.zeros(3)), 1)


def test_the_gradient_never_sees_the_way_down():
    assert_at(gose.minimize(well, jnp.array([3.0, 0.0])), [0, 1])


def test_nothing_to_do():
    result = gose.minimize(lambda x: 7, jnp.array([1.0, 2.0]))
    assert_at(result, [1, 2], atol=0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def test_one_variable():
    assert_at(gose.minimize(lambda x: (x**2 - 1) ** 2, 0.0), 1)


@pytest.mark.parametrize("descent", [None, gose.guarded_agd()])
def test_a_trial_step_leaves_the_domain(descent):
    assert_at(gose.minimize(lambda x: 50 * x - jnp.log(x), 1.0, descent=descent), 0.02, atol=1e-8)


@pytest.mark.parametrize("curvature", [None, gose.neon2()])
def test_finite_gradient_infinite_hessian(curvature):
    def fun(p):
        return jnp.abs(p[0]) ** 1.5 + p[1] ** 2

    result = gose.minimize(fun, jnp.zeros(2), curvature=curvature)
    assert not result.success and not result.params.any()
    if curvature is None:
        assert result.status == Status.NON_FINITE and "Hessian" in str(result)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_no_minimum(dtype):
    def fun(p, kind):
        return p[0] ** 2 - jax.lax.switch(kind, [jnp.square, jnp.positive, lambda y: y**4], p[1])

    for kind in range(3):
        result = gose.minimize(fun, jnp.array([0, kind == 2], dtype), args=(kind,))
        assert result.status == Status.UNBOUNDED and result.counts.grads < 200, result
        assert np.isfinite(result.params).all() and np.isfinite(result.value)


@pytest.mark.slow
def test_no_minimum_in_the_sampled_settings():
    def loss(p, rows):
        return jnp.mean((p[0] - rows[:, 0]) ** 2 - p[1] ** 2)

    for result in (
        gose.minimize_finite_sum(loss, jnp.zeros(2), centred_rows(64)),
        gose.minimize_stochastic(loss, jnp.zeros(2), noise),
    ):
        assert result.status == Status.UNBOUNDED and result.counts.steps < 100, result
        assert np.isfinite(result.params).all()


def test_values_stop_resolving(float32):
    assert_at(gose.minimize(lambda p: 1e5 + well(p), jnp.array([0.3, 0.0])), [0, 1])


@pytest.mark.slow
def test_search_cut_short():
    spectrum = np.append(-0.002, np.logspace(-3, 3, 999))

    def judge(key):
        short = gose.lanczos(max_products=20)
        options = {"eps": 1e-6, "eps_h": 1e-3, "curvature": short, "key": key}
        return gose.certify(lambda x: x**2 @ spectrum / 2, jnp.zeros(1000), **options)

    results = jax.vmap(judge)(keys(50))
    assert np.isin(results.status, [Status.SADDLE, Status.INCONCLUSIVE]).all()
    assert results.counts.hvps.max() <= 20


def disagreeing(x, rows):
    return jnp.mean(rows * x**2 + x**4)


@pytest.mark.optimised
@pytest.mark.slow
def test_batches_disagree():
    for rows in ([1.0, -3.0], [-3.0, 1.0]):
        assert_at(gose.minimize_finite_sum(disagreeing, 0.0, jnp.array(rows)), 0.5**0.5)

    def sample(key, size):
        return jax.random.choice(key, jnp.array([1.0, -3.0]), (size,))

    assert_at(gose.minimize_stochastic(disagreeing, 0.0, sample), 0.5**0.5, atol=3e-3)


@pytest.mark.slow
def test_batches_disagree_in_the_transform():
    optimiser = gose.escape_saddles(optax.sgd(optax.linear_schedule(0.02, 0.0, 600)))
    orders = np.tile([[1.0, -3.0], [-3.0, 1.0]], 300)
    ends, _ = jax.vmap(lambda rows: train(optimiser, disagreeing, jnp.zeros(()), batches=rows))(
        orders
    )
    np.testing.assert_allclose(np.abs(ends), 0.5**0.5, atol=1e-2)  # SGD lags its schedule


@pytest.mark.parametrize("curvature", [None, gose.lanczos(hessian="reverse"), gose.neon2()])
@pytest.mark.slow
def test_complex_parameters(curvature):
    def fun(z):
        return ((z**2 - 1j) * jnp.conj(z**2 - 1j)).real

    result = gose.minimize(fun, 0j, curvature=curvature)
    assert result.success and result.params**2 == pytest.approx(1j, abs=1e-6)


def test_complex_absolute_value():
    result = gose.minimize(lambda z: jnp.abs(z**2 - 1j) ** 2, 0j)
    assert result.success and result.params**2 == pytest.approx(1j, abs=1e-6)


@pytest.mark.slow
def test_mixed_dtypes_inside_scan():
    x0 = (jnp.array(0.5, jnp.bfloat16), jnp.array(0.0, jnp.float32))
    solved, status = jax.lax.scan(
        lambda x, _: ((r := gose.minimize(well, x)).params, r.status), x0, length=2
    )
    trained, _ = train(gose.escape_saddles(optax.sgd(0.1)), well, x0, steps=200)
    assert (status == Status.CERTIFIED).all()
    for x, y in (solved, trained):
        assert (x.dtype, y.dtype) == (jnp.bfloat16, jnp.float32)
        np.testing.assert_allclose([float(x), abs(y)], [0, 1], atol=1e-3)


@pytest.mark.parametrize("x0", [3, np.array([3, -2])])
def test_integer_start(x0):
    assert_at(gose.minimize(lambda x: jnp.sum((x - 0.5) ** 2), x0), 0.5)


def test_other_leaves():
    x0 = {"x": 0.0, "y": 0.0, "nothing": None, "empty": jnp.zeros((0, 3))}
    result = gose.minimize(lambda p: well((p["x"], p["y"])), x0)
    assert result.success and abs(result.params["y"]) == pytest.approx(1)
    assert result.params["nothing"] is None and result.params["empty"].shape == (0, 3)
    with pytest.raises(TypeError, match=r"x0\['activation'\]"):
        gose.minimize(well, x0 | {"activation": jnp.tanh})


def test_loss_with_metrics():
    result = gose.minimize(lambda p: (well(p), {"y2": p[1] ** 2}), jnp.zeros(2), has_aux=True)
    assert result.aux["y2"] == result.params[1] ** 2 == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.optimised
def test_no_forward_mode():
    def fun(root):
        end = odeint(lambda y, _, r: -(r**2) * y, 1.0, jnp.array([0.0, 1.0]), root)[-1]
        return (end - jnp.exp(-1)) ** 2

    for route in (None, gose.lanczos(hessian="reverse"), gose.neon2()):
        assert_at(gose.minimize(fun, 0.0, curvature=route), 1)


def test_repeated_solves_compile_once():
    def fun(p, a, label):
        return well(p, a)

    def solve(a):
        parts = {
            "descent": gose.lbfgs(),
            "curvature": gose.lanczos(),
            "escape": gose.searched_step(),
        }
        key = jax.random.key(int(10 * a))
        return gose.minimize(fun, jnp.zeros(2), args=(a, "text"), eps=a * 1e-7, key=key, **parts)

    solve(1.0)
    with compilations() as compiled:
        for a in np.linspace(1, 9, 50).tolist():
            assert_at(solve(a), [0, a**0.5])
    assert not compiled


def test_large_data_is_not_compiled_in():
    def fun(x, matrix):
        return jnp.sum((matrix @ x - 1) ** 2)

    def program_size(rows):
        solver = gose.Solver.deterministic(
            fun, args=(np.random.default_rng(0).random((rows, 500)),)
        )
        return len(
            jax.jit(gose.Solver.run)
            .lower(solver, jax.eval_shape(solver.init, jnp.zeros(500)))
            .as_text()
        )

    assert program_size(2000) == pytest.approx(program_size(20), rel=0.01)


def test_keywords_reach_the_line_search():
    def value_fn(p, a):
        return well(p, a)

    optimiser = gose.escape_saddles(optax.lbfgs())

    @jax.jit
    def step(p, state):
        value, grad = optax.value_and_grad_from_state(value_fn)(p, a=4.0, state=state)
        updates, state = optimiser.update(
            grad, state, p, value=value, grad=grad, value_fn=value_fn, a=4.0
        )
        return optax.apply_updates(p, updates), state

    p = jnp.array([1.0, 0.0])
    state = optimiser.init(p)
    for _ in range(30):
        p, state = step(p, state)
    np.testing.assert_allclose(np.abs(p), [0, 2], atol=1e-6)


X, ROWS = np.zeros(2), np.zeros((4, 2))


def update(**keywords):
    optimiser = gose.escape_saddles()
    return optimiser.update(X, optimiser.init(X), **keywords)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gose.minimize(lambda x: x**2, X), "`fun` must return a real scalar.*jnp.sum"),
        (lambda: gose.minimize(lambda x: (well(x), 1), X), "has_aux=True"),
        (lambda: gose.minimize(well, X, has_aux=True), "must return a pair"),
        (lambda: gose.minimize(X, well), "`fun` must be a function"),
        (lambda: gose.minimize(well, {}), "`x0` holds no numbers"),
        (lambda: gose.minimize(well, X, eps=0), "`eps` must be positive"),
        (lambda: gose.minimize(well, X, eps_h=np.nan), "`eps_h` must be positive"),
        (lambda: gose.certify(well, X, delta=1), "`delta` must be positive and below 1"),
        (lambda: gose.minimize(well, X, key=0), "`key` must be one key"),
        (lambda: gose.minimize(well, X, max_steps=-1), "`max_steps`"),
        (lambda: gose.minimize(well, X, descent=optax.adam), "`descent` must be a part"),
        (lambda: gose.minimize(well, X, descent=gose.scsg()), "`descent`.*pass gose.lbfgs"),
        (lambda: gose.minimize(well, X, curvature=gose.oja()), "`curvature`.*stochastic setting"),
        (lambda: gose.minimize(well, X, escape=gose.lanczos()), "`escape` must be a part"),
        (lambda: gose.minimize_finite_sum(noisy_well, X, (ROWS, ROWS[:3])), "`data`.*same number"),
        (lambda: gose.minimize_finite_sum(noisy_well, X, ROWS[:0]), "`data` has no rows"),
        (lambda: gose.minimize_finite_sum(noisy_well, X, (ROWS, 2.0)), r"`data\[1\]`.*`args`"),
        (lambda: gose.minimize_finite_sum(lambda x, r: r @ x, X, ROWS), "`loss` must return"),
        (lambda: gose.minimize_finite_sum(noisy_well, X, ROWS, tol=1), "`tol` is not an argument"),
        (lambda: gose.minimize_stochastic(noisy_well, X, ROWS), "`sample` must be a function"),
        (lambda: gose.minimize_stochastic(noisy_well, X, lambda k, n: ROWS), "`size` rows"),
        (lambda: gose.minimize_stochastic(noisy_well, X, noise, descent=gose.lbfgs()), "`descent`"),
        (lambda: update(params=X), "needs `value_fn`"),
        (lambda: update(value_fn=well), "needs `params`"),
        (lambda: gose.escape_saddles(optax.sgd), "`inner` must be an optax transform"),
        (lambda: gose.escape_saddles(curvature=gose.shift_invert()), "`curvature`"),
        (lambda: gose.last_verdict(optax.sgd(1.0).init(X)), "`state` must hold"),
        (lambda: gose.fixed_step(1.0, c1=0.5), "`c1` must be at least 1"),
        (lambda: gose.lanczos(hessian="exact"), "`hessian`"),
    ],
)
def test_wrong_call(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
