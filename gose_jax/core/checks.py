"""Checks on what users pass in. Each error names the argument and the cure."""

import math
import numbers
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from gose_jax.core import xp
from gose_jax.core.vectors import Tree

# Users often build a problem from the key that they pass us; our streams must not replay theirs.
_SALT = np.array([0x676F7365, 0x2D6A6178], np.uint32)


def is_array(x: Any) -> bool:
    return isinstance(x, (np.ndarray, np.generic, jax.Array))


def _number(name: str, value: Any) -> Any:
    """The Python number in `value`, or None if it is traced."""
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or is_array(value)):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    if np.ndim(value):
        raise ValueError(f"`{name}` must be a scalar; to try several values, use jax.vmap.")
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value).item()


def positive(name: str, value: Any, below: float = math.inf) -> None:
    number = _number(name, value)
    if number is not None and not 0 < number < below:
        limit = "finite" if below == math.inf else f"below {below}"
        raise ValueError(f"`{name}` must be positive and {limit}, not {number}.")


def whole(name: str, value: Any, least: int = 1) -> None:
    number = _number(name, value)
    if number is not None and not (isinstance(number, int) and least <= number < 2**31):
        raise ValueError(f"`{name}` must be an integer from {least} to 2**31 - 1, not {number}.")


def constant(name: str, value: Any) -> float | None:
    """An optional positive constant of a part, as a float so that equal parts compare equal."""
    if value is None:
        return None
    positive(name, value)
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"`{name}` is compiled in, so it cannot be traced; pass a Python number.")
    return float(value)


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, not {type(value).__name__}.")


def optimiser(name: str, value: Any) -> None:
    if not isinstance(value, optax.GradientTransformation):
        raise TypeError(
            f"`{name}` must be an optax transform such as optax.sgd(0.1), not {value!r}."
        )


def part(name: str, value: Any, kind: type, example: str, setting: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be a part such as gose.{example}(), not {value!r}.")
    if setting not in (settings := value.settings):  # type: ignore[attr-defined]
        raise ValueError(
            f"`{name}` is a part for the {' or '.join(settings)} setting, and this is the "
            f"{setting} one. Leave `{name}` out, or pass gose.{example}()."
        )


def parameters(name: str, tree: Tree) -> None:
    leaves = jax.tree.leaves_with_path(tree)
    for path, leaf in leaves:
        numeric = is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.number)
        if not (numeric or isinstance(leaf, numbers.Number)):
            raise TypeError(
                f"`{name}{jax.tree_util.keystr(path)}` is a {type(leaf).__name__}, not numeric. "
                "Keep what is not optimised out of the parameters, for example in `args`."
            )
    if not any(np.size(leaf) for _, leaf in leaves):
        raise ValueError(f"`{name}` holds no numbers; pass at least one parameter.")


def as_parameters(tree: Tree) -> Tree:
    """Arrays with fixed, inexact dtypes: integers become floats."""

    def convert(leaf: Any) -> Array:
        dtype = jnp.result_type(leaf)
        return xp.asarray(
            leaf, dtype if jnp.issubdtype(dtype, jnp.inexact) else jnp.result_type(float)
        )

    return jax.tree.map(convert, tree)


def rows(name: str, data: Tree) -> int:
    """The number of rows, which all leaves of `data` must share."""
    for path, leaf in jax.tree.leaves_with_path(data):
        if not is_array(leaf) or leaf.ndim == 0:
            where = f"{name}{jax.tree_util.keystr(path)}"
            raise TypeError(f"`{where}` must be an array of rows; pass anything else in `args`.")
    if not (most := max(map(len, jax.tree.leaves(data)), default=0)):
        raise ValueError(f"`{name}` has no rows; pass at least one.")
    message = f"The leaves of `{name}` must have the same number of rows; the rest go in `args`."
    chex.assert_tree_shape_prefix(data, (most,), custom_message=message, exception_type=ValueError)
    return most


def scalar_loss(name: str, output: Any, has_aux: bool) -> tuple[Array, Any]:
    """Splits a loss's output into a real scalar and its aux."""
    pair = isinstance(output, tuple | list) and len(output) == 2
    if has_aux and not pair:
        raise TypeError(f"With has_aux=True, `{name}` must return a pair (value, aux).")
    value, aux = output if has_aux else (output, None)
    if not (is_array(value) or isinstance(value, numbers.Number)):
        cure = "pass lambda p: loss(p)[0]" if name == "value_fn" else "pass has_aux=True"
        hint = f" If it returns (value, aux), {cure}." if pair else ""
        raise TypeError(f"`{name}` must return a scalar, not a {type(value).__name__}.{hint}")
    value = jnp.asarray(value)
    if value.shape or jnp.iscomplexobj(value):
        raise ValueError(
            f"`{name}` must return a real scalar, not {value.dtype}{list(value.shape)}. "
            "Reduce it, for example with jnp.sum or jnp.mean."
        )
    if not (jnp.issubdtype(value.dtype, jnp.floating) or jax.typeof(value).weak_type):
        raise TypeError(
            f"`{name}` returns {value.dtype}, which has no gradient. Return a smooth real loss, "
            "such as a log-likelihood in the place of a count of errors."
        )
    return value, aux


def seed(key: Any) -> Any:
    """The two raw words that a state keeps of `key`; serialisers reject typed keys."""
    if key is None:
        return _SALT
    if is_array(key) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if not (is_array(key) and key.dtype == np.uint32 and key.shape in ((2,), (4,))):
        raise TypeError("`key` must be one key, such as jax.random.key(0); for many, use jax.vmap.")
    return key[:2] ^ _SALT
