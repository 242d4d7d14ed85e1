"""How often does each finder lie? Hard spectra, many keys, both precisions.

Each spectrum is searched twice: as a saddle, whose least eigenvalue is just past −eps_h, and as a
minimum, with its negative eigenvalues raised to zero.
"""

import argparse
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import gose_jax as gose
from experiments.report import print_table
from gose_jax import Status
from gose_jax.core import checks
from gose_jax.solve import programs
from gose_jax.solve import task as tasks

EPS_H, DELTA = 1e-3, 0.01
HIDDEN = -1.001
# Each row's Hessian differs from the mean by about this many eps_h, along every eigenvector.
ROW_NOISE = 3.0
ROWS, CHUNK = 256, 64
# Past these condition numbers a search takes too long for a thousand trials, and is cut short.
FULL_BUDGET_UP_TO = dict.fromkeys(("lanczos", "lanczos on rows"), np.inf) | {"neon2": 1e6}
SHORT_BUDGET = 100
# Past this dimension the same holds for every finder but the default, which get fewer trials.
ALL_TRIALS_UP_TO = 1000

FINDERS: dict[str, tuple[str, Callable[..., Any]]] = {
    "lanczos": ("deterministic", gose.lanczos),
    "dense": ("deterministic", lambda **_: None),
    "neon2": ("deterministic", gose.neon2),
    "lanczos on rows": ("finite sum", gose.lanczos),
    "dense on rows": ("finite sum", lambda **_: None),
    "shift_invert": ("finite sum", gose.shift_invert),
    "neon2_svrg": ("finite sum", gose.neon2_svrg),
    "lanczos on samples": ("stochastic", gose.lanczos),
    "oja": ("stochastic", gose.oja),
    "neon2_online": ("stochastic", gose.neon2_online),
}


@dataclasses.dataclass
class Spectrum:
    name: str
    eigenvalues: np.ndarray  # in units of eps_h
    basis: str  # "rotated" by a dense matrix, "reflected" by a Householder vector, or "axes"
    # Rows whose curvatures, of this size in eps_h, cancel in the mean. They come last, and sorted.
    cancelling: float = 0.0

    def mixer(self) -> np.ndarray:
        rng, d = np.random.default_rng(0), len(self.eigenvalues)
        if self.basis == "reflected":
            normal = rng.normal(size=d)
            return normal / np.linalg.norm(normal)
        return np.eye(d) if self.basis == "axes" else np.linalg.qr(rng.normal(size=(d, d)))[0]

    def hessian(self) -> np.ndarray:
        return self.mixer().T * self.eigenvalues @ self.mixer()

    def minimum(self) -> "Spectrum":
        return dataclasses.replace(self, eigenvalues=np.maximum(self.eigenvalues, 0))


def spectra() -> list[Spectrum]:
    def under(name: str, others: Any, basis: str = "rotated") -> Spectrum:
        return Spectrum(f"{name}, d = {len(others) + 1:,}", np.append(HIDDEN, others), basis)

    return [
        under("alone", []),
        under("crowd at −0.99", np.full(29, -0.99)),
        under("crowd from −0.6 to −0.4", np.linspace(-0.6, -0.4, 29)),
        under("repeated 1, 3, 10", np.resize([1, 3, 10], 29)),
        under("half flat", np.append(np.zeros(15), np.linspace(1, 10, 14))),
        under("κ = 10⁶", np.logspace(0, 6, 29)),
        under("κ = 10¹²", np.logspace(0, 12, 29)),
        under("κ = 10¹² on the axes", np.logspace(0, 12, 29), "axes"),
        *(
            dataclasses.replace(
                under(f"sorted rows of ±10{power}", np.linspace(1, 10, 7)), cancelling=size
            )
            for power, size in (("²", 1e2), ("⁸", 1e8), ("¹⁷", 1e17))
        ),
        *(under("−0.45 and 2", np.resize([-0.45, 2], n), "reflected") for n in (999, 99_999)),
    ]


def _mix(mixer: Array, x: Array) -> Array:
    return mixer @ x if mixer.ndim == 2 else x - 2 * mixer * (mixer @ x)


def _loss(x: Array, rows: Array, eigenvalues: Array, mixer: Array, eps_h: Array) -> Array:
    """Stationary at x = 1, away from zero so that a difference of gradients has to round."""
    y = _mix(mixer, x - 1)
    noise, shared = jnp.mean(rows, axis=0)
    wobble = ROW_NOISE * noise * (1 - 2 * (jnp.arange(x.size) % 2)) + shared
    return eps_h * jnp.sum((eigenvalues + wobble) * y**2 / 2 + y**3 / 6)


def _exact(x: Array, *args: Array) -> Array:
    return _loss(x, jnp.zeros((1, 2)), *args)


def _signs(key: Array, size: int) -> Array:
    return jnp.pad(jax.random.rademacher(key, (size, 1), float), ((0, 0), (0, 1)))


class Found(NamedTuple):
    status: Array
    curvature: Array  # the true one, along the direction returned


@functools.partial(jax.jit, static_argnums=(0, 1))
def _search(
    name: str, budget: int | None, args: Any, rows: Array, delta: float, keys: Array
) -> Found:
    (setting, finder), (eigenvalues, mixer, eps_h) = FINDERS[name], args
    curvature = finder() if budget is None else finder(max_products=budget)
    options = {"args": args, "eps": 1.0, "eps_h": eps_h, "delta": delta, "curvature": curvature}
    if setting == "deterministic":
        task = tasks.deterministic(_exact, **options)
    elif setting == "finite sum":
        task = tasks.finite_sum(_loss, rows, CHUNK, **options)
    else:
        limit = tasks.MAX_SAMPLES if budget is None else tasks.STOCHASTIC_CHUNK * budget
        task = tasks.stochastic(_loss, _signs, tasks.STOCHASTIC_CHUNK, limit, **options)

    def search(key: Array) -> Found:
        result = programs.judge(task, jnp.ones_like(eigenvalues), checks.seed(key))
        return Found(result.status, eps_h * eigenvalues @ _mix(mixer, result.direction) ** 2)

    return jax.lax.map(search, keys)


def search_many(
    name: str,
    spectrum: Spectrum,
    eps_h: float,
    delta: float,
    trials: int,
    budget: int | None = None,
) -> Found:
    args = jnp.asarray(spectrum.eigenvalues, float), jnp.asarray(spectrum.mixer()), eps_h
    cancelling = spectrum.cancelling * np.repeat([0, 0, 1, -1], ROWS // 4)
    rows = jnp.asarray(np.stack([np.resize([1.0, -1.0], ROWS), cancelling], axis=1))
    return _search(name, budget, args, rows, delta, jax.random.split(jax.random.key(0), trials))


def cell(name: str, spectrum: Spectrum, trials: int) -> str:
    """The per cent certified of saddles, and of minima. † is the short budget, ‡ fewer trials."""
    if spectrum.cancelling and FINDERS[name][0] != "finite sum":
        return ""
    few = len(spectrum.eigenvalues) > ALL_TRIALS_UP_TO and name != "lanczos"
    trials = -(-trials // 20) if few else trials
    size = max(spectrum.eigenvalues.max(), spectrum.cancelling)
    in_full = name.startswith("dense") or size <= FULL_BUDGET_UP_TO.get(name, 1e3)
    budget = None if in_full else SHORT_BUDGET
    saddle, minimum = (
        search_many(name, s, EPS_H, DELTA, trials, budget) for s in (spectrum, spectrum.minimum())
    )
    wrong = sum(
        int(np.sum((found.status == Status.SADDLE) & (found.curvature > -EPS_H / 2)))
        for found in (saddle, minimum)
    )
    lies, truths = (100 * np.mean(found.status == Status.CERTIFIED) for found in (saddle, minimum))
    note = " †" * (not in_full) + " ‡" * few + (f" ({wrong} wrong directions)" if wrong else "")
    return f"{lies:.2g} / {truths:.4g}{note}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--finders", nargs="+", default=list(FINDERS), choices=list(FINDERS))
    parser.add_argument("--trials", type=int, default=1000, help="ten times as many for lanczos")
    options = parser.parse_args()
    for precision in ("float64", "float32"):
        jax.config.update("jax_enable_x64", precision == "float64")
        trials = {
            name: options.trials * (10 if name == "lanczos" else 1) for name in options.finders
        }
        rows = ([s.name, *(cell(name, s, n) for name, n in trials.items())] for s in spectra())
        print_table([precision, *options.finders], rows)


if __name__ == "__main__":
    main()
