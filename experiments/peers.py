"""Other people's optimisers, and ours, behind one interface: `method(problem, eps)(x0, args)`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gose_jax as gose
from gose_jax.problems import Problem

MAX_STEPS = 5000
EPS_H = 1e-3


class Run(NamedTuple):
    params: Any
    claims_success: Any
    calls: Any  # values, gradients and Hessian products; a whole Hessian counts as d products


Solve = Callable[[Any, Any], Run]


def minimize(
    problem: Problem, eps: float | None, x0: Any, args: Any, key: Any = None
) -> gose.Result:
    """With no `eps`, with no options at all."""
    options: dict[str, Any] = {"eps": eps, "eps_h": EPS_H, "max_steps": MAX_STEPS} if eps else {}
    return gose.minimize(problem.fun, x0, args=args, key=key, **options)


def ours(problem: Problem, eps: float | None) -> Solve:
    def solve(x0: Any, args: Any) -> Run:
        result = minimize(problem, eps, x0, args)
        counts = result.counts
        return Run(result.params, result.success, counts.values + counts.grads + counts.hvps)

    return jax.jit(solve)


class _Carry(NamedTuple):
    params: Any
    state: Any
    calls: jax.Array


def optax_lbfgs(problem: Problem, eps: float) -> Solve:
    """The fastest form: one jitted loop, with the line search's value and gradient reused."""
    optimiser = optax.lbfgs()

    def solve(x0: Any, args: Any) -> Run:
        def value_fn(x: Any) -> jax.Array:
            return problem.fun(x, *args)

        def step(old: _Carry) -> _Carry:
            value, grad = optax.value_and_grad_from_state(value_fn)(old.params, state=old.state)
            updates, state = optimiser.update(
                grad, old.state, old.params, value=value, grad=grad, value_fn=value_fn
            )
            calls = old.calls + optax.tree.get(state, "num_linesearch_steps")
            return _Carry(optax.apply_updates(old.params, updates), state, calls)

        def grad_norm(carry: _Carry) -> jax.Array:
            return optax.tree.norm(optax.tree.get(carry.state, "grad"))

        def going(carry: _Carry) -> jax.Array:
            steps = optax.tree.get(carry.state, "count")
            return (steps == 0) | ((steps < MAX_STEPS) & (grad_norm(carry) > eps))

        last = jax.lax.while_loop(going, step, _Carry(x0, optimiser.init(x0), jnp.array(1)))
        return Run(last.params, grad_norm(last) <= eps, last.calls)

    return jax.jit(solve)


def optimistix_lbfgs(problem: Problem, eps: float) -> Solve:
    """It stops on small changes, not on the gradient; eps² asks for about the same accuracy."""
    import optimistix

    def solve(x0: Any, args: Any) -> Run:
        solution: Any = optimistix.minimise(
            lambda x, args: problem.fun(x, *args),
            optimistix.LBFGS(rtol=eps**2, atol=eps**2),
            x0,
            args,
            max_steps=MAX_STEPS,
            throw=False,
        )
        success = solution.result == optimistix.RESULTS.successful
        return Run(solution.value, success, solution.stats["num_steps"])

    return jax.jit(solve)


def scipy_method(name: str, problem: Problem, eps: float) -> Solve:
    import scipy.optimize

    from experiments import judge

    value_and_grad = jax.jit(jax.value_and_grad(problem.fun))

    def solve(x0: Any, args: Any) -> Run:
        calls = 0

        def counted(fun: Callable[..., Any], price: int = 1) -> Callable[..., Any]:
            def call(*inputs: Any) -> Any:
                nonlocal calls
                calls += price
                if calls > 20 * MAX_STEPS * price:  # trust-ncg's inner loop has no bound of its own
                    raise ValueError("too many calls")
                return jax.tree.map(np.array, fun(*inputs))

            return call

        extra: dict[str, Any] = {"options": {"gtol": eps, "maxiter": MAX_STEPS}}
        if name == "L-BFGS-B":  # its gtol bounds the largest entry
            extra["options"] |= {"gtol": eps / np.sqrt(x0.size), "ftol": 0}
        elif name == "trust-exact":
            extra["hess"] = counted(lambda x: judge.hessian(problem.fun, x, args), x0.size)
        else:
            extra["hessp"] = counted(lambda x, v: judge.product(problem.fun, x, v, args))
        fun = counted(lambda x: value_and_grad(x, *args))
        try:
            with np.errstate(all="ignore"):
                found = scipy.optimize.minimize(fun, np.array(x0), method=name, jac=True, **extra)
        except ValueError:  # also its answer to a NaN
            return Run(x0, False, calls)
        return Run(found.x, found.success, calls)

    return solve


METHODS: dict[str, Callable[[Problem, float], Solve]] = {
    "gose": ours,
    "optax.lbfgs": optax_lbfgs,
    "optimistix.LBFGS": optimistix_lbfgs,
} | {
    name: functools.partial(scipy_method, name)
    for name in ("L-BFGS-B", "trust-krylov", "trust-ncg", "trust-exact")
}
