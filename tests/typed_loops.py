"""XLA refuses a loop whose state changes its types. This holds Python's loops to the same.

Otherwise NumPy's promotion could turn a float32 run into a float64 one, unseen.
"""

import jax
import numpy as np

from gose_jax.core import lanes

_TRIPS = 3  # of each loop, that are checked


def _types(state):
    return [getattr(leaf, "dtype", type(leaf)) for leaf in jax.tree.leaves(state)]


def _checked(act, place):
    trips = iter(range(_TRIPS))

    def call(*arguments):
        new, old = act(*arguments), arguments[place]
        if next(trips, None) is not None and _types(new) != _types(old):
            pairs = zip(jax.tree.leaves_with_path(old), jax.tree.leaves(new), strict=True)
            for (path, a), b in pairs:
                on_numpy = isinstance(b, np.ndarray | np.generic | int | float)
                assert not on_numpy or _types(a) == _types(b), (
                    f"{act.__qualname__}: {path}, {_types([a, b])}"
                )
        return new

    return call


def install(replace):
    def wrap(name, place):
        loop = getattr(lanes, name)
        replace(lanes, name, lambda *xs: loop(*xs[:-2], _checked(xs[-2], place), xs[-1]))

    for name, place in (("while_loop", 0), ("repeat", 0), ("when", 0), ("fori_loop", 1)):
        wrap(name, place)
