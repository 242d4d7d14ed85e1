"""Small and ill-conditioned problems, which keep the defaults from fitting the suite alone."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_breast_cancer

from gose_jax.problems import Problem, octopus


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rosenbrock(d: int) -> Problem:
    return Problem(name=f"Rosenbrock, d = {d}", fun=_rosenbrock, x0=jnp.zeros(d))


def _logistic(x: Array, features: Array, labels: Array) -> Array:
    return jnp.mean(optax.sigmoid_binary_cross_entropy(features @ x, labels)) + 1e-3 * x @ x


def _stiff(x: Array, matrix: Array) -> Array:
    return jnp.sum((matrix @ (x - 1)) ** 2) / 2 + jnp.sum((x - 1) ** 4)


def _stiff_problem(d: int, digits: int) -> Problem:
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(d, d)))[0]
    args = (jnp.asarray(np.logspace(-1, digits / 2 - 1, d)[:, None] * basis),)
    return Problem(name=f"quartic, κ = 1e{digits}, d = {d}", fun=_stiff, x0=jnp.zeros(d), args=args)


def extra_problems() -> list[Problem]:
    args = tuple(jnp.asarray(x, float) for x in load_breast_cancer(return_X_y=True))
    raw = Problem(name="logistic, raw features, d = 30", fun=_logistic, x0=jnp.zeros(30), args=args)
    small = [rosenbrock(10), rosenbrock(100), octopus(20)]
    return [*small, raw, _stiff_problem(200, 6), _stiff_problem(500, 4)]


def _leaf_wells(tree: list[Array]) -> Array:
    return sum((1 + i / 10) * jnp.sum((x**2 - 1) ** 2) for i, x in enumerate(tree))  # type: ignore[return-value]


def hundred_leaves() -> Problem:
    x0 = jax.tree.map(lambda i: jnp.full(5 + i % 7, 0.5), list(range(100)))
    return Problem(name="100 leaves", fun=_leaf_wells, x0=x0)
