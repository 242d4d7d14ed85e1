"""What every layer uses: vectors, checks, counts, control flow under `vmap`, and statuses."""

from gose_jax.core import checks, directions, lanes, xp
from gose_jax.core import vectors as vec
from gose_jax.core.counts import Counts, cost
from gose_jax.core.space import Space, Vector
from gose_jax.core.status import Reason, Status, first_of
from gose_jax.core.vectors import Scalar, Tree

__all__ = [
    "Counts",
    "Reason",
    "Scalar",
    "Space",
    "Status",
    "Tree",
    "Vector",
    "checks",
    "cost",
    "directions",
    "first_of",
    "lanes",
    "vec",
    "xp",
]
