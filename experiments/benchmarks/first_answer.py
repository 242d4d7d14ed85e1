"""Plain calls as a user meets them: outside `jit`, with JAX imported and its caches cleared."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import gose_jax as gose
from experiments.benchmarks.timing import cold, timed
from experiments.report import geometric_mean, print_row, print_table

_REFITS = 200
_T = np.linspace(0, 4, 100)


class Fit(NamedTuple):
    name: str
    model: Callable[[Any], Any]
    truth: Any
    start: Any
    lower: float | None = None

    def data(self, seed: int) -> np.ndarray:
        return np.asarray(self.model(self.truth)) + np.random.default_rng(seed).normal(0, 0.05, 100)

    def loss(self, params: Any, y: Any) -> Any:
        return jnp.sum((self.model(params) - y) ** 2)


def _decay(p: Any) -> Any:
    return p[0] * jnp.exp(-p[1] * _T) + p[2]


def _peaks(p: Any) -> Any:
    return jnp.exp(-(((_T[:, None] - p["centre"]) / p["width"]) ** 2)) @ p["height"] + p["base"]


def _saturating(w: Any) -> Any:
    return jnp.tanh(np.cos(np.outer(_T, np.arange(50)) * np.pi / 4) @ w)


def _fits() -> list[Fit]:
    peaks = {"centre": [1, 2.8], "width": [0.4, 0.6], "height": [2.0, 1.0], "base": 0.3}
    truth = {name: np.array(x) for name, x in peaks.items()}
    guess = jax.tree.map(lambda x: 1.15 * x, truth)
    return [
        Fit("a decay, 3 parameters", _decay, np.array([2, 1.3, 0.5]), np.ones(3)),
        Fit("two peaks in a dict, 7, bounded", _peaks, truth, guess, lower=0.0),
        Fit("a saturating series, 50", _saturating, 0.3 / np.arange(1, 51), np.zeros(50)),
    ]


def _ours(fit: Fit, data: list[np.ndarray]) -> None:
    for y in data:
        result = gose.minimize(fit.loss, fit.start, args=(y,), lower=fit.lower)
        assert int(result.status) == gose.Status.CERTIFIED


def _scipy(fit: Fit, x0: np.ndarray, unravel: Any, data: list[np.ndarray]) -> None:
    both = jax.jit(jax.value_and_grad(lambda x, y: fit.loss(unravel(x), y)))
    bounds = None if fit.lower is None else scipy.optimize.Bounds(fit.lower)
    for y in data:
        scipy.optimize.minimize(both, x0, args=(y,), jac=True, method="L-BFGS-B", bounds=bounds)


def _table(fits: int) -> None:
    print_table([f"{fits} of", "SciPy s", "gose s", "ratio"])
    ratios = []
    for fit in _fits():
        data, (x0, unravel) = [fit.data(seed) for seed in range(fits)], ravel_pytree(fit.start)
        times = [
            (cold(_scipy, fit, np.array(x0), unravel, data), cold(_ours, fit, data))
            for _ in range(5 if fits == 1 else 1)
        ]
        theirs, ours = np.median(times, axis=0)
        ratios.append(ours / theirs)
        print_row([fit.name, f"{theirs:.2f}", f"{ours:.2f}", f"{ratios[-1]:.2f}"])
    print_row(["geometric mean", "", "", f"{geometric_mean(ratios):.2f}"])


def small_fits() -> None:
    _table(1)


def refits() -> None:
    _table(_REFITS)


def sampled() -> None:
    print_table(["setting", "first call, s", "second"])

    def loss(p: Any, rows: Any) -> Any:
        return jnp.mean(
            ((rows[:, :-1] @ p) ** 2 - rows[:, :-1].sum(axis=1) ** 2 - rows[:, -1]) ** 2
        )

    def sample(key: jax.Array, size: int) -> jax.Array:
        return jax.random.normal(key, (size, 6)) / 3

    x0, rows = np.full(5, 0.5), sample(jax.random.key(0), 20_000)
    for solve, source in ((gose.minimize_finite_sum, rows), (gose.minimize_stochastic, sample)):
        first, (second, result) = cold(solve, loss, x0, source), timed(solve, loss, x0, source)
        assert result.success
        print_row([solve.__name__, f"{first:.2f}", f"{second:.3f}"])
