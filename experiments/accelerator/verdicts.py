"""Answers that an accelerator's arithmetic could spoil, each against NumPy or a closed form.

All are in float32, at JAX's default matrix precision: on an H100, ten bits of mantissa.
"""

import contextlib
import io
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import gose_jax as gose
from experiments import calibration
from gose_jax import Status, problems

Finding = tuple[bool, str]  # whether it is right, and the figures


def _misfit(factor: Array, matrix: Array) -> Array:
    return jnp.sum((factor @ factor.T - matrix) ** 2) / 4


def _factorisation(n: int, rank: int) -> tuple[Array, Array, float]:
    """A start on the saddle at zero, the matrix, and the least misfit."""
    turn, values = (
        np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0],
        0.8 ** np.arange(n),
    )
    least = float(np.sum(values[rank:] ** 2) / 4)
    return jnp.zeros((n, rank)), jnp.asarray(turn * values @ turn.T), least


def _reaches(result: gose.Result, value: float, least: float, slack: float) -> Finding:
    right = bool(result.success) and value - least <= slack
    return right, f"{Status(int(result.status)).name}, {value - least:.1e} above the least"


def _factorised(n: int, rank: int) -> Finding:
    start, matrix, least = _factorisation(n, rank)
    result = gose.minimize(_misfit, start, args=(matrix,))
    return _reaches(result, float(result.value), least, 1e-4 * least)


def dense_solve() -> Finding:
    return _factorised(16, 2)


def matrix_free_solve() -> Finding:
    return _factorised(128, 8)


def finite_sum() -> Finding:
    problem = problems.phase_retrieval_rows(20_000, 64, noise=0.0)
    result = gose.minimize_finite_sum(problem.loss, problem.x0, problem.data)
    return _reaches(result, float(result.value), 0.0, 1e-8)


def stream() -> Finding:
    problem = problems.phase_retrieval_stream(16)
    assert problem.minimum is not None
    result = gose.minimize_stochastic(problem.loss, problem.x0, problem.sample)
    value = float(problem.fun(result.params, *problem.args))
    return _reaches(result, value, problem.minimum, 0.1 * problem.minimum)


def wrapper() -> Finding:
    """Its gradient has the default precision, whose rounding must not keep it from searching."""
    start, matrix, least = _factorisation(32, 2)
    optimiser = gose.escape_saddles(optax.sgd(0.2), value_fn=lambda p: _misfit(p, matrix))

    def step(_: Array, carry: Any) -> Any:
        params, state = carry
        updates, state = optimiser.update(jax.grad(_misfit)(params, matrix), state, params)
        return optax.apply_updates(params, updates), state

    params, state = jax.lax.fori_loop(0, 3000, step, (start, optimiser.init(start)))
    verdict, excess = gose.last_verdict(state), float(_misfit(params, matrix)) - least
    figures = f"{Status(int(verdict.status)).name} after {verdict.counts.searches} searches"
    return bool(verdict.success) and excess <= 1e-2 * least, f"{figures}, {excess:.1e} above"


def hard_spectra() -> Finding:
    """The allowance for rounding was tuned on a CPU's sums and eigenvalues."""
    keys, eps_h, delta = 300, calibration.EPS_H, calibration.DELTA
    spectra = [s for s in calibration.spectra() if s.name.startswith(("κ = 10⁶", "crowd"))]

    def certified(finder: str, spectrum: calibration.Spectrum) -> float:
        found = calibration.search_many(finder, spectrum, eps_h, delta, keys)
        return float(np.mean(found.status == Status.CERTIFIED))

    pairs = [(finder, spectrum) for finder in ("dense", "lanczos") for spectrum in spectra]
    saddles = max(certified(finder, spectrum) for finder, spectrum in pairs)
    minima = min(certified(finder, spectrum.minimum()) for finder, spectrum in pairs)
    most = delta + 3 * (delta / keys) ** 0.5  # three standard errors over
    return saddles <= most and minima == 1, f"{saddles:.1%} of saddles, {minima:.1%} of minima"


def standard_errors() -> Finding:
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(500, 20)) + 3, rng.normal(size=500)
    found = gose.covariance(lambda p: jnp.sum((x @ p - y) ** 2) / 2, np.linalg.lstsq(x, y)[0])
    error = np.max(abs(found.stderr / np.linalg.norm(np.linalg.pinv(x), axis=1) - 1))
    return bool(found.success and error <= 1e-3), f"relative error {error:.1e}"


def scattered_sums() -> Finding:
    """A GPU adds these in another order each time, so equal inputs need not give equal values."""
    rng = np.random.default_rng(0)
    groups, rows = rng.integers(200, size=100_000), 1 + rng.random(100_000)
    means = np.bincount(groups, rows) / np.bincount(groups)

    def loss(roots: Array) -> Array:
        return jnp.mean(jax.ops.segment_sum((roots[groups] ** 2 - rows) ** 2, groups, 200))

    results = [gose.minimize(loss, jnp.zeros(200)) for _ in range(5)]
    error = max(np.max(abs(result.params**2 - means)) for result in results)
    certified = sum(bool(result.success) for result in results)
    return certified == 5 and error <= 1e-3, f"{certified} of 5 certified, error {error:.1e}"


def failed_derivative() -> Finding:
    """A singular Hessian raises its error through a call back to the host."""

    def solution(total: Array) -> Array:
        return gose.minimize(lambda p: (p.sum() - total) ** 2, jnp.zeros(2)).params[0]

    try:
        return False, f"returned {jax.grad(solution)(1.0)}"
    except (ArithmeticError, ValueError, jax.errors.JaxRuntimeError) as error:
        return "singular" in str(error), f"raised {type(error).__name__}"


def progress_bar() -> Finding:
    with contextlib.redirect_stderr(io.StringIO()) as shown:
        gose.minimize(lambda x: (x**2 - 1) ** 2, 0.0, progress=True)
        jax.effects_barrier()
    last = shown.getvalue().split()[-1:]
    return last == ["certified"], f"ended with {last}"


CHECKS: list[Callable[[], Finding]] = [
    dense_solve,
    matrix_free_solve,
    finite_sum,
    stream,
    wrapper,
    hard_spectra,
    standard_errors,
    scattered_sums,
    failed_derivative,
    progress_bar,
]
