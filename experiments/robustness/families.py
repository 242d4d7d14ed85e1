"""The problems. Seeds of one family and size differ only in `args`, so they share a program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
from jax import Array

Rng = np.random.Generator
# A fit counts as solved within this share of its least value, or, if that is about zero, of the
# data's own size. A likelihood has no natural zero, so its slack is in nats for each row.
SHARE, _EXACT, NATS = 1e-3, 1e-11, 1e-4


class Case(NamedTuple):
    loss: Callable[..., Array]
    start: np.ndarray
    args: tuple[Any, ...]
    best: float  # from NumPy, SciPy or a closed form, in float64
    slack: float
    lower: Any = None
    has_other_minima: bool = False  # a point above `best` is then judged by SciPy, from that point
    strict: bool = False  # and it must be no plateau: see `is_strict_minimum`


def single(data: Any) -> np.ndarray:
    """Data that both precisions hold exactly."""
    return np.asarray(data, np.float32).astype(float)


def _unit(rng: Rng) -> float:
    return 10.0 ** rng.integers(-6, 7)


def _slack(best: float, size: float) -> float:
    return SHARE * best + _EXACT * size


def _features(rng: Rng, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """An intercept and correlated columns in raw units; and a signal of size 1 that they span."""
    z, rho = rng.normal(size=(n, d - 1)), rng.choice([0, 0.5, 0.9, 0.99])
    for j in range(1, d - 1):
        z[:, j] = rho * z[:, j - 1] + (1 - rho**2) ** 0.5 * z[:, j]
    units = 10 ** (rng.choice([0, 2, 6]) * rng.uniform(-1, 1, d - 1))
    signal = z @ rng.normal(size=d - 1)
    raw = (z + rng.choice([0, 3, 10, 100])) * units
    return single(np.c_[np.ones(n), raw]), signal / signal.std()


def _squares(w: Array, x: Array, y: Array) -> Array:
    return jnp.mean((x @ w - y) ** 2)


def least_squares(x: np.ndarray, y: np.ndarray, bounded: bool = False) -> Case:
    even, size = x / np.linalg.norm(x, axis=0), np.linalg.norm(y)
    if bounded:
        fit = size * scipy.optimize.nnls(even, y / size, maxiter=100 * x.shape[1])[0]
    else:
        fit = np.linalg.lstsq(even, y, rcond=1e-13)[0]
    best = np.mean((even @ fit - y) ** 2)
    slack = _slack(best, np.mean(y**2))
    return Case(_squares, np.zeros(x.shape[1]), (x, y), best, slack, 0.0 if bounded else None)


def regression(rng: Rng, d: int, bounded: bool) -> Case:
    x, signal = _features(rng, 3 * d + 50, d)
    y = signal + rng.choice([1e-3, 0.1, 1]) * rng.normal(size=len(x)) + rng.choice([0, 5])
    return least_squares(x, single(_unit(rng) * y), bounded)


def collinear(rng: Rng, d: int, bounded: bool) -> Case:
    """Singular values that fall over up to four decades, or a column that is given twice."""
    n, turn = 3 * d + 50, np.linalg.qr(rng.normal(size=(d, d)))[0]
    x = rng.normal(size=(n, d)) * np.geomspace(1, 10.0 ** -rng.integers(1, 5), d) @ turn
    x[:, -1] = x[:, rng.choice([0, -1])]
    y = x @ rng.normal(size=d) + rng.choice([1e-4, 1e-2]) * rng.normal(size=n)
    return least_squares(single(_unit(rng) * x), single(_unit(rng) * y), bounded)


def _glm(w: Array, x: Array, y: Array, counts: Array) -> Array:
    eta = x @ w
    cumulant = jnp.where(counts, jnp.exp(jnp.where(counts, eta, 0)), jax.nn.softplus(eta))
    return jnp.mean(cumulant - y * eta)


def glm(rng: Rng, d: int, bounded: bool) -> Case:
    """Poisson or logistic regression. The truth is iteratively reweighted least squares."""
    (x, signal), counts = _features(rng, 10 * d + 100, d), np.array(rng.random() < 0.5)
    mean = np.exp if counts else scipy.special.expit
    y = 1.0 * (rng.poisson(mean(signal / 2)) if counts else rng.random(len(x)) < mean(signal))
    even, w = x / np.linalg.norm(x, axis=0), np.zeros(d)
    lower = np.append(-np.inf, np.zeros(d - 1)) if bounded else None
    for _ in range(25):
        mu = mean(even @ w)
        root = np.sqrt(mu if counts else mu * (1 - mu))
        system = root[:, None] * even, root * (even @ w) + (y - mu) / root
        limits = (-np.inf if lower is None else lower), np.inf
        w = scipy.optimize.lsq_linear(*system, limits, method="bvls", tol=1e-14).x
    eta = even @ w
    best = np.mean((np.exp(eta) if counts else np.logaddexp(0, eta)) - y * eta)
    return Case(_glm, np.zeros(d), (x, y, counts), best, NATS, lower)


def _low_rank(p: Array, matrix: Array) -> Array:
    factors = p.reshape(sum(matrix.shape), -1)
    return jnp.mean((factors[: len(matrix)] @ factors[len(matrix) :].T - matrix) ** 2)


def factorisation(rng: Rng, d: int, bounded: bool) -> Case:
    """From zero or near it. With bounds it has rank 1, whose best factors are positive."""
    rank = 1 if bounded else 2 if d < 50 else 5
    rows, true_rank = 2 * d // rank // 3, rng.integers(1, rank + 2)
    left, right = np.split(rng.normal(size=(d // rank, true_rank)), [rows])
    matrix = left @ right.T + rng.choice([0, 1e-3, 0.1]) * rng.normal(size=(rows, len(right)))
    matrix = single(_unit(rng) * (np.abs(matrix) if bounded else matrix))
    best = np.sum(np.linalg.svd(matrix, compute_uv=False)[rank:] ** 2) / matrix.size
    start, slack = rng.choice([0, 0.1]) * rng.normal(size=d), _slack(best, np.mean(matrix**2))
    return Case(_low_rank, start, (matrix,), best, slack, 0.0 if bounded else None)


def nonnegative(rng: Rng, d: int, bounded: bool) -> Case:
    """Rank 3, from factors that are all alike. One that dies out rests just off its bound."""
    rows, unit = 2 * d // 9, _unit(rng)
    left, right = np.split(rng.random((d // 3, 3)) ** 2, [rows])
    matrix = single(unit * (left @ right.T + 0.01 * rng.random((rows, len(right)))))
    best = np.sum(np.linalg.svd(matrix, compute_uv=False)[3:] ** 2) / matrix.size
    start, slack = np.full(d, rng.choice([0, unit**0.5])), _slack(best, np.mean(matrix**2))
    return Case(_low_rank, start, (matrix,), best, slack, 0.0, has_other_minima=True)


def _factor_model(p: Array, covariance: Array) -> Array:
    n = len(covariance)
    loadings = p[n:].reshape(n, -1)
    model = loadings @ loadings.T + jnp.diag(jnp.exp(p[:n]))
    return (jnp.linalg.slogdet(model)[1] + jnp.trace(jnp.linalg.solve(model, covariance))) / 2


def factor_analysis(rng: Rng, d: int, bounded: bool) -> Case:
    """Two factors, from no loadings: a saddle whose diagonal is rounding, and the rest is not."""
    n = d // 3
    units, loadings = 10 ** (rng.choice([0, 1, 3]) * rng.uniform(-1, 1, n)), rng.normal(size=(n, 2))
    x = units * (rng.normal(size=(500, 2)) @ loadings.T + rng.normal(size=(500, n)))
    covariance = single(np.cov(x.T))
    start = np.r_[rng.choice([0, 1]) * np.log(np.diag(covariance)), np.zeros(2 * n)]
    truth = np.r_[2 * np.log(units), (units[:, None] * loadings).ravel()]
    case = Case(_factor_model, start, (covariance,), np.nan, NATS)
    return case._replace(best=polished(case, truth))


def mixture_loss(p: Array, x: Array) -> Array:
    k = (p.size + 1) // 3
    means, log_widths, logits = p[:k], p[k : 2 * k], jnp.append(p[2 * k :], 0)
    terms = jax.nn.log_softmax(logits) - log_widths
    terms -= ((x[:, None] - means) * jnp.exp(-log_widths)) ** 2 / 2
    return -jnp.mean(jax.nn.logsumexp(terms, axis=1))


def mixture(rng: Rng, d: int, bounded: bool) -> Case:
    """Gaussians on a line, which all start as the same one: a saddle with flat weights."""
    k, unit = (d + 1) // 3, _unit(rng)
    means = unit * (5 * np.arange(k) + rng.uniform(-1, 1, k) + rng.choice([-2, 100]))
    widths, weights = unit * rng.uniform(0.5, 1, k), rng.dirichlet(np.full(k, 8))
    cluster = rng.choice(k, 500, p=weights)
    x = single(rng.normal(means[cluster], widths[cluster]))
    truth = np.r_[means, np.log(widths), np.log(weights[:-1] / weights[-1])]
    start = np.r_[np.full(k, x[0]), np.full(k, np.log(5 * unit)), np.zeros(k - 1)]
    lower = np.repeat([-np.inf, np.log(unit / 10), -np.inf], [k, k, k - 1]) if bounded else None
    case = Case(mixture_loss, start, (x,), np.nan, NATS, lower, has_other_minima=k > 2)
    return case._replace(best=polished(case, truth))


def _chain(p: Array, y: Array) -> Array:
    moves = jax.nn.log_softmax(p[3:].reshape(2, 2), axis=1)
    fits = -p[2] - ((y[:, None] - p[:2]) * jnp.exp(-p[2])) ** 2 / 2

    def forward(before: Array, fit: Array) -> tuple[Array, None]:
        return jax.nn.logsumexp(before[:, None] + moves, axis=0) + fit, None

    return -jax.nn.logsumexp(jax.lax.scan(forward, fits[0], fits[1:])[0]) / len(y)


def hidden_markov(rng: Rng, d: int, bounded: bool) -> Case:
    """Two states that start as the same one, so that the moves between them have no curvature."""
    unit, level = 10.0 ** rng.integers(-3, 4), rng.choice([0, 10])
    states = np.cumsum(rng.random(120) < 0.1) % 2
    y = single(unit * (level + 3 * states + rng.normal(size=120)))
    truth = np.r_[unit * level, unit * (level + 3), np.log(unit), 2, 0, 0, 2]
    case = Case(_chain, np.r_[y[0], y[0], np.log(3 * unit), np.zeros(4)], (y,), np.nan, NATS)
    return case._replace(best=polished(case, truth))


def _peak(p: Array, t: Array, y: Array) -> Array:
    return jnp.sum((p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y) ** 2)


def peak(rng: Rng, d: int, bounded: bool) -> Case:
    """A spectral line, whose place may be thousands of times its width."""
    height, width = _unit(rng), _unit(rng)
    centre = width * rng.choice([0, 30, 3000])
    t = single(centre + width * np.linspace(-6, 6, 80))
    y = np.exp(-(((t - centre) / width) ** 2) / 2) + 0.2 + 0.03 * rng.normal(size=80)
    truth = np.array([height, centre, width, 0.2 * height])
    start = truth * rng.uniform(0.6, 2, d)
    start[1] = centre + rng.uniform(-0.7, 0.7) * width
    lower = np.array([0, -np.inf, width / 10, 0]) if bounded else None
    case = Case(_peak, start, (t, single(height * y)), np.nan, np.nan, lower)
    best = polished(case, truth)
    return case._replace(best=best, slack=SHARE * best)


def _roughness(x: Array, y: Array, weight: Array) -> Array:
    return jnp.sum((x - y) ** 2) + weight * jnp.sum(jnp.diff(x, 2) ** 2)


def smoother(rng: Rng, d: int, bounded: bool) -> Case:
    """The Hodrick-Prescott filter; with bounds, of a signal that is kept above zero."""
    level, weight = 0.5 if bounded else rng.choice([0, 30]), rng.choice([1.0, 100, 1600])
    y = single(_unit(rng) * (level + np.sin(np.linspace(0, 20, d)) + 0.1 * rng.normal(size=d)))
    if bounded:
        system = np.vstack([np.eye(d), weight**0.5 * np.diff(np.eye(d), 2, axis=0)])
        x = scipy.optimize.nnls(system, np.pad(y, (0, d - 2)), maxiter=100 * d)[0]
    else:
        stencils = ([1, 4, 1], [0, -2, -2], [0, 0, 1])
        bands = weight * np.array([np.convolve(np.ones(d - 2), s) for s in stencils[::-1]])
        x = scipy.linalg.solveh_banded(bands + [[0], [0], [1]], y)
    best = np.sum((x - y) ** 2) + weight * np.sum(np.diff(x, 2) ** 2)
    lower = 0.0 if bounded else None
    return Case(_roughness, np.zeros(d), (y, np.array(weight)), best, SHARE * best, lower)


def _network(p: Array, x: Array, y: Array, decay: Array, unit: Array) -> Array:
    weights = p.reshape(x.shape[1] + 2, -1)
    outputs = jnp.tanh(x @ weights[2:] + weights[1]) @ weights[0]
    return jnp.mean((unit * outputs - y) ** 2) + unit**2 * decay * p @ p


def network(rng: Rng, d: int, bounded: bool) -> Case:
    """One tanh layer with weight decay, from zero or at random. No least value is known."""
    x, unit = single(rng.normal(size=(100, 3))), _unit(rng)
    y = single(unit * (np.sin(x @ rng.normal(size=3)) + 0.1 * rng.normal(size=100)))
    args = x, y, np.array(rng.choice([1e-2, 1e-3])), np.array(unit)
    start = rng.choice([0, 0.5]) * rng.normal(size=d)
    return Case(_network, start, args, 0.0, 1e-5 * unit**2, -1.0 if bounded else None, True)


def interpolation(rng: Rng, d: int, bounded: bool) -> Case:
    """The same network, with more weights than data and no decay: it can fit exactly."""
    x, unit = single(rng.normal(size=(d // 3, 3))), _unit(rng)
    y = single(unit * np.sin(x @ rng.normal(size=3)))
    args, slack = (x, y, np.array(0.0), np.array(unit)), 1e-9 * unit**2
    return Case(_network, 0.5 * rng.normal(size=d), args, 0.0, slack, None, True)


_value_and_grad = jax.jit(lambda f, *inputs: jax.value_and_grad(f)(*inputs), static_argnums=0)
_hessian = jax.jit(lambda f, *inputs: jax.hessian(f)(*inputs), static_argnums=0)


def value_at(case: Case, params: np.ndarray) -> float:
    with jax.enable_x64(True):
        return float(_value_and_grad(case.loss, np.float64(params), *case.args)[0])


def polished(case: Case, params: np.ndarray) -> float:
    """The value that SciPy reaches from beside `params`, in float64 and in balanced units."""
    with jax.enable_x64(True):
        params, size = params.astype(float), abs(value_at(case, params)) or 1.0
        diagonal = np.abs(np.diag(_hessian(case.loss, params, *case.args))) / size
        units = np.maximum(diagonal, np.maximum(np.abs(params), 1) ** -2) ** -0.5

        def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = _value_and_grad(case.loss, params + units * z, *case.args)
            return float(value) / size, units * np.asarray(grad) / size

        lower = -np.inf if case.lower is None else (case.lower - params) / units
        beside = np.maximum(1e-4 * np.random.default_rng(0).normal(size=params.size), lower)
        options = {"ftol": 0, "gtol": 1e-10, "maxiter": 3000}
        bounds = scipy.optimize.Bounds(lower, np.inf)
        found = scipy.optimize.minimize(
            scaled, beside, method="L-BFGS-B", jac=True, bounds=bounds, options=options
        )
        return float(found.fun * size)


def is_strict_minimum(case: Case, params: np.ndarray) -> bool:
    """Whether every move of the parameters by their own size, or by 1, clearly raises the loss."""
    with jax.enable_x64(True):
        params = params.astype(float)
        hessian = np.asarray(_hessian(case.loss, params, *case.args))
    diagonal = np.diag(hessian)
    if not np.all(diagonal * np.maximum(params**2, 1) > 1e-3 * case.slack):
        return False
    return bool(np.linalg.eigvalsh(hessian / np.sqrt(np.outer(diagonal, diagonal)))[0] > 1e-8)


# Each family's sizes without bounds, and with them.
FAMILIES: dict[Callable[[Rng, int, bool], Case], tuple[tuple[int, ...], tuple[int, ...]]] = {
    regression: ((2, 12, 60, 600), (12, 60)),
    collinear: ((12, 60, 600), ()),
    glm: ((5, 120), (20,)),
    factorisation: ((30, 750), (90,)),
    nonnegative: ((), (45,)),
    factor_analysis: ((24,), ()),
    mixture: ((5, 8), (5,)),
    hidden_markov: ((7,), ()),
    peak: ((4,), (4,)),
    smoother: ((40, 5000), (300,)),
    network: ((30, 100), (30,)),
    interpolation: ((45, 150), ()),
}
