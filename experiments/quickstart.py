"""Factorise the covariance of scikit-learn's digits, starting on the saddle at zero."""

import time

import jax

import gose_jax as gose
from experiments.peers import optax_lbfgs


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    problem = gose.problems.factorisation()
    fun, args = problem.fun, problem.args
    print(f"Minimise |UU' - C|^2 / 4 over U of rank 10. The optimum is {problem.minimum:.8g}.\n")

    peer = optax_lbfgs(problem, 1e-6)(problem.x0, args)
    verdict = gose.certify(fun, peer.params, args=args)
    print(f"optax.lbfgs: converged = {peer.claims_success}, value {verdict.value:.8g},", end=" ")
    print(f"{peer.calls} gradients. gose.certify on its answer:\n{verdict}\n")

    print(f"gose.minimize from the same start:\n{gose.minimize(fun, problem.x0, args=args)}")
    started = time.perf_counter()
    jax.block_until_ready(gose.minimize(fun, problem.x0, args=args))
    print(f"  {1e3 * (time.perf_counter() - started):.0f} ms, once compiled")


if __name__ == "__main__":
    main()
