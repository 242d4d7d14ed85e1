"""Problems for the finite-sum and stochastic settings. Each starts on an exact saddle."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from gose_jax.core import Tree
from gose_jax.problems.problem import SampledProblem
from gose_jax.problems.suite import network, network_loss, phase_data, phase_loss


def _resample(data: Tree, key: Array, size: int) -> Tree:
    rows = jax.random.randint(key, (size,), 0, len(data[0]))
    return jax.tree.map(lambda x: x[rows], data)


def _of_rows(name: str, loss: Callable[..., Array], x0: Array, data: Tree) -> SampledProblem:
    sample = Partial(_resample, data)
    return SampledProblem(
        name=name, fun=loss, x0=x0, args=(data,), loss=loss, sample=sample, data=data
    )


def phase_retrieval_rows(
    n: int = 100_000, d: int = 64, *, noise: float = 0.1, seed: int = 0
) -> SampledProblem:
    """Phase retrieval from n noisy measurements."""
    return _of_rows("phase retrieval", phase_loss, jnp.zeros(d), phase_data(n, d, noise, seed))


def network_rows() -> SampledProblem:
    """`network`, as a mean over the rows of digits."""
    whole = network()
    return _of_rows(whole.name, network_loss, whole.x0, *whole.args)


def _measure(signal: Array, noise: Array, key: Array, size: int) -> tuple[Array, Array]:
    draws = jax.random.normal(key, (size, signal.size + 1), signal.dtype)
    sensors = draws[:, 1:]
    return sensors, (sensors @ signal) ** 2 + noise * draws[:, 0]


def _expected_phase_loss(z: Array, signal: Array, noise: Array) -> Array:
    zz, ss, zs = z @ z, signal @ signal, z @ signal
    return (3 * zz**2 + 3 * ss**2 - 2 * zz * ss - 4 * zs**2 + noise**2) / 4


def phase_retrieval_stream(d: int = 64, *, noise: float = 0.1, seed: int = 0) -> SampledProblem:
    """Phase retrieval from endless measurements. `fun` is the expected loss, in closed form."""
    signal = np.random.default_rng(seed).normal(size=d)
    args = jnp.asarray(signal / np.linalg.norm(signal)), jnp.asarray(noise, float)
    return SampledProblem(
        name="phase retrieval",
        fun=_expected_phase_loss,
        x0=jnp.zeros(d),
        args=args,
        minimum=noise**2 / 4,
        loss=phase_loss,
        sample=Partial(_measure, *args),
    )
