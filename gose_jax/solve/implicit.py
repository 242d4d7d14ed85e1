"""Derivatives of a solution by the implicit function theorem: dx = −H⁻¹ · d(∇f)."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gose_jax.compile.tracing import closure_convert
from gose_jax.core import Status, Tree, lanes, vec
from gose_jax.objective.base import Loss, value_and_grad
from gose_jax.solve.result import Result

_MAX_PRODUCTS = 20_000
_AIMED_DIGITS, _NEEDED_DIGITS = 0.6, 0.24  # shares of the dtype's, in the residual
_MOST_DRIFT = 0.25  # of a curvature that is real, relative to itself
_STATIONARY = (Status.CERTIFIED, Status.INCONCLUSIVE, Status.STALLED, Status.SADDLE)
_SINGULAR = (
    "gose: the solution has no derivative, because the Hessian there is singular. Remove the flat "
    "direction, for example with a regulariser, or wrap the result in jax.lax.stop_gradient."
)
_UNSOLVED = (
    "gose: the solution has no derivative, because the run did not reach a stationary point. "
    "Print the result to see why, or wrap it in jax.lax.stop_gradient."
)


def differentiable(loss: Loss, result: Result) -> tuple[Tree, Array]:
    """The result's params and value, with their derivatives in all that `loss` depends on."""
    pure, captured = closure_convert(loss, result.params)
    facts = (result.params, result.value, result.grad_norm, result.eps_h, result.status)
    return _solution(pure, captured, facts)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solution(loss: Callable[..., Array], captured: list[Any], facts: Any) -> tuple[Tree, Array]:
    params, value, *_ = facts
    return params, value


def _solution_jvp(loss: Callable[..., Array], primals: Any, tangents: Any) -> tuple[Any, Any]:
    (captured, facts), (changes, _) = primals, tangents
    *_, grad_norm, eps_h, status = facts
    params, value = _solution(loss, captured, facts)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

    def at(x: Tree, *inputs: Array) -> tuple[Array, Tree]:
        replaced = dict(zip(moving, inputs, strict=True))
        everything = [replaced.get(i, item) for i, item in enumerate(captured)]
        return value_and_grad(functools.partial(loss, everything), x)

    inputs = [captured[i] for i in moving]
    stationary = jnp.isin(status, jnp.array(_STATIONARY))
    _, moves = jax.jvp(functools.partial(at, params), inputs, [changes[i] for i in moving])
    d_value, d_grad = vec.scale(_one_unless(~stationary, _UNSOLVED), moves)

    def hessian_at(x: Tree) -> Callable[[Tree], Tree]:
        return lambda v: jax.jvp(lambda y: at(y, *inputs)[1], (x,), (v,))[1]

    def solve(product: Callable[[Tree], Tree], b: Tree) -> Tree:
        size = vec.norm(b)
        b = vec.unit(b)
        tolerance = vec.roundoff(params) ** _AIMED_DIGITS
        z, _ = jax.scipy.sparse.linalg.cg(product, b, tol=tolerance, maxiter=_MAX_PRODUCTS)
        image, length = product(z), vec.norm(z)
        solved = vec.norm(vec.subtract(image, b)) <= vec.roundoff(params) ** _NEEDED_DIGITS
        # A curvature below eps_h may be a zero that stopping early has blurred. It is real only if
        # it holds over the distance by which the gradient could still move the point.
        nearby = hessian_at(vec.add_scaled(params, grad_norm, z))(z)
        real = (length * eps_h < 1) | (vec.norm(vec.subtract(nearby, image)) < _MOST_DRIFT)
        return vec.scale(size * _one_unless(~(solved & real), _SINGULAR), z)

    d_params = lax.custom_linear_solve(
        hessian_at(params),
        vec.scale(-1, d_grad),
        solve,
        # For complex leaves, JAX's transpose of H is its conjugate.
        transpose_solve=lambda _, b: _conj(solve(hessian_at(params), _conj(b))),
    )
    return (params, value), (d_params, d_value)


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def _conj(tree: Tree) -> Tree:
    return jax.tree.map(jnp.conj, tree)


def _one_unless(failed: Array, message: str) -> Array:
    """1, or an error at run time. A derivative has no status to carry the news."""

    def fail() -> np.ndarray:
        raise ArithmeticError(message)

    one = jnp.float32(1)
    return lax.cond(lanes.any_lane(failed), lambda: jax.pure_callback(fail, one), lambda: one)
