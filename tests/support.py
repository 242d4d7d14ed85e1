"""Small losses with known answers, and judges that share no code with the library."""

import contextlib
import os
import pathlib
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

ROOT = pathlib.Path(__file__).parent.parent


def well(p, a=1.0):
    """A saddle at zero with Hessian diag(2, −4a), and minima at (0, ±√a)."""
    return p[0] ** 2 + (p[1] ** 2 - a) ** 2


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def quadratic(x, hessian):
    return x @ hessian @ x / 2


def noisy_well(p, rows):
    """With rows of mean zero, its mean is `well`, plus a constant."""
    return jnp.mean((p[0] - rows[:, 0]) ** 2 + (p[1] ** 2 - 1 - rows[:, 1]) ** 2)


def noise(key, size):
    return 0.1 * jax.random.normal(key, (size, 2))


def centred_rows(n, seed=0):
    rows = 0.1 * np.random.default_rng(seed).normal(size=(n, 2))
    return jnp.asarray(rows - rows.mean(axis=0))


def with_spectrum(eigenvalues, seed=0):
    basis, _ = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(eigenvalues),) * 2))
    return basis * eigenvalues @ basis.T


def dense_check(fun, params, *args):
    """The gradient's norm and the least eigenvalue of the dense Hessian."""
    flat, unravel = ravel_pytree(params)

    def f(x):
        return fun(unravel(x), *args)

    grad, hessian = jax.jit(lambda x: (jax.grad(f)(x), jax.hessian(f)(x)))(flat)
    return np.linalg.norm(np.float64(grad)), np.linalg.eigvalsh(np.float64(hessian))[0]


def keys(n):
    return jax.random.split(jax.random.key(0), n)


def train(optimiser, loss, params, steps=None, batches=None):
    """An ordinary optax loop inside `scan`; `loss` takes a batch if there are any."""

    def step(carry, batch):
        params, state = carry
        value_fn = loss if batches is None else lambda p: loss(p, batch)
        value, grad = jax.value_and_grad(value_fn)(params)
        extra = {"value": value, "grad": grad, "value_fn": value_fn}
        updates, state = optimiser.update(grad, state, params, **extra)
        return (optax.apply_updates(params, updates), state), None

    return jax.lax.scan(step, (params, optimiser.init(params)), batches, length=steps)[0]


@contextlib.contextmanager
def compilations():
    found = []

    def note(event, duration, fun_name="", **_):
        if event.endswith("backend_compile_duration") and "gose" in fun_name:
            found.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield found
    jax.monitoring.clear_event_listeners()


class Tally:
    """Counts, from inside a loss, the rows that it is called on and that products go through."""

    def __init__(self):
        self.calls = self.products = 0

    def watch(self, params, rows=1):
        def add(name):
            return lambda *_: setattr(self, name, getattr(self, name) + rows)

        @jax.custom_jvp
        def backward(cotangent):
            return cotangent

        @backward.defjvp
        def _(primals, tangents):  # only a second derivative differentiates the backward pass
            jax.debug.callback(add("products"), tangents[0])
            return primals[0], tangents[0]

        @jax.custom_vjp
        def forward(x):
            return x

        forward.defvjp(lambda x: (x, None), lambda _, cotangent: (backward(cotangent),))
        jax.debug.callback(add("calls"))
        return forward(params)


def first_order_only(x):
    """The identity, with a gradient that cannot be differentiated again."""

    @jax.custom_vjp
    def opaque(y):
        return y

    def backward(_, cotangent):
        return (jax.pure_callback(np.asarray, cotangent, cotangent, vmap_method="expand_dims"),)

    opaque.defvjp(lambda y: (y, None), backward)
    return opaque(x)


def start_program(name, *arguments, devices=1, plain=False):
    """Runs one of `tests/programs` in a process of its own; if `plain`, fused as a user's is."""
    flags = {
        "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} "
        f"--xla_force_host_platform_device_count={devices}",
        "JAX_ENABLE_X64": "1",
    }
    flags |= {"XLA_FLAGS": ""} if plain else {}
    command = [sys.executable, "-m", f"tests.programs.{name}", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=ROOT, env=os.environ | flags, text=True, **pipes)


def output_of(process):
    try:
        out, errors = process.communicate(timeout=600)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out
