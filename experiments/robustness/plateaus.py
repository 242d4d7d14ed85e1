"""Problems whose starts lie on plateaus, or on saddles of higher order."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from experiments.robustness.families import NATS, SHARE, Case, Rng, mixture_loss, polished, single

# Each has a height, and two parameters that follow the units of t.
_CURVES: list[Callable[..., Array]] = [
    lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2])),
    lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2],
    lambda p, t: p[0] * (1 - jnp.exp(-p[1] * t)) ** 2 + p[2],
    lambda p, t: p[0] * jnp.exp(-p[2] * jnp.exp(-p[1] * t)),
    lambda p, t: p[0] * jnp.tanh(p[1] * t) + p[2],
    lambda p, t: p[0] * t * jnp.exp(-p[1] * t) + p[2],
    lambda p, t: p[0] * jnp.exp(-((p[1] * (t - p[2])) ** 2)),
]


def _curve(p: Array, kind: Array, t: Array, y: Array) -> Array:
    return jnp.sum((jax.lax.switch(kind, _CURVES, p, t) - y) ** 2)


def _curve_from(rng: Rng, start: float) -> Case:
    kind, span, height = int(rng.integers(len(_CURVES))), *10 ** rng.uniform([0, -2], [4, 4])
    t, rate = single(span * np.linspace(0.05, 1, 40)), rng.uniform(2, 5) / span
    middle, base = span * rng.uniform(0.4, 0.6), height * rng.uniform(0.1, 0.5)
    truths = {
        0: (height, 3 * rate, middle),
        3: (height, rate, 5),
        5: (3 * height * rate, rate, base),
    }
    truth = np.array((truths | {6: (height, 2 * rate, middle)}).get(kind, (height, rate, base)))
    with jax.enable_x64(True):
        y = single(_CURVES[kind](truth, t) + 0.02 * height * rng.normal(size=t.size))
    case = Case(_curve, np.full(3, start), (np.array(kind), t, y), np.nan, np.nan)
    best = polished(case, truth)
    return case._replace(best=best, slack=SHARE * best, has_other_minima=True, strict=True)


def curve_from_ones(rng: Rng, d: int, bounded: bool) -> Case:
    """A sigmoid, a decay, a growth curve or a peak in raw units, from SciPy's default start."""
    return _curve_from(rng, 1.0)


def curve_from_zeros(rng: Rng, d: int, bounded: bool) -> Case:
    return _curve_from(rng, 0.0)


def distant_mixture(rng: Rng, d: int, bounded: bool) -> Case:
    """Gaussians that start with widths of 1 and means near 0, whatever the data's scale."""
    k, unit = (d + 1) // 3, 10 ** rng.uniform(-1, 3)
    means = unit * (5 * np.arange(k) + rng.uniform(-1, 1, k) + rng.choice([-2, 10]))
    widths, weights = unit * rng.uniform(0.5, 1, k), rng.dirichlet(np.full(k, 8))
    cluster = rng.choice(k, 300, p=weights)
    x = single(rng.normal(means[cluster], widths[cluster]))
    truth = np.r_[means, np.log(widths), np.log(weights[:-1] / weights[-1])]
    start = np.r_[rng.normal(size=k), np.zeros(d - k)]
    case = Case(mixture_loss, start, (x,), np.nan, NATS, has_other_minima=True, strict=True)
    return case._replace(best=polished(case, truth))


def _deep_linear(p: Array, x: Array, y: Array) -> Array:
    for layer in p.reshape(4, x.shape[1], -1):
        x = x @ layer
    return jnp.mean((x - y) ** 2)


def deep_linear(rng: Rng, d: int, bounded: bool) -> Case:
    """Four square layers from zeros. Their product can be any matrix, so the truth is linear."""
    width, unit = round((d / 4) ** 0.5), 10.0 ** rng.integers(-2, 3)
    x = single(rng.normal(size=(10 * width, width)))
    y = single(unit * (x @ rng.normal(size=(width, width)) + 0.3 * rng.normal(size=x.shape)))
    best = np.mean((x @ np.linalg.lstsq(x, y)[0] - y) ** 2)
    return Case(_deep_linear, np.zeros(d), (x, y), best, SHARE * best)


def _tensor(p: Array, tensor: Array) -> Array:
    return jnp.sum((jnp.einsum("ir,jr,kr->ijk", *p.reshape(3, len(tensor), -1)) - tensor) ** 2)


def tensor(rng: Rng, d: int, bounded: bool) -> Case:
    """A noisy tensor of rank 2 or 3, from factors of zeros."""
    truth = 10.0 ** rng.integers(-2, 3) * rng.normal(
        size=(3, d // 9 if d > 50 else d // 6, 2 + (d > 50))
    )
    clean = np.einsum("ir,jr,kr->ijk", *truth)
    data = single(clean + 0.05 * clean.std() * rng.normal(size=clean.shape))
    case = Case(_tensor, np.zeros(d), (data,), np.nan, np.nan)
    best = polished(case, truth.ravel())
    return case._replace(best=best, slack=SHARE * best)


def _deep_tanh(p: Array, x: Array, y: Array) -> Array:
    first, second, last = jnp.split(p.reshape(-1, x.shape[1]), [x.shape[1], 2 * x.shape[1]])
    return jnp.mean((jnp.tanh(jnp.tanh(x @ first) @ second) @ last[0] - y) ** 2) + 1e-5 * jnp.mean(
        p**4
    )


def deep_tanh(rng: Rng, d: int, bounded: bool) -> Case:
    """Two hidden layers from zeros. It counts as trained if it does as well as its teacher.

    Its penalty keeps the minimum finite and, being quartic, leaves the Hessian at zeros as it is.
    """
    width = int((d / 2) ** 0.5)
    x, teacher = single(rng.normal(size=(200, width))), rng.normal(size=d) / width**0.5
    with jax.enable_x64(True):
        first, second, last = np.split(teacher.reshape(-1, width), [width, 2 * width])
        clean = np.tanh(np.tanh(x @ first) @ second) @ last[0]
    y = single(clean + 0.3 * clean.std() * rng.normal(size=len(x)))
    best = np.mean((clean - y) ** 2) + 1e-5 * np.mean(teacher**4)
    return Case(_deep_tanh, np.zeros(d), (x, y), best, 0.2 * best)


# Each family's sizes without bounds, and with them.
PLATEAUS = {
    curve_from_ones: ((3,), ()),
    curve_from_zeros: ((3,), ()),
    distant_mixture: ((5, 8), ()),
    deep_linear: ((36, 256), ()),
    tensor: ((30, 180), ()),
    deep_tanh: ((21, 78), ()),
}
