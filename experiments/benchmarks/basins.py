"""How often a start inside the right basin is thrown away, beside L-BFGS-B and Minuit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import gose_jax as gose
from experiments.report import print_row, print_table

Rng = np.random.Generator
_DATA_SETS = 100


class Fit(NamedTuple):
    loss: Callable[..., jax.Array]
    args: tuple[np.ndarray, ...]
    truth: np.ndarray
    start: np.ndarray
    places: slice  # of the parameters that say which basin a point is in
    reach: float  # of the right basin, in those
    lower: float | None = None

    def is_lost(self, params: Any) -> bool:
        return not np.all(abs(np.asarray(params) - self.truth)[self.places] < self.reach)


def _rate(p: Any, mass: Any) -> jax.Array:
    bump = p[0] * jax.scipy.stats.norm.pdf(mass, p[1], p[2])
    return bump + p[3] * jnp.exp((mass[0] - mass) / p[4])


def _poisson(p: Any, mass: Any, counts: Any) -> jax.Array:
    return jnp.sum(_rate(p, mass) - counts * jnp.log(_rate(p, mass)))


def _lorentzian(p: Any, x: Any) -> jax.Array:
    return p[0] / (1 + ((x - p[1]) / p[2]) ** 2) + p[3]


def _sinusoid(p: Any, t: Any) -> jax.Array:
    return p[0] * jnp.sin(p[1] * t + p[2]) + p[3]


def _lines(p: Any, x: Any) -> jax.Array:
    heights, centres, widths = p.reshape(3, -1)
    return jnp.exp(-(((x[:, None] - centres) / widths) ** 2) / 2) @ heights


def _squares(model: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    return lambda p, x, y, error: jnp.sum(((model(p, x) - y) / error) ** 2) / 2


_SQUARES = {model: _squares(model) for model in (_lorentzian, _sinusoid, _lines)}


def _guess(rng: Rng, truth: np.ndarray, places: slice, miss: float) -> np.ndarray:
    """Sizes are right to a factor of 1.6, and places to within `miss`."""
    start = truth * 1.6 ** rng.uniform(-1, 1, truth.size)
    start[places] = truth[places] + miss * rng.uniform(-1, 1, truth[places].size)
    return start


def _noisy(rng: Rng, model: Any, truth: np.ndarray, x: np.ndarray, error: float) -> tuple[Any, ...]:
    return x, np.asarray(model(truth, x)) + error * rng.normal(size=x.size), np.float64(error)


def counted_peak(rng: Rng) -> Fit:
    centre, width = rng.uniform(100, 1000), rng.uniform(1.5, 3)
    mass, places = centre + np.linspace(-25, 35, 60), slice(1, 2)
    truth = np.array([rng.uniform(120, 400), centre, width, 100, 40])
    counts = rng.poisson(_rate(truth, mass)).astype(float)
    start = _guess(rng, truth, places, width)
    return Fit(_poisson, (mass, counts), truth, start, places, 1.5 * width, lower=0)


def resonance(rng: Rng) -> Fit:
    centre, height = 10 ** rng.uniform(0, 7), 10 ** rng.uniform(-3, 3)
    width, places = centre / 10 ** rng.uniform(1.5, 5), slice(1, 2)
    truth = np.array([height, centre, width, height / 2])
    data = _noisy(rng, _lorentzian, truth, centre + width * np.linspace(-20, 25, 120), height / 5)
    return Fit(
        _SQUARES[_lorentzian], data, truth, _guess(rng, truth, places, 1.5 * width), places, width
    )


def sinusoid(rng: Rng) -> Fit:
    span, height = 10 ** rng.uniform(-2, 3), 10 ** rng.uniform(-2, 2)
    truth, places = np.array([height, rng.uniform(30, 300) / span, 1.0, height]), slice(1, 2)
    data = _noisy(rng, _sinusoid, truth, np.linspace(0, span, 300), height)
    return Fit(
        _SQUARES[_sinusoid], data, truth, _guess(rng, truth, places, 2 / span), places, 2 / span
    )


def spectrum(rng: Rng) -> Fit:
    """Ten lines, so thirty parameters."""
    unit, height = 10 ** rng.uniform(-2, 2, 2)
    centres, places = unit * (400 + 10 * np.arange(10)), slice(10, 20)
    truth = np.r_[height * rng.uniform(1, 4, 10), centres, unit * rng.uniform(0.8, 1.5, 10)]
    data = _noisy(rng, _lines, truth, unit * np.linspace(390, 500, 300), height / 5)
    return Fit(_SQUARES[_lines], data, truth, _guess(rng, truth, places, unit), places, 1.5 * unit)


FAMILIES = (counted_peak, resonance, sinusoid, spectrum)


def ours(fit: Fit) -> Any:
    return gose.minimize(fit.loss, fit.start, args=fit.args, lower=fit.lower).params


_both = jax.jit(lambda loss, *inputs: jax.value_and_grad(loss)(*inputs), static_argnums=0)


def _on_numpy(fit: Fit) -> Callable[[Any], Any]:
    return lambda p: jax.tree.map(np.array, _both(fit.loss, np.asarray(p), *fit.args))


def scipy_lbfgsb(fit: Fit) -> Any:
    import scipy.optimize

    bounds = [(fit.lower, None)] * fit.start.size
    fun = _on_numpy(fit)
    return scipy.optimize.minimize(fun, fit.start, jac=True, method="L-BFGS-B", bounds=bounds).x


def minuit(fit: Fit) -> Any:
    import iminuit

    both = _on_numpy(fit)
    solver = iminuit.Minuit(lambda p: float(both(p)[0]), fit.start, grad=lambda p: both(p)[1])
    solver.errordef, solver.limits = solver.LIKELIHOOD, (fit.lower, None)
    return solver.migrad().values


def lost(family: Callable[[Rng], Fit], method: Callable[[Fit], Any], seeds: range) -> int:
    fits = (family(np.random.default_rng(seed)) for seed in seeds)
    return sum(fit.is_lost(method(fit)) for fit in fits)


def run() -> None:
    print_table([f"lost, of {_DATA_SETS}", "gose", "L-BFGS-B", "Minuit"])
    for family in FAMILIES:
        counts = (lost(family, each, range(_DATA_SETS)) for each in (ours, scipy_lbfgsb, minuit))
        print_row([family.__name__, *counts])
