"""An independent verdict on a point, by LAPACK or ARPACK; it shares no code with the library."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator, eigsh

from gose_jax.problems import Problem

_DENSE_UP_TO = 1500
_ROUNDING = 1e-14  # of an eigenvalue, relative to ‖H‖


@functools.partial(jax.jit, static_argnums=0)
def gradient(fun: Callable[..., jax.Array], x: Any, args: Any) -> jax.Array:
    return jax.grad(fun)(x, *args)


@functools.partial(jax.jit, static_argnums=0)
def product(fun: Callable[..., jax.Array], x: Any, v: Any, args: Any) -> jax.Array:
    return jax.jvp(lambda y: gradient(fun, y, args), (x,), (v,))[1]


@functools.partial(jax.jit, static_argnums=0)
def hessian(fun: Callable[..., jax.Array], x: Any, args: Any) -> jax.Array:
    return jax.lax.map(lambda v: product(fun, x, v, args), jax.numpy.eye(x.size))


def by_arpack(problem: Problem, x: Any, shift: float = 1.0, tol: float = 1e-6) -> tuple[float, int]:
    """The least eigenvalue and the products that it took.

    ARPACK's tolerance is relative to the eigenvalue, so without a shift it cannot converge on zero.
    """
    products = 0

    def times(v: np.ndarray) -> np.ndarray:
        nonlocal products
        products += 1
        return np.asarray(product(problem.fun, x, v, problem.args)) + shift * v

    operator = LinearOperator((x.size, x.size), times, dtype=float)
    start = np.random.default_rng(0).normal(size=x.size)
    (lowest,) = eigsh(operator, 1, which="SA", tol=tol, v0=start, return_eigenvectors=False)
    return float(lowest - shift), products


def least_eigenvalue(problem: Problem, x: Any) -> float:
    """λ_min, raised by the rounding error that a dense eigendecomposition can have."""
    if x.size > _DENSE_UP_TO:
        # ARPACK takes thousands of products on a continuous spectrum; a diagonal can be read off.
        probe = np.random.default_rng(0).normal(size=x.size)
        diagonal, image = (
            product(problem.fun, x, v, problem.args) for v in (np.ones(x.size), probe)
        )
        if np.allclose(image, diagonal * probe, rtol=1e-12, atol=0):
            return float(diagonal.min())
        return by_arpack(problem, x, tol=1e-4)[0]
    matrix = np.asarray(hessian(problem.fun, x, problem.args))
    if not np.isfinite(matrix).all():
        return -np.inf
    eigenvalues = np.linalg.eigvalsh(matrix)
    return float(eigenvalues[0] + _ROUNDING * np.abs(eigenvalues).max())


def verdict(problem: Problem, x: Any, eps: float, eps_h: float) -> str:
    if not np.linalg.norm(gradient(problem.fun, x, problem.args)) <= eps:
        return "not stationary"
    return "minimum" if least_eigenvalue(problem, x) >= -eps_h else "saddle"


def is_bounded_minimum(
    fun: Callable[..., jax.Array], x: Any, lower: Any, upper: Any, eps: float, eps_h: float
) -> bool:
    """By the stricter test: no curvature below −eps_h on any variable that is not held."""
    grad, at = np.asarray(gradient(fun, x, ())), np.asarray(x)
    push = np.where(at <= lower, grad, 0).clip(0) + np.where(at >= upper, -grad, 0).clip(0)
    inside = (lower <= at).all() and (at <= upper).all()
    if not (inside and np.linalg.norm(grad[push == 0]) <= eps):
        return False
    if not (moves := (push <= eps) & (lower < upper)).any():
        return True
    eigenvalues = np.linalg.eigvalsh(np.asarray(hessian(fun, x, ()))[np.ix_(moves, moves)])
    return bool(eigenvalues[0] + _ROUNDING * np.abs(eigenvalues).max() >= -eps_h)
