"""Guarded non-convex AGD (Carmon, Duchi, Hinder and Sidford, 2017), the GN-AGD of Algorithm 2.

One step is one outer iteration. It runs Nesterov's method on h = f + α‖· − p‖² as if h were
α-strongly convex. If the progress that this would guarantee fails to come, two of the iterates
witness negative curvature, and the step exploits it. No iterate is stored: the witness is found by
replaying the run.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from gose_jax.core import Counts, Tree, checks, cost, lanes, vec, xp
from gose_jax.descent.method import Context, Descent, Method, Step
from gose_jax.objective.base import Point
from gose_jax.objective.exact import Exact

_MAX_INNER_STEPS = 100_000
# Without ρ, the lengths tried along a witness pair, in units of the pair's own distance.
_LENGTHS = tuple(4.0**k for k in range(-1, 6))
_INNER_SHARE = 0.1  # of eps, to which the authors solve each proximal problem
# Without L and ρ: a first condition number that makes a short run, room above the steepest secant,
# the most that L grows in a step, and the fall of the gradient that a step should bring.
_FIRST_CONDITION, _HEADROOM, _MOST_GROWTH, _EXPECTED_FALL = 16, 1.5, 10, 3


class _Proximal(NamedTuple):
    """h(x) = f(x) + α‖x − centre‖², and Nesterov's method on it."""

    f: Exact
    centre: Point
    alpha: Array
    smoothness: Array  # of h: L + 2α

    @property
    def root_condition(self) -> Array:
        return jnp.sqrt(self.smoothness / self.alpha)

    def distance_square(self, x: Tree) -> Array:
        offset = vec.subtract(x, self.centre.params)
        return vec.dot(offset, offset)

    def grad(self, at: Point) -> Tree:
        return vec.add_scaled(at.grad, 2 * self.alpha, vec.subtract(at.params, self.centre.params))

    def gradient_step(self, at: Point) -> Tree:
        return vec.add_scaled(at.params, -1 / self.smoothness, self.grad(at))

    def advance(self, x: Point, y: Tree) -> tuple[Tree, Tree]:
        new_y = self.gradient_step(x)
        momentum = (self.root_condition - 1) / (self.root_condition + 1)
        return vec.add_scaled(new_y, momentum, vec.subtract(new_y, y)), new_y


class _Run(NamedTuple):
    t: Array
    x: Tree
    y: Point
    best: Point
    w: Tree
    w_value: Array
    secant: Array  # the steepest change of ∇f seen: a lower bound on L
    guilty: Array
    going: Array


def _until_guilty(h: _Proximal, tolerance: Array, limit: Array, live: Array) -> _Run:
    """AGD-until-guilty with Certify-progress. It also ends on a secant above `limit`."""
    start, slack = h.centre, h.centre.resolution

    def iterate(run: _Run) -> _Run:
        t, at_x = run.t + 1, h.f.evaluate(run.x)
        x, y = h.advance(at_x, run.y.params)
        at_y = h.f.evaluate(y)
        z = h.gradient_step(at_y)
        z_value, slope = h.f.value(z), vec.norm(h.grad(at_y))

        rose = at_y.value + h.alpha * h.distance_square(y) > start.value + slack
        psi = start.value + slack - z_value - h.alpha / 2 * h.distance_square(z)
        slow = slope**2 > 2 * h.smoothness * psi * jnp.exp(-t / h.root_condition)
        change = vec.norm(vec.subtract(at_y.grad, at_x.grad))
        secant = vec.ratio(change, vec.norm(vec.subtract(y, run.x)))
        secant = jnp.where(at_y.finite, jnp.maximum(run.secant, secant), jnp.inf)
        trusted = at_y.finite & (secant <= limit)
        guilty = trusted & (rose | slow)
        return _Run(
            t=t,
            x=x,
            y=at_y,
            best=vec.select(at_y.finite & (at_y.value <= run.best.value), at_y, run.best),
            w=vec.select(rose, start.params, z),
            w_value=jnp.where(rose, start.value, z_value),
            secant=secant,
            guilty=guilty,
            going=trusted & ~guilty & (slope > tolerance) & (t < _MAX_INNER_STEPS),
        )

    x, zero = start.params, jnp.zeros_like(start.value)
    first = _Run(jnp.int32(0), x, start, start, x, start.value, zero, jnp.array(False), live)
    return lanes.while_loop(lambda run: run.going, iterate, first)


class _Replay(NamedTuple):
    j: Array
    x: Tree
    y: Tree
    u: Tree
    v: Tree
    found: Array


def _find_witness(h: _Proximal, run: _Run) -> _Replay:
    """Find-witness-pair: the first u and v between which f bends down by more than α."""
    slack = h.centre.resolution

    def check(old: _Replay) -> _Replay:
        v = h.f.evaluate(old.x)

        def witnesses(u: Tree, value: Array) -> Array:
            gap = vec.subtract(u, v.params)
            return value + slack < v.value + vec.dot(v.grad, gap) - h.alpha / 2 * vec.dot(gap, gap)

        by_y, by_w = witnesses(old.y, h.f.value(old.y)), witnesses(run.w, run.w_value)
        u = vec.select(by_y, old.y, run.w)
        return _Replay(old.j + 1, *h.advance(v, old.y), u, old.x, by_y | by_w)

    x = h.centre.params
    first = _Replay(jnp.int32(0), x, x, x, x, jnp.array(False))
    return lanes.while_loop(lambda r: run.guilty & ~r.found & (r.j < run.t), check, first)


def _exploit(f: Exact, pair: _Replay, eta: Array | None) -> tuple[Point, Counts]:
    """Exploit-NC-pair: the lowest of u and u ± η·unit(u − v)."""
    gap = vec.subtract(pair.u, pair.v)
    distance = vec.norm(gap)
    lengths = jnp.asarray(_LENGTHS, distance.dtype) if eta is None else eta[None] / distance
    offsets = jnp.concatenate([jnp.zeros_like(lengths[:1]), lengths, -lengths])
    values = lax.map(lambda offset: f.value(vec.add_scaled(pair.u, offset, gap)), offsets)
    lowest = offsets[jnp.argmin(jnp.where(jnp.isfinite(values), values, jnp.inf))]
    return f.evaluate(vec.add_scaled(pair.u, lowest, gap)), cost(values=offsets.size, grads=1)


class AgdState(NamedTuple):
    """The measured stand-ins for L and α; zero until the first step."""

    smoothness: Array
    alpha: Array


@dataclasses.dataclass(frozen=True)
class GuardedAgd(Method):
    L: float | None
    rho: float | None
    alpha: float | None

    keeps_bounds: ClassVar = False  # its tests of convexity are for unconstrained steps

    def init(self, params: Tree) -> AgdState:
        zero = xp.zeros((), vec.real_dtype(params))
        return AgdState(zero, zero)

    def restart(self, state: AgdState, params: Tree) -> AgdState:
        return state

    def step(self, objective: Exact, point: Point, state: AgdState, context: Context) -> Step:
        def number(x: float | Array) -> Array:
            return jnp.asarray(x, point.value.dtype)

        eps = point.grad_norm if context.eps is None or self.rho is None else context.eps
        known = state.smoothness > 0
        guess = point.grad_norm / vec.first_length(point.params)
        smoothness = number(self.L or jnp.where(known, state.smoothness, guess))
        if self.alpha:
            alpha = number(self.alpha)
        elif self.rho:
            alpha = number(2 * jnp.sqrt(self.rho * eps))
        else:
            alpha = jnp.where(known, state.alpha, smoothness / _FIRST_CONDITION)
        h = _Proximal(objective, point, alpha, smoothness + 2 * alpha)

        limit = number(jnp.inf) if self.L else smoothness
        run = _until_guilty(h, eps * _INNER_SHARE, limit, context.live)
        pair = _find_witness(h, run)
        # An alarm without a witness means rounding, or too small an L: keep the best iterate.
        clean = ~run.guilty & run.y.finite & (run.secant <= limit)
        new = vec.select(clean, run.y, run.best)

        def exploit(carry: tuple[Point, Counts], _: Array) -> tuple[Point, Counts]:
            found, spent = _exploit(objective, pair, alpha / self.rho if self.rho else None)
            return vec.select(found.finite & (found.value < new.value), found, new), spent

        new, spent = lanes.when(pair.found, exploit, (new, cost()))
        spent += cost(grads=2 * run.t + pair.j, values=run.t + pair.j)

        smoothness = jnp.clip(_HEADROOM * run.secant, smoothness / 2, _MOST_GROWTH * smoothness)
        # α is too large when it is what holds the gradient up, and too small when h is not convex.
        held_up = clean & (new.grad_norm > point.grad_norm / _EXPECTED_FALL)
        alpha = jnp.minimum(jnp.where(held_up, alpha / 4, 2 * alpha), smoothness)
        alpha = jnp.maximum(alpha, smoothness * vec.roundoff(point.params))
        state = vec.select(context.live, AgdState(smoothness, alpha), state)
        return Step(new, state, spent, jnp.array(False))


def guarded_agd(
    L: float | None = None, rho: float | None = None, *, alpha: float | None = None
) -> optax.GradientTransformationExtraArgs:
    """The paper's deterministic descent. Given `L` and `rho` it is the printed method.

    Args:
        L: a Lipschitz constant of the gradient. By default it follows the secants seen.
        rho: a Lipschitz constant of the Hessian; the step along a witness pair is α/ρ. By
            default several lengths are tried.
        alpha: the proximal weight α. By default 2√(ρ·eps), as in the method's own theorem;
            without `rho`, it follows the progress made.

    Example:
        >>> result = gose.minimize(lambda x: (x**2 - 1) ** 2, 0.0, descent=gose.guarded_agd())
        >>> bool(result.success)
        True

    Reference: Lemma 4.4, after Algorithm 3 of Carmon, Duchi, Hinder and Sidford (2017).
    """
    given = (("L", L), ("rho", rho), ("alpha", alpha))
    return Descent(GuardedAgd(*(checks.constant(name, value) for name, value in given)))
