"""The problems that are timed besides those of `gose.problems`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_breast_cancer

from gose_jax.problems import Problem, SampledProblem, octopus, saddle_suite


def _charges(x: Array) -> Array:
    points = x.reshape(-1, 3)
    n, radii = len(points), jnp.linalg.norm(points, axis=1)
    on_sphere = points / radii[:, None]
    squares = jnp.sum((on_sphere[:, None] - on_sphere) ** 2, axis=-1) + jnp.eye(n)
    return jnp.sum(jnp.triu(1 / jnp.sqrt(squares), 1)) / n + jnp.sum((radii - 1) ** 2)


def charges(n: int = 40) -> Problem:
    """Charges that repel on a sphere, from uneven places on its equator."""
    angles = 2 * np.pi * (np.arange(n) + np.random.default_rng(0).uniform(-0.3, 0.3, n)) / n
    x0 = np.stack([np.cos(angles), np.sin(angles), np.zeros(n)], axis=1)
    return Problem(name="charges", fun=_charges, x0=jnp.asarray(x0.ravel()))


def _autoencoder(x: Array, rows: Array) -> Array:
    encoder, decoder = x.reshape(2, rows.shape[1], -1)
    return jnp.mean(jnp.sum((rows @ encoder @ decoder.T - rows) ** 2, axis=1)) / 2


def autoencoder(rank: int = 4) -> Problem:
    """A linear autoencoder of scikit-learn's breast-cancer data, standardised."""
    rows = load_breast_cancer().data
    args = (jnp.asarray((rows - rows.mean(axis=0)) / rows.std(axis=0)),)
    return Problem(name="autoencoder", fun=_autoencoder, x0=jnp.zeros(60 * rank), args=args)


def suite_problems() -> list[Problem]:
    return [*saddle_suite(), charges(), autoencoder()]


def _mixture(x: Array, points: Array) -> Array:
    logits, log_widths, *centres = x.reshape(4, -1)
    squares = jnp.sum((points[:, None] - jnp.stack(centres, axis=1)) ** 2, axis=-1)
    terms = jax.nn.log_softmax(logits) - 2 * log_widths - squares * jnp.exp(-2 * log_widths) / 2
    return -jnp.mean(jax.nn.logsumexp(terms, axis=1))


def mixture(n: int = 300) -> Problem:
    """Three round Gaussians in the plane, which all start as the same one."""
    centres = np.resize([[-2.0, 0], [2, 1], [0, -3]], (n, 2))
    points = jnp.asarray(centres + 0.7 * np.random.default_rng(0).normal(size=(n, 2)))
    return Problem(name="Gaussian mixture", fun=_mixture, x0=jnp.zeros(12), args=(points,))


def _principal_component(z: Array, batch: tuple[Array]) -> Array:
    return (z @ z) ** 2 / 4 - jnp.mean((batch[0] @ z) ** 2) / 2


def principal_component(n: int, d: int) -> SampledProblem:
    """The leading one, of rows whose variances fall as 1, ½, ⅓, ..."""
    rows = np.random.default_rng(0).normal(size=(n, d)) / np.sqrt(np.arange(1, d + 1))
    loss, data = _principal_component, (jnp.asarray(rows),)

    def sample(key: Array, size: int) -> tuple[Array]:
        return (jax.random.choice(key, data[0], (size,)),)

    return SampledProblem(
        name="PCA", fun=loss, x0=jnp.zeros(d), args=(data,), loss=loss, sample=sample, data=data
    )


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
