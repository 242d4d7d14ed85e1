"""The paper to the letter: keyword arguments for `minimize*`, and the only home of its constants.

`L` and `rho` are Lipschitz constants of the gradient and the Hessian, in the sampled settings those
of every single row. `c1` ≥ 1 is how far the escape step overshoots `rho`. Each preset is a plain
dict, so `preset | {"curvature": gose.neon2()}` swaps a part.
"""

import functools
import math
import warnings
from typing import Any

import optax

from gose_jax.core import checks
from gose_jax.curvature.lanczos import lanczos
from gose_jax.curvature.oja import oja
from gose_jax.curvature.shift_invert import shift_invert
from gose_jax.descent.guarded_agd import guarded_agd
from gose_jax.descent.scsg import scsg
from gose_jax.escape import fixed_step
from gose_jax.solve.task import MAX_SAMPLES

__all__ = ["deterministic", "finite_sum", "repeats", "stochastic"]

_ANCHOR_CONSTANT = 96  # the proof of Theorem 5.7 needs B ≥ 96·variance/eps²

# Equal presets must hold the same optimiser, or the second would compile again.
_sgd = functools.lru_cache(maxsize=256)(optax.sgd)


def _common(eps: float, eps_h: float, L: float, rho: float, c1: float) -> dict[str, Any]:
    for name, value in (("eps", eps), ("eps_h", eps_h), ("L", L), ("rho", rho)):
        checks.positive(name, value)
    escape = fixed_step(rho, c1)
    if eps >= (limit := eps_h**2 / (16 * c1 * rho)):
        warnings.warn(
            f"One-step escape is proved only for eps < eps_h**2 / (16 c1 rho) = {limit:.3g}, and "
            f"eps is {eps:.3g}. A saddle may take several searches.",
            stacklevel=3,
        )
    return {"eps": eps, "eps_h": eps_h, "escape": escape}


def deterministic(
    *, eps: float, eps_h: float, L: float, rho: float, c1: float = 1.0
) -> dict[str, Any]:
    """Algorithms 1 and 2: guarded AGD with α = √eps and η = √eps/ρ, Lanczos, and a fixed step.

    Example:
        >>> preset = gose.paper.deterministic(eps=1e-3, eps_h=1.0, L=23.0, rho=36.0)
        >>> bool(gose.minimize(lambda x: (x**2 - 1) ** 2, 0.0, **preset).success)
        True
    """
    options = _common(eps, eps_h, L, rho, c1)
    return options | {"descent": guarded_agd(L, rho, alpha=math.sqrt(eps)), "curvature": lanczos()}


def finite_sum(
    *, eps: float, eps_h: float, L: float, rho: float, n: int, c1: float = 1.0
) -> dict[str, Any]:
    """Algorithms 5 and 6 for n rows: SCSG with b = 1 and η = 1/(L·n^⅔), and shift-and-invert.

    Example:
        >>> preset = gose.paper.finite_sum(eps=1e-3, eps_h=1.0, L=25.0, rho=36.0, n=8)
        >>> loss = lambda x, rows: jnp.mean((x**2 - rows) ** 2)
        >>> bool(gose.minimize_finite_sum(loss, 0.0, jnp.linspace(0.5, 1.5, 8), **preset).success)
        True
    """
    options = _common(eps, eps_h, L, rho, c1)
    checks.whole("n", n)
    descent = scsg(_sgd(1 / (float(L) * int(n) ** (2 / 3))), batch_size=1)
    return options | {"descent": descent, "curvature": shift_invert(L)}


def stochastic(
    *, eps: float, eps_h: float, L: float, rho: float, variance: float, c1: float = 1.0
) -> dict[str, Any]:
    """Algorithms 3 and 4, for a bound `variance` on E‖∇F(x; ξ) − ∇f(x)‖², with Oja's method.

    B = 96·variance/eps², b = ρ⁶·variance·eps⁴/(L³·eps_h⁹) and η = (b/B)^⅔/(6L), with both sizes
    rounded up. Where b ≥ B the epoch is one step of SGD (Remark 5.9). Use float64: for a large B,
    float32 rounds so short a step away, and the run ends `STALLED` or at `max_steps`.

    Example:
        >>> preset = gose.paper.stochastic(eps=1e-3, eps_h=1.0, L=25.0, rho=36.0, variance=1e-6)
        >>> loss = lambda x, noise: jnp.mean((x**2 - 1) ** 2 + 1e-3 * noise * x)
        >>> sample = lambda key, size: jax.random.normal(key, (size,))
        >>> bool(gose.minimize_stochastic(loss, 0.0, sample, **preset).success)
        True
    """
    options = _common(eps, eps_h, L, rho, c1)
    if variance != 0:
        checks.positive("variance", variance)
    if eps > eps_h**1.5:
        warnings.warn("Theorem 5.7 is proved only for eps <= eps_h**1.5.", stacklevel=2)
    anchor = max(math.ceil(_ANCHOR_CONSTANT * variance / eps**2), 1)
    if anchor > 2**28:
        raise ValueError(f"`eps` = {eps} needs {anchor:.3g} samples a step; pass a larger `eps`.")
    batch = min(max(math.ceil(rho**6 * variance * eps**4 / (L**3 * eps_h**9)), 1), anchor)
    step = (batch / anchor) ** (2 / 3) / (6 * float(L))
    descent = scsg(_sgd(step), batch_size=batch, anchor_size=anchor)
    options |= {"descent": descent, "curvature": oja(L)}
    return options | ({"max_samples": 4 * anchor} if 4 * anchor > MAX_SAMPLES else {})


def repeats(delta: float) -> int:
    """The `repeats` that raise the 1/3 of Theorems 5.7 and 6.5 to 1 − `delta` (Remarks 5.8, 6.6).

    Example:
        >>> gose.paper.repeats(0.01)
        12
    """
    checks.positive("delta", delta, below=1)
    return math.ceil(math.log(delta) / math.log(2 / 3))
