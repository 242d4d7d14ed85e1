"""The JAX modes that our own code runs in, whatever the user has switched on."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """We mix dtypes and ranks on purpose, and a NaN in a trial step is handled, not a fault."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def precise() -> contextlib.AbstractContextManager[None]:
    """A TPU's default of bfloat16 would void a certificate."""
    return jax.default_matmul_precision("highest")
