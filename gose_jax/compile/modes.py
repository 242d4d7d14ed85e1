"""The JAX modes that our own code runs in, whatever the user has switched on."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gose_jax.core import Scalar, vec


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """We mix dtypes and ranks on purpose, and a NaN in a trial step is handled, not a fault."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        np.errstate(all="ignore"),
    ):
        yield


def precise() -> contextlib.AbstractContextManager[None]:
    return jax.default_matmul_precision(vec.full_precision())


def is_precise(like: Any) -> Scalar:
    """True. But a program traced for a CPU's precision then fails to lower for another platform."""
    if vec.on_numpy(like) or vec.full_precision():
        return True
    # For an accelerator, export under `jax.default_matmul_precision("highest")`.
    return jax.lax.platform_dependent(cpu=lambda: jnp.array(True))
