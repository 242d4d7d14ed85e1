"""The live bar. A carriage return redraws a line in terminals and notebooks alike, with no tqdm."""

import functools
import math
import sys
import time

import jax
from jax import Array

from gose_jax.core import Scalar, Status, vec

_WIDTH = 20
_REDRAW_SECONDS = 0.1


class _Bar:
    drawn_at = -math.inf

    def __call__(
        self, live: Array, status: Array, steps: Array, value: Array, norms: tuple[Array, ...]
    ) -> None:
        name = Status(int(status)).name
        running = name == Status.RUNNING.name
        if not live or (running and time.monotonic() - self.drawn_at < _REDRAW_SECONDS):
            return
        self.drawn_at = time.monotonic() if running else -math.inf
        peak, now, eps = map(float, norms)
        # The bar is the gradient's way from its peak down to eps, on a log scale.
        share = math.log(peak / now) / math.log(peak / eps) if 0 < eps < now <= peak else now <= eps
        bar = "#" * (round(_WIDTH * share) if math.isfinite(share) else 0)
        line = f"[{bar:<{_WIDTH}}] step {int(steps)}  value {float(value):.6g}  |grad| {now:.1e}"
        print(
            f"\r{line}  {name.lower():<14}",
            end="" if running else "\n",
            file=sys.stderr,
            flush=True,
        )


_bar = _Bar()


def show(live: Scalar, status: Array, steps: Array, value: Array, norms: tuple[Array, ...]) -> None:
    """`norms` are the gradient's peak, its norm now, and eps."""
    draw = _bar if vec.on_numpy(value) else functools.partial(jax.debug.callback, _bar)
    draw(live, status, steps, value, norms)
