"""The comparison methods and their judge, against closed forms and NumPy transcriptions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import gose_jax as gose
from experiments import comparison
from experiments.comparison import Landscape, Task
from experiments.comparison.method import DELTA, in_ball
from experiments.table1 import records
from experiments.table1.measure import first_reached
from experiments.table1.plan import Trial
from gose_jax.objective.exact import Function
from gose_jax.objective.expectation import Expectation
from gose_jax.objective.rows import FiniteSum

# Two wells of unequal depth: the Hessian at the origin is diag(−1, −0.5), and at a minimum twice
# the opposite.
DEPTHS = np.array([1.0, 0.5])
L, RHO, EPS, EPS_H = 3.0, 6.6, 1e-3, 0.3
KEY = jax.random.key(0)
# Nearly all the time of these tests goes on compiling.
UNOPTIMISED = {"xla_backend_optimization_level": 0}


def value(x):
    return (DEPTHS * (x**2 - 1) ** 2).sum() / 4


def grad(x):
    return DEPTHS * (x**3 - x)


def lowest_curvature(x):
    return np.min(DEPTHS * (3 * x**2 - 1))


def loss(x, rows):
    return value(x) + rows.mean(0) @ x**2 / 2


def task(objective=None, *, eps=EPS, start=(0.0, 0.0)):
    landscape = Landscape(
        objective=objective or Function(value),
        exact=value,
        start=lambda key: jnp.array(start),
        L=L,
        rho=RHO,
        gap=1.0,
        variance=2 * 0.003**2,
    )
    return Task(landscape, eps, EPS_H)


def finite_sum():
    rows = jnp.array([[0.1, -0.2], [-0.1, 0.2]] * 4)
    return FiniteSum(loss, False, 8, rows)


def expectation():
    def sample(key, size):
        return 0.003 * jax.random.rademacher(key, (size, 2), float)

    return Expectation(loss, False, 8, sample, 2**16, None)


def walker(method):
    """A function that lists the states from `x0` on, until the method stops."""
    step = jax.jit(lambda state: method.step(state, jnp.array(True)), compiler_options=UNOPTIMISED)
    init = jax.jit(method.init, compiler_options=UNOPTIMISED)

    def walk(x0, steps):
        states = [init(jnp.array(x0), KEY)]
        while len(states) <= steps and not states[-1].stopped:
            states.append(step(states[-1]))
        return states

    return walk


def path(states):
    return np.array([state.params for state in states])


def escapes(states):
    pairs = zip(path(states), path(states)[1:], strict=False)
    taken = np.diff([state.counts.escapes for state in states])
    return [pair for pair, escaped in zip(pairs, taken, strict=True) if escaped]


def assert_second_order(x, eps=EPS):
    assert np.linalg.norm(grad(x)) <= eps and lowest_curvature(x) >= -EPS_H


def test_kicks_are_uniform_in_the_ball():
    draws = jax.vmap(lambda key: in_ball(key, 2.0, jnp.zeros(3)))(jax.random.split(KEY, 4000))
    volumes = np.sort(np.linalg.norm(draws, axis=1) / 2) ** 3
    np.testing.assert_allclose(volumes, np.linspace(0, 1, 4000), atol=0.03)


def test_judge_stops_gradient_descent_where_numpy_does():
    x, steps = np.array([0.3, -1e-4]), 0
    passed_a_saddle = False
    while (size := np.linalg.norm(grad(x))) > 1e-2 or lowest_curvature(x) < -EPS_H:
        passed_a_saddle |= size <= 1e-2
        x, steps = x - grad(x) / L, steps + 1
    goal = task(eps=1e-2, start=(0.3, -1e-4))
    runs = first_reached(comparison.GradientDescent(goal), goal, 1e3, jax.random.split(KEY, 2))
    assert passed_a_saddle and runs.reached.all()
    np.testing.assert_array_equal(runs.state.counts.grads, [steps, steps])
    np.testing.assert_allclose(runs.state.params, [x, x])


def test_a_run_that_hits_its_budget_is_kept_and_marked():
    goal = task()
    method = comparison.GradientDescent(goal)
    runs = first_reached(method, goal, 50.0, jax.random.split(KEY, 2))
    rows = records.rows_of(Trial("study", "GD", method, goal, 2, 50.0), runs)
    assert [(row["outcome"], row["grads"]) for row in rows] == [("budget", 50)] * 2
    (summary,) = records.summarise(rows)
    assert (summary["reached"], summary["seeds"], summary["grads"]) == (0, 2, 50)


def test_perturbed_gd_leaves_the_saddle_and_stops_after_one_fruitless_kick():
    eps = 1e-2
    chi = 3 * np.log(2 * L / (eps**2 * DELTA))
    wait = int(np.ceil(chi * L / np.sqrt(RHO * eps)))
    states = walker(comparison.PerturbedGd(task(eps=eps)))([0.0, 0.0], 3 * wait)
    xs = path(states)
    kick = xs[1] / (1 + DEPTHS / L)
    assert 0 < np.linalg.norm(kick) <= eps / (chi**2 * L)
    np.testing.assert_allclose(xs[2:wait], (xs - grad(xs) / L)[1 : wait - 1])
    # The second kick comes at step wait + 1, is judged `wait` steps later, and is undone.
    assert states[-1].stopped and states[-1].counts.grads == (2 * wait + 2) + 2
    np.testing.assert_array_equal(xs[-1], xs[wait + 1])
    np.testing.assert_allclose(np.abs(xs[-1]), 1)


def test_pagd_follows_a_numpy_transcription_and_leaves_the_saddle():
    eta, theta = 1 / (4 * L), (RHO * EPS) ** 0.25 / (4 * np.sqrt(L))
    gamma = theta**2 / eta
    s = gamma / (4 * RHO)
    x, v, expected, branches = np.array([0.004, -0.002]), np.zeros(2), [], set()
    while np.linalg.norm(grad(x)) > EPS:
        expected.append(x)
        y = x + (1 - theta) * v
        if value(x) >= value(y) + grad(y) @ (x - y) - gamma / 2 * (x - y) @ (x - y):
            branch, new = "step", y - eta * grad(y)
        elif np.linalg.norm(v) >= s:
            branch, new = "halt", x
        else:
            unit = v / np.linalg.norm(v)
            branch, new = "probe", min(x + s * unit, x - s * unit, key=value)
        x, v = new, (new - x) * (branch == "step")
        branches.add(branch)
    walk = walker(comparison.Pagd(task()))
    assert branches == {"step", "halt", "probe"}
    np.testing.assert_allclose(path(walk(expected[0], len(expected) - 1)), expected, rtol=1e-9)
    assert_second_order(path(walk([0.0, 0.0], 1500))[-1])


def test_ancm_follows_curvature_then_solves_behind_its_fence():
    states = walker(comparison.Ancm(task()))([0.0, 0.0], 1000)
    assert states[-1].stopped
    assert_second_order(path(states)[-1])
    assert len(escapes(states)) > 1
    for before, after in escapes(states):
        length = np.linalg.norm(after - before)
        curvature = DEPTHS * (3 * before**2 - 1) @ ((after - before) / length) ** 2
        np.testing.assert_allclose(length, -2 * curvature / RHO)

    first = next(i for i, state in enumerate(states) if not state.memory.searching)
    centre, end = path(states)[first : first + 2]

    def proximal(z):
        distance = jnp.linalg.norm(z - centre)
        return value(z) + L * jnp.maximum(distance - EPS_H / RHO, 0) ** 2 + 3 * EPS_H * distance**2

    assert np.linalg.norm(end - centre) > EPS_H / RHO
    assert np.linalg.norm(jax.jit(jax.grad(proximal))(end)) < EPS / 20


@pytest.mark.parametrize("objective, anchor_size", [(finite_sum, None), (expectation, 16)])
def test_neon2_searches_only_at_small_gradients_and_ends_on_a_minimum(objective, anchor_size):
    eps = 1e-2
    epochs = gose.scsg(optax.sgd(0.05), batch_size=1, anchor_size=anchor_size).method
    states = walker(comparison.Neon2(task(objective(), eps=eps), epochs))([0.0, 0.0], 500)
    assert states[-1].stopped and states[-1].counts.hvps == 0
    assert_second_order(path(states)[-1], eps)
    searched = np.diff([state.counts.searches for state in states]) > 0
    assert np.linalg.norm(grad(path(states)[:-1][searched]), axis=1).max() < eps
    for before, after in escapes(states):
        np.testing.assert_allclose(np.linalg.norm(after - before), EPS_H / RHO)
        unit = (after - before) * RHO / EPS_H
        assert DEPTHS * (3 * before**2 - 1) @ unit**2 <= -EPS_H / 2


def test_mix_searches_once_a_round_wherever_it_is():
    eps, n = 1e-2, 8
    epochs = int(np.ceil(40 * L * n ** (2 / 3) / np.sqrt(eps) / n))
    states = walker(comparison.Mix(task(finite_sum(), eps=eps)))([0.0, 0.0], 2 * (epochs + 1))
    searched = np.flatnonzero(np.diff([state.counts.searches for state in states]))
    assert list(searched) == [epochs, 2 * epochs + 1]
    ((before, after),) = escapes(states)
    length = np.linalg.norm(after)
    np.testing.assert_array_equal(before, 0)
    np.testing.assert_allclose(length, DEPTHS @ (after / length) ** 2 / RHO)
    assert_second_order(path(states)[-2], eps)


def cubic_minimum(x):
    """Of the cubic model at x, by a root of the secular equation; the Hessian is diagonal."""
    curvatures = DEPTHS * (3 * x**2 - 1)

    def mismatch(lam):
        return RHO * np.linalg.norm(grad(x) / (curvatures + lam)) - 2 * lam

    lam = scipy.optimize.brentq(mismatch, max(-curvatures.min(), 0) + 1e-12, 100)
    return -grad(x) / (curvatures + lam)


@pytest.mark.parametrize("objective", [lambda: None, finite_sum], ids=["exact", "finite sum"])
def test_fast_cubic_minimises_its_model_and_leaves_the_saddle(objective):
    walk = walker(comparison.FastCubic(task(objective())))
    for x in np.array([[0.3, -0.2], [1.1, 0.9]]):
        np.testing.assert_allclose(path(walk(x, 1))[1] - x, cubic_minimum(x), rtol=0.04)
    states = walk([0.0, 0.0], 100)
    # In the hard case λ is −λ_min = 1, and the step is λ/(2ρ) along the first axis.
    np.testing.assert_allclose(np.abs(path(states)[1]), [1 / (2 * RHO), 0], atol=1e-3)
    assert states[-1].stopped
    assert_second_order(path(states)[-1])


def test_stochastic_cubic_minimises_its_model_and_leaves_the_saddle():
    walk, x = walker(comparison.StochasticCubic(task(expectation()))), np.array([0.3, -0.2])
    np.testing.assert_allclose(path(walk(x, 1))[1] - x, cubic_minimum(x), rtol=0.02)
    states = walk([0.0, 0.0], 50)
    assert states[-1].stopped and states[-1].counts.searches == 0
    assert_second_order(path(states)[-1])


def test_natasha2_searches_every_round_and_its_epoch_follows_numpy():
    method, delta = comparison.Natasha2(task(expectation())), EPS_H / 3
    walk, anchor = walker(method), np.array([1.05, 0.9])
    sigma, m = EPS * L / (2 * 0.003**2) ** 0.5, 288  # 16·V/eps² rows
    x, xs = anchor, []
    for _ in range(m):  # the noise is faint, so leave it out
        distance = np.linalg.norm(x - anchor)
        fence = 2 * L * max(1 - delta / RHO / distance, 0) * (x - anchor) if distance else 0
        x = x - (grad(x) + fence + 2 * sigma * (x - anchor)) / (sigma * m)
        xs.append(x)
    np.testing.assert_allclose(path(walk(anchor, 1))[1], np.mean(xs, axis=0), atol=3e-4)
    states = walk([0.0, 0.0], 10)
    assert states[-1].counts.searches == states[-1].counts.escapes == 10
    np.testing.assert_allclose(np.linalg.norm(np.diff(path(states), axis=0), axis=1), delta / RHO)
