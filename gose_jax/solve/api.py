"""The one-call interface: `minimize` in its three settings, and `certify`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import optax
from jax import Array

from gose_jax.compile import packing
from gose_jax.core import Scalar, Tree, checks
from gose_jax.curvature.finder import Finder
from gose_jax.escape import Escape
from gose_jax.objective.bounds import refuse_outside
from gose_jax.solve import programs
from gose_jax.solve import task as tasks
from gose_jax.solve.result import Result
from gose_jax.solve.task import FINITE_SUM_CHUNK, MAX_SAMPLES, MAX_STEPS, STOCHASTIC_CHUNK, Task
from gose_jax.switch import DELTA


def minimize(
    fun: Callable[..., Any],
    x0: Tree,
    *,
    args: Any = (),
    lower: Tree = None,
    upper: Tree = None,
    eps: Scalar = None,
    eps_h: Scalar = None,
    delta: Scalar = DELTA,
    key: Array | None = None,
    max_steps: Scalar = MAX_STEPS,
    descent: optax.GradientTransformation | None = None,
    curvature: Finder | None = None,
    escape: Escape | None = None,
    has_aux: bool = False,
    history: int = 0,
    progress: bool = False,
) -> Result:
    """Finds a point with ‖∇f‖₂ ≤ `eps` and λ_min(∇²f) ≥ −`eps_h`, and certifies it.

    It works under `jit` and `vmap`. The result's `params`, `value` and `aux` can be differentiated
    with respect to `args` and the bounds.

    Args:
        fun: `fun(params, *args)`, a real scalar.
        x0: the start: any pytree of real or complex numbers.
        args: a tuple of further arguments. New values of the same shapes do not compile again.
        lower: None, a number, or a prefix of `x0`'s pytree that broadcasts leaf by leaf; −inf is no
            bound. `fun` is never called outside the bounds, and `x0` is projected into them.
        upper: likewise. Where it equals `lower`, a parameter is fixed.
        eps: an absolute gradient tolerance. By default the run goes on until nothing is left to
            gain, in whatever units the problem has.
        eps_h: an absolute curvature tolerance. By default √eps or, if that is unset too, one that
            follows the Hessian's own size.
        delta: a bound on the chance of a false certificate over the whole run.
        key: a JAX random key; by default a fixed one.
        max_steps: a bound on descent steps and searches together.
        descent: `lbfgs()` by default, `guarded_agd()`, or any optax optimiser.
        curvature: `lanczos()` or `neon2()`. By default `lanczos()`, but up to 50 variables the
            whole Hessian.
        escape: `searched_step()` by default, or `fixed_step(rho)`.
        has_aux: whether `fun` returns a pair (value, aux).
        history: the number of rows to record: the start, then one for each step.
        progress: whether to draw a live bar on standard error.

    Example:
        >>> result = gose.minimize(lambda p: p[0] ** 2 + (p[1] ** 2 - 1) ** 2, jnp.zeros(2))
        >>> bool(result.success), round(abs(float(result.params[1])), 3)
        (True, 1.0)

    Reference: Algorithm 2 of Yu, Zou and Gu (2017), arXiv:1712.03950.
    """
    tolerances = {"eps": eps, "eps_h": eps_h, "delta": delta, "max_steps": max_steps}
    parts = {"descent": descent, "curvature": curvature, "escape": escape}
    outputs = {"has_aux": has_aux, "history": history, "progress": progress}
    task = tasks.deterministic(
        fun, args=args, lower=lower, upper=upper, **tolerances, **parts, **outputs
    )
    return _solve(task, x0, key, repeats=1)


def minimize_finite_sum(
    loss: Callable[..., Any],
    x0: Tree,
    data: Tree,
    *,
    key: Array | None = None,
    repeats: int = 1,
    chunk_size: int = FINITE_SUM_CHUNK,
    **options: Any,
) -> Result:
    """`minimize` for a mean over rows of data. The verdict is about the mean over all rows.

    Args:
        loss: `loss(params, batch, *args)`, the mean over the batch's rows.
        x0: the start.
        data: a pytree of arrays with the same number of rows.
        key: a JAX random key; by default a fixed one.
        repeats: how many runs from `x0` to try, until one is certified (Remark 6.6).
        chunk_size: the most rows that one call of `loss` gets, except the call for `aux`.
        **options: the other keyword arguments of `minimize`. A step is an epoch. `descent` is
            `scsg()` by default, `lbfgs()`, or any optax optimiser, which goes inside `scsg`.
            `curvature` may be `lanczos()`, `shift_invert()` or `neon2_svrg()`.

    Example:
        >>> loss = lambda x, rows: jnp.mean((x**2 - rows) ** 2)
        >>> result = gose.minimize_finite_sum(loss, 0.0, jnp.arange(9.0))
        >>> bool(result.success), round(abs(float(result.params)), 3)
        (True, 2.0)

    Reference: Algorithm 6.
    """
    return _solve(tasks.finite_sum(loss, data, chunk_size, **options), x0, key, repeats)


def minimize_stochastic(
    loss: Callable[..., Any],
    x0: Tree,
    sample: Callable[[Array, int], Tree],
    *,
    key: Array | None = None,
    repeats: int = 1,
    chunk_size: int = STOCHASTIC_CHUNK,
    max_samples: int = MAX_SAMPLES,
    **options: Any,
) -> Result:
    """`minimize` for an expected loss. The verdict rests on fresh samples, with their error.

    Args:
        loss: `loss(params, batch, *args)`, the mean over the batch's rows.
        x0: the start.
        sample: `sample(key, size)`, a batch of `size` independent rows; `size` is a Python int.
        key: a JAX random key; by default a fixed one.
        repeats: how many runs from `x0` to try, until one is certified (Remark 5.8).
        chunk_size: the most rows that one call of `loss` gets.
        max_samples: the most samples behind any one estimate. A verdict needs at least 16,384;
            tolerances that need more than this allows end `INCONCLUSIVE`.
        **options: the other keyword arguments of `minimize`. An unset `eps` is 1e-2, less for a
            loss in small units, and more where noise allows no less. A step is an epoch. `descent`
            is `scsg()` by default, or any optax optimiser, which goes inside `scsg`. `curvature` is
            `lanczos()` by default, `oja()` or `neon2_online()`.

    Example:
        >>> loss = lambda x, noise: jnp.mean((x**2 - 1 + 0.1 * noise) ** 2)
        >>> sample = lambda key, size: jax.random.normal(key, (size,))
        >>> result = gose.minimize_stochastic(loss, 0.0, sample)
        >>> bool(result.success), round(abs(float(result.params)), 1)
        (True, 1.0)

    Reference: Algorithm 4.
    """
    task = tasks.stochastic(loss, sample, chunk_size, max_samples, **options)
    return _solve(task, x0, key, repeats)


def _solve(task: Task, x0: Tree, key: Array | None, repeats: int) -> Result:
    checks.parameters("x0", x0)
    checks.whole("repeats", repeats)
    bounded = any(bound is not None for bound in task.bounds)
    packs = not (task.options.descent.sees_structure or bounded) and packing.pays(x0)
    task = task._replace(options=dataclasses.replace(task.options, packs=packs))
    if isinstance(repeats, int) and repeats == 1:  # which spares the program a loop
        return programs.solve(task, x0, checks.seed(key))._checked()
    return programs.solve_repeatedly(task, x0, checks.seed(key), repeats)._checked()


def certify(
    fun: Callable[..., Any],
    x: Tree,
    *,
    args: Any = (),
    lower: Tree = None,
    upper: Tree = None,
    eps: Scalar = None,
    eps_h: Scalar = None,
    delta: Scalar = DELTA,
    key: Array | None = None,
    curvature: Finder | None = None,
) -> Result:
    """Judges a point that anything else found. The arguments are those of `minimize`.

    The status is `CERTIFIED`, `SADDLE`, `NOT_STATIONARY`, `PLATEAU`, `INCONCLUSIVE` or
    `NON_FINITE`. At a saddle, `direction` is a unit vector of negative curvature that does not
    point uphill. With no `eps`, the point passes if Newton steps from it gain next to nothing,
    in whatever units the problem has.

    Example:
        >>> fun = lambda p: p[0] ** 2 - p[1] ** 2
        >>> result = gose.certify(fun, jnp.zeros(2))
        >>> gose.Status(int(result.status)).name, bool(fun(result.direction) < 0)
        ('SADDLE', True)
    """
    checks.parameters("x", x)
    options = {"args": args, "eps": eps, "eps_h": eps_h, "delta": delta, "curvature": curvature}
    refuse_outside("x", x, lower, upper)
    task = tasks.deterministic(fun, lower=lower, upper=upper, **options)
    return programs.judge(task, x, checks.seed(key))
