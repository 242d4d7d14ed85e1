"""Derivatives of a solution by the implicit function theorem: dx = −H⁻¹ · d(∇f)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gose_jax.compile import modes
from gose_jax.compile.tracing import closure_convert, without_refs
from gose_jax.core import Status, Tree, lanes, vec
from gose_jax.curvature.inverse import Inverse
from gose_jax.objective.base import Point, value_and_grad
from gose_jax.objective.exact import Exact, noise_of
from gose_jax.objective.noise import excess
from gose_jax.solve.result import Result

# The Hessian may change by this share over the way that is left to the exact solution. The point is
# moved there first, which leaves an error of about the square.
_MOST_DRIFT = 0.1
_JUDGED = (Status.INCONCLUSIVE, Status.STALLED, Status.SADDLE, Status.PLATEAU)
_SINGULAR = (
    "gose: the solution has no derivative, because the Hessian there is singular, or too "
    "nearly so for this dtype. Use float64, remove the flat "
    "direction, for example with a regulariser, or wrap the result in jax.lax.stop_gradient."
)
_UNSOLVED = (
    "gose: the solution has no derivative, because the run did not reach a stationary point. "
    "Print the result to see why, or wrap it in jax.lax.stop_gradient."
)


def differentiable(objective: Exact, result: Result) -> tuple[Tree, Array]:
    """The result's params and value, with their derivatives in all that `objective` depends on.

    A parameter on a bound follows the bound, so the loss sees the bound in its place.
    """
    box, sides = objective.box, result.at_bound

    def loss(params: Tree) -> Array:
        inside = box.on_bounds(box.undo_rounding(params), sides)
        return objective.average(lambda chunk: chunk(inside))

    pure, captured = without_refs(*closure_convert(loss, result.params))
    facts = (result.params, result.value, result.grad_norm, result.eps, result.status)
    params, value = _solution(pure, captured, facts)
    return box.on_bounds(params, sides), value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(loss: Callable[..., Array], captured: list[Any], facts: Any) -> tuple[Tree, Array]:
    params, value, *_ = facts
    return params, value


def _solution_jvp(loss: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Any, Any]:
    with modes.unchecked(), modes.precise(), lanes.varying_like(lambda: primals[1]):
        return _with_tangents(loss, primals, tangents)


def _with_tangents(loss: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Any, Any]:
    (captured, facts), (changes, _) = primals, tangents
    *_, grad_norm, eps, status = lax.stop_gradient(facts)
    params, value = _solution(loss, captured, facts)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def at(x: Tree, *inputs: Array) -> tuple[Array, Tree]:
        replaced = dict(zip(moving, inputs, strict=True))
        everything = [replaced.get(i, item) for i, item in enumerate(captured)]
        return value_and_grad(functools.partial(loss, everything), x)

    def hessian_at(x: Tree, inputs: list[Array]) -> Callable[[Tree], Tree]:
        def product(v: Tree) -> Tree:
            return vec.widen(jax.jvp(lambda y: at(y, *inputs)[1], (x,), (vec.cast_like(v, x),))[1])

        return product

    inputs = [captured[i] for i in moving]
    found, fixed = lax.stop_gradient((params, inputs))

    def evaluate(x: Tree) -> Point:
        value, grad = at(x, *fixed)
        return Point(x, value, grad, vec.norm(grad))

    def at_rounding(*_: object) -> Array:
        return excess(point.grad, noise_of(evaluate, point).grad) <= eps

    point, judged = evaluate(found), jnp.isin(status, jnp.array(_JUDGED))
    # A run with no `eps` of its own can stall below the default one, on a kink of a tiny loss.
    small = (status == Status.CERTIFIED) | (
        judged & (status != Status.STALLED) & (grad_norm <= eps)
    )
    eps = jnp.where(grad_norm <= eps, 0, eps)
    stationary = _one_unless(~lanes.when(judged & ~small, at_rounding, small), _UNSOLVED)

    inverse = Inverse.of(hessian_at(found, fixed), found)
    left = inverse.apply(vec.widen(point.grad))
    left = vec.select(vec.all_finite(left), left, vec.zeros_like(left))
    solution, nearer = (vec.add_scaled(x, -1, left) for x in (params, found))
    # A degenerate minimum shows in its last bits, if the run came that close.
    beside = vec.add_scaled(found, 1, vec.ulps(found))

    def solve(_: object, b: Tree) -> Tree:
        z, accurate = inverse.solve(hessian_at(nearer, fixed), b)
        drift = vec.subtract(hessian_at(beside, fixed)(z), b)
        real = inverse.size(drift) <= _MOST_DRIFT * inverse.size(b)
        return vec.scale(_one_unless(~(accurate & real), _SINGULAR), z)

    def tangents_at(x: Tree) -> tuple[Array, Tree]:
        moves = jax.jvp(functools.partial(at, x), inputs, [changes[i] for i in moving])[1]
        return vec.scale(stationary, moves)

    d_params = lax.custom_linear_solve(
        hessian_at(solution, inputs),
        vec.scale(-1, vec.widen(tangents_at(solution)[1])),
        solve,
        # For complex leaves, JAX's transpose of H is its conjugate.
        transpose_solve=lambda _, b: _conj(solve(None, _conj(b))),
    )
    return (params, value), (vec.cast_like(d_params, params), tangents_at(params)[0])


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _conj(tree: Tree) -> Tree:
    return jax.tree.map(jnp.conj, tree)


def _one_unless(failed: Array, message: str) -> Array:
    """1; or NaN, with an error at run time. A derivative has no status to carry the news."""

    def fail() -> None:
        raise ArithmeticError(message)

    lax.cond(lanes.any_lane(failed), lambda: jax.debug.callback(fail), lambda: None)
    return jnp.where(failed, np.float32("nan"), np.float32(1))
