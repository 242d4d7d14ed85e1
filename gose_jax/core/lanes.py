"""Control flow that stays cheap under `vmap`.

Batched, `lax.cond` runs both branches, and `lax.while_loop` copies its whole carry through a select
at every trip. These forms branch on whether *any* lane needs the work, and tell the body whether
its own lane is `live`. Without `vmap`, `live` is the constant True and the masks compile away.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gose_jax.core.vectors import select

State = TypeVar("State")


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    return flag


@any_lane.def_vmap
def _any_lane_batched(_: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag)), False


@jax.custom_batching.custom_vmap
def _live(flag: Array) -> Array:
    """`flag`, at a place that is only reached when `any_lane(flag)` holds."""
    return jnp.ones_like(flag)


@_live.def_vmap
def _live_batched(_: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]


def when(flag: Array, act: Callable[[State, Array], State], state: State) -> State:
    """`act(state, live)` if `flag`, else `state`."""

    def masked() -> State:
        live = _live(flag)
        return select(live, act(state, live), state)

    return lax.cond(any_lane(flag), masked, lambda: state)


def repeat(
    going: Callable[[State], Array], act: Callable[[State, Array], State], state: State
) -> State:
    """Applies `act(state, live)` while `going(state)`. Where not `live`, it must change nothing."""
    return lax.while_loop(lambda s: any_lane(going(s)), lambda s: act(s, _live(going(s))), state)
