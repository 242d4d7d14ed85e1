"""The saddle suite: from `x0`, a gradient method ends on a saddle of each of these."""

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from gose_jax.problems.problem import Problem

_HIDDEN, _PIXELS, _CLASSES = 16, 64, 10


def digits() -> tuple[np.ndarray, np.ndarray]:
    """scikit-learn's 1,797 handwritten digits (Alpaydin and Kaynak), pixels scaled to [0, 1]."""
    try:
        from sklearn.datasets import load_digits
    except ImportError as error:
        raise ImportError("The problems on digits need `pip install scikit-learn`.") from error
    images, labels = load_digits(return_X_y=True)
    return images / 16, labels


def _factorisation(x: Array, covariance: Array) -> Array:
    factor = x.reshape(len(covariance), -1)
    return jnp.sum((factor @ factor.T - covariance) ** 2) / 4


def factorisation(rank: int = 10) -> Problem:
    """¼‖UUᵀ − C‖² for the covariance C of digits. The minimum follows from C's eigenvalues."""
    covariance = np.cov(digits()[0].T)
    left_out = np.linalg.eigvalsh(covariance)[:-rank]
    return Problem(
        name="factorisation",
        fun=_factorisation,
        x0=jnp.zeros(_PIXELS * rank),
        args=(jnp.asarray(covariance),),
        minimum=float(np.sum(left_out**2) / 4),
    )


def _completion(x: Array, matrix: Array, mask: Array) -> Array:
    left, right = x.reshape(2, len(matrix), -1)
    misfit = jnp.sum((mask * (left @ right.T - matrix)) ** 2)
    return misfit / (2 * len(matrix)) + 1e-3 * jnp.sum(x**2)


def completion(n: int = 300, rank: int = 5, *, seed: int = 0) -> Problem:
    """Regularised completion of an n × n product of Gaussian factors, 20 % of it seen."""
    rng = np.random.default_rng(seed)
    left, right = rng.normal(size=(2, n, rank))
    args = jnp.asarray(left @ right.T), jnp.asarray(rng.random((n, n)) < 0.2, float)
    return Problem(name="completion", fun=_completion, x0=jnp.zeros(2 * n * rank), args=args)


def phase_loss(z: Array, batch: tuple[Array, Array]) -> Array:
    sensors, intensities = batch
    return jnp.mean(((sensors @ z) ** 2 - intensities) ** 2) / 4


def phase_data(n: int, d: int, noise: float, seed: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(seed)
    signal, sensors = rng.normal(size=d) / np.sqrt(d), rng.normal(size=(n, d))
    return jnp.asarray(sensors), jnp.asarray((sensors @ signal) ** 2 + noise * rng.normal(size=n))


def phase_retrieval(n: int = 2048, d: int = 256, *, seed: int = 0) -> Problem:
    """¼ mean((aᵢᵀz)² − yᵢ)² for Gaussian aᵢ and a signal of norm about 1, without noise."""
    args = (phase_data(n, d, 0.0, seed),)
    return Problem(name="phase retrieval", fun=phase_loss, x0=jnp.zeros(d), args=args, minimum=0.0)


def network_loss(z: Array, batch: tuple[Array, Array]) -> Array:
    images, labels = batch
    first = z[: _PIXELS * _HIDDEN].reshape(_PIXELS, _HIDDEN)
    second = z[_PIXELS * _HIDDEN :].reshape(_HIDDEN, _CLASSES)
    logits = jnp.tanh(images @ first) @ second
    misfit = jnp.mean(optax.softmax_cross_entropy_with_integer_labels(logits, labels))
    return misfit + 0.005 * jnp.sum(z**2)


def network() -> Problem:
    """A 64-16-10 tanh network without biases: cross-entropy on digits, plus 0.005‖z‖²."""
    images, labels = digits()
    args = ((jnp.asarray(images), jnp.asarray(labels)),)
    x0 = jnp.zeros((_PIXELS + _CLASSES) * _HIDDEN)
    return Problem(name="network", fun=network_loss, x0=x0, args=args)


def _double_wells(z: Array, depths: Array) -> Array:
    return jnp.sum(depths * (z**2 - 1) ** 2) / 4


def double_wells(d: int = 100_000) -> Problem:
    """¼ Σ sᵢ(zᵢ² − 1)² with s from 1 to 100. Every 1000th coordinate starts on its ridge."""
    x0 = jnp.asarray(np.where(np.arange(d) % 1000 == 0, 0.0, 1.5))
    args = (jnp.linspace(1, 100, d),)
    return Problem(name="double wells", fun=_double_wells, x0=x0, args=args, minimum=0.0)


def saddle_suite() -> list[Problem]:
    """All five, at their default sizes."""
    return [factorisation(), completion(), phase_retrieval(), network(), double_wells()]
