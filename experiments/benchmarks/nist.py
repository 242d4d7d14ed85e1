"""NIST's 27 nonlinear regressions, from both starts, with no options on any side."""

import itertools
import pathlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import arctan, cos, exp, pi, sin

import gose_jax as gose
from experiments import peers
from experiments.report import print_row, print_table
from gose_jax.problems import Problem

_RIGHT, _WRONG = 4, 2  # digits
_HEADER_LINES = 60
_PEER_EPS = 1e-6  # optax has no stopping test of its own


def _rational(b: Any, x: Any) -> Any:
    above = (len(b) + 1) // 2
    return jnp.polyval(b[:above][::-1], x) / (1 + x * jnp.polyval(b[above:][::-1], x))


def _enso(b: Any, x: Any) -> Any:
    cycles = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / t) + s * sin(2 * pi * x / t) for t, c, s in cycles)


def _gauss(b: Any, x: Any) -> Any:
    peaks = sum(h * exp(-(((x - c) / w) ** 2)) for h, c, w in (b[2:5], b[5:8]))
    return b[0] * exp(-b[1] * x) + peaks


# By a file's name, or else by that name without its last character.
_MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: sum(b[k] * exp(-b[k + 1] * x) for k in (0, 2, 4)),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, z: b[0] - b[1] * x * exp(-b[2] * z),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}
# Groups of parameters that may swap places, and groups whose signs may flip together.
_SWAPS: dict[str, list[tuple[int, ...]]] = {
    "ENSO": [(3, 4, 5), (6, 7, 8)],
    "Gauss": [(2, 3, 4), (5, 6, 7)],
    "Lanczos": [(0, 1), (2, 3), (4, 5)],
    "MGH17": [(1, 3), (2, 4)],
}
_FLIPS: dict[str, list[tuple[int, ...]]] = {
    "ENSO": [(3, 5), (6, 8)],
    "Eckerle4": [(0, 1)],
    "Gauss": [(4,), (7,)],
}


class Regression(NamedTuple):
    name: str
    family: str
    starts: np.ndarray
    answer: np.ndarray
    columns: np.ndarray  # y first

    @classmethod
    def read(cls, path: pathlib.Path) -> "Regression":
        text = path.read_text()
        table = np.array(re.findall(r"b\d+ = +(\S+) +(\S+) +(\S+) +\S+\s*\n", text), float).T
        columns = np.loadtxt(text.splitlines()[_HEADER_LINES:]).T
        if path.stem == "Nelson":
            columns[0] = np.log(columns[0])
        family = path.stem if path.stem in _MODELS else path.stem[:-1]
        return cls(path.stem, family, table[:2], table[2], columns)

    def _equivalent_answers(self) -> Iterator[np.ndarray]:
        swaps, flips = _SWAPS.get(self.family, []), _FLIPS.get(self.family, [])
        for order in itertools.permutations(swaps):
            for signs in itertools.product((1, -1), repeat=len(flips)):
                answer = self.answer.copy()
                answer[list(itertools.chain(*swaps))] = answer[list(itertools.chain(*order))]
                for sign, group in zip(signs, flips, strict=True):
                    answer[list(group)] *= sign
                yield answer

    def digits(self, params: Any) -> float:
        """Those of the worst parameter, up to the model's symmetries."""
        error = min(np.max(np.abs(params / answer - 1)) for answer in self._equivalent_answers())
        return float(-np.log10(max(np.nan_to_num(error, nan=1), 1e-16)))


def _solvers(regression: Regression) -> dict[str, Callable[..., tuple[Any, Any]]]:
    import scipy.optimize

    @jax.jit
    def residuals(b: Any, factor: Any, units: Any) -> Any:
        y, *inputs = regression.columns
        return factor**0.5 * (_MODELS[regression.family](b * units, *inputs) - y)

    def loss(b: Any, *args: Any) -> Any:
        return jnp.sum(residuals(b, *args) ** 2)

    both, jacobian = jax.jit(jax.value_and_grad(loss)), jax.jit(jax.jacfwd(residuals))
    lbfgs = peers.optax_lbfgs(Problem(name="", fun=loss, x0=jnp.zeros(1)), _PEER_EPS)

    def ours(x0: Any, args: Any) -> tuple[Any, Any]:
        result = gose.minimize(loss, x0, args=args)
        return result.params, result.success

    def bfgs(x0: Any, args: Any) -> tuple[Any, Any]:
        found = scipy.optimize.minimize(both, x0, args, method="BFGS", jac=True)
        return found.x, found.success

    def least_squares(x0: Any, args: Any) -> tuple[Any, Any]:
        found = scipy.optimize.least_squares(residuals, x0, jacobian, method="lm", args=args)
        return found.x, found.success

    return {
        "gose": ours,
        "optax.lbfgs": lambda x0, args: lbfgs(x0, args)[:2],
        "SciPy BFGS": bfgs,
        "SciPy least_squares": least_squares,
    }


def run(folder: pathlib.Path | None) -> None:
    if folder is None:
        print("Skipped: pass --nist with a folder of NIST's .dat files.")
        return
    rng = np.random.default_rng(0)
    scores: dict[str, dict[str, list[tuple[float, bool]]]] = {}
    for regression in map(Regression.read, sorted(folder.glob("*.dat"))):
        solvers, ones = _solvers(regression), np.ones_like(regression.answer)
        for number, start in enumerate(regression.starts, 1):
            variants = {
                "as given": (1.0, ones),
                "loss × 10⁻¹¹": (1e-11, ones),
                "loss × 10⁷": (1e7, ones),
                "random units": (1.0, 10 ** rng.uniform(-3, 3, ones.size)),
            }
            for (variant, args), method in itertools.product(variants.items(), solvers):
                with np.errstate(all="ignore"):
                    params, success = solvers[method](start / args[1], args)
                digits = regression.digits(np.asarray(params) * args[1])
                scores.setdefault(method, {}).setdefault(variant, []).append(
                    (digits, bool(success))
                )
                if method == "gose" and not (success and digits >= _RIGHT):
                    claim = "certified" if success else "not certified"
                    print(
                        f"{regression.name} from {number}, {variant}: {digits:.1f} digits, {claim}"
                    )
        jax.clear_caches()

    def cell(runs: list[tuple[float, bool]]) -> str:
        right = sum(digits >= _RIGHT and success for digits, success in runs)
        return f"{right} / {sum(digits < _WRONG and success for digits, success in runs)}"

    print_table([f"success with {_RIGHT} digits / with under {_WRONG}", *scores["gose"]])
    for method, by_variant in scores.items():
        print_row([method, *map(cell, by_variant.values())])
