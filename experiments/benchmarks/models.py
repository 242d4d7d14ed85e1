"""Networks in plain JAX for the wrapper's benchmarks: each is (loss, parameters, a batch)."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

_HEADS, _TOKENS, _LENGTH = 4, 100, 16


class Model(NamedTuple):
    loss: Callable[[Any, Any], Array]
    params: Any
    batch: Any


def _weights(rng: np.random.Generator, *shape: int) -> Array:
    return jnp.asarray(rng.normal(size=shape) / shape[0] ** 0.5, jnp.float32)


def perceptron(widths: Sequence[int], rows: int = 32) -> Model:
    def loss(layers: list[Array], batch: tuple[Array, Array]) -> Array:
        x, targets = batch
        for layer in layers[:-1]:
            x = jnp.tanh(x @ layer)
        return jnp.mean((x @ layers[-1] - targets) ** 2)

    rng = np.random.default_rng(0)
    layers = [_weights(rng, *shape) for shape in zip(widths, widths[1:], strict=False)]
    batch = (jnp.asarray(rng.normal(size=(rows, widths[i])), jnp.float32) for i in (0, -1))
    return Model(loss, layers, tuple(batch))


def _normalised(p: dict[str, Array], x: Array) -> Array:
    return jax.nn.standardize(x) * p["gain"] + p["bias"]


def _block(p: dict[str, Any], x: Array) -> Array:
    y = _normalised(p["before attention"], x)
    q, k, v = ((y @ p[name]).reshape(*x.shape[:2], _HEADS, -1) for name in "qkv")
    scores = jnp.einsum("bihd,bjhd->bhij", q, k) / q.shape[-1] ** 0.5
    weights = jax.nn.softmax(jnp.where(np.tri(_LENGTH, dtype=bool), scores, -1e9))
    x += jnp.einsum("bhij,bjhd->bihd", weights, v).reshape(x.shape) @ p["o"]
    y = jax.nn.gelu(_normalised(p["before layers"], x) @ p["up"] + p["up bias"])
    return x + y @ p["down"] + p["down bias"]


def transformer(blocks: int = 5, width: int = 64, rows: int = 4) -> Model:
    """A language model with 12 leaves in each block, and 4 more."""

    def loss(p: dict[str, Any], tokens: Array) -> Array:
        x = p["tokens"][tokens[:, :-1]] + p["places"]
        for block in p["blocks"]:
            x = _block(block, x)
        logits = _normalised(p["last"], x) @ p["tokens"].T
        return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()

    def norm() -> dict[str, Array]:
        return {"gain": jnp.ones(width, jnp.float32), "bias": jnp.zeros(width, jnp.float32)}

    def block() -> dict[str, Any]:
        p: dict[str, Any] = {name: _weights(rng, width, width) for name in "qkvo"}
        p |= {"up": _weights(rng, width, 4 * width), "up bias": _weights(rng, 4 * width)}
        p |= {"down": _weights(rng, 4 * width, width), "down bias": _weights(rng, width)}
        return p | {"before attention": norm(), "before layers": norm()}

    rng = np.random.default_rng(0)
    params: dict[str, Any] = {"blocks": [block() for _ in range(blocks)], "last": norm()}
    params |= {"tokens": _weights(rng, _TOKENS, width), "places": _weights(rng, _LENGTH, width)}
    return Model(loss, params, jnp.asarray(rng.integers(_TOKENS, size=(rows, _LENGTH + 1))))


def training_step(model: Model, optimiser: Any) -> Callable[[Any, Any], Any]:
    def step(carry: Any, batch: Any) -> Any:
        params, state = carry
        grads = jax.grad(model.loss)(params, batch)
        updates, state = optimiser.update(
            grads, state, params, value_fn=lambda p: model.loss(p, batch)
        )
        return optax.apply_updates(params, updates), state

    return step


def compiled_step(model: Model, optimiser: Any) -> Any:
    step = jax.jit(training_step(model, optimiser), donate_argnums=0)
    return step.lower((model.params, optimiser.init(model.params)), model.batch).compile()


def kernels(compiled: Any) -> int:
    return compiled.as_text().count(" fusion(")


def scratch(compiled: Any, params: Any) -> float:
    """In copies of the parameters."""
    size = sum(x.nbytes for x in jax.tree.leaves(params))
    return compiled.memory_analysis().temp_size_in_bytes / size
