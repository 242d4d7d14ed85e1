"""Negative curvature on a bound counts only along directions that stay in the box.

A variable that rests on its bound may move only inward, so the directions form a cone. A finder
ignores that, and its direction may point outward. Deciding whether a feasible one exists is NP-hard
(copositivity). So a few resting variables have every face of the cone tried, which decides it, and
otherwise projected steps look for a direction and prove nothing if they fail.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gose_jax.core import Counts, Space, Status, Tree, first_of, lanes, vec, xp
from gose_jax.curvature import dense
from gose_jax.curvature.finder import AIM, Finding
from gose_jax.curvature.products import Products
from gose_jax.objective import rounding

_STEPS = 60  # from each of ±v
_LONGER, _SHORTER = 1.5, 0.25  # factors of the step, after one that lowers the curvature or fails
_MOST_RESTING = 12  # each doubles the faces


class _Iterate(NamedTuple):
    products: Array
    best: Tree  # unit
    image: Tree
    curvature: Array
    trial: Tree
    step: Array


def restrict(
    found: Finding, objective: Any, products: Products, params: Tree, shifts: Tree, proves: bool
) -> Finding:
    """`found` as a finding about the cone. `proves` says whether the products are exact."""
    box = objective.box
    v = box.mask(found.direction)
    fits = [vec.largest(vec.subtract(box.inward(params, u), u)) == 0 for u in (v, vec.scale(-1, v))]
    found = found._replace(direction=vec.scale(xp.where(fits[0], 1, -1), v))
    undecided = (found.status == Status.SADDLE) | (found.status == Status.INCONCLUSIVE)
    found = lanes.when(
        undecided & ~(fits[0] | fits[1]),
        lambda old, live: _projected_search(old, objective, products, params, shifts, live),
        found,
    )
    if not (proves and dense.is_small(params)):
        return found
    resting = box.mask(box.at_bound(params))
    count = vec.total(jax.tree.map(xp.count_nonzero, resting))
    wanted = (found.status == Status.INCONCLUSIVE) & (count > 0) & (count <= _MOST_RESTING)
    return lanes.when(
        wanted, lambda old, live: _every_face(old, objective, products, params, shifts, live), found
    )


def _projected_search(
    found: Finding, objective: Any, products: Products, params: Tree, shifts: Tree, live: Array
) -> Finding:
    """Projected gradient steps on the Rayleigh quotient, in units in which every shift is 1."""
    scales = jax.tree.map(lambda shift: 1 / xp.sqrt(shift), shifts)
    measured = products.with_magnitudes(objective, params)
    start = vec.direction_of(vec.divide(found.direction, scales))

    def iterate(old: _Iterate) -> _Iterate:
        trial = vec.unit(objective.box.inward(params, old.trial))
        image = vec.multiply(scales, measured(vec.multiply(scales, trial))[0])
        curvature = xp.where(vec.largest(trial) > 0, vec.dot(trial, image), xp.inf)
        lower = curvature < old.curvature
        best, image, curvature = vec.select(lower, (trial, image, curvature), old[1:4])
        step = old.step * xp.where(lower, _LONGER, _SHORTER)
        step = xp.where(old.products == 0, vec.ratio(1, vec.norm(image)), step)
        trial = vec.add_scaled(best, -step, vec.add_scaled(image, -curvature, best))
        return _Iterate(old.products + 1, best, image, curvature, trial, step)

    def going(state: _Iterate) -> Array:
        return live & (state.products < _STEPS) & (state.curvature > -1)

    def descend(sign: Array) -> _Iterate:
        unseen, v = xp.full_like(found.curvature, xp.inf), vec.scale(sign, start)
        zero = vec.zeros_like(v)
        return lanes.while_loop(
            going, iterate, _Iterate(xp.int32(0), zero, zero, unseen, v, unseen)
        )

    both = lanes.stacked(descend, np.array([1, -1]), params)
    best = jax.tree.map(lambda x: x[xp.argmin(both.curvature)], both)
    direction = vec.multiply(scales, best.best)
    status = first_of((best.curvature <= -AIM, Status.SADDLE), otherwise=Status.INCONCLUSIVE)
    spent: Counts = found.cost + products.price(objective, both.products.sum())
    curvature = best.curvature / vec.norm(direction) ** 2
    return _instead(found, status, vec.direction_of(direction), curvature, spent)


def _every_face(
    found: Finding, objective: Any, products: Products, params: Tree, shifts: Tree, live: Array
) -> Finding:
    """The least curvature on the cone is the least eigenvalue of some face, taken inside it."""
    box, space, movable = objective.box, Space(params), dense.free_entries(objective, params)
    hessian = dense.Hessian.at(objective, products, params, live)
    sides, margins = space.by_entry(box.mask(box.at_bound(params))), space.by_entry(shifts)
    sizes = xp.maximum(hessian.row_sizes(space.vector(params)), margins)
    scales, margins = sizes**-0.5, margins / sizes
    shifted = hessian.scaled(scales, movable, margins)
    error = hessian.scaled_error(scales, rounding.of_curvature(params) * xp.linalg.norm(shifted))
    place = xp.maximum(xp.cumsum(sides != 0) - 1, 0)

    def try_face(face: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        moves = movable & ((sides == 0) | ((face >> place) % 2 == 1))
        matrix = xp.where(moves[:, None] & moves, shifted, xp.eye(sides.size, dtype=shifted.dtype))
        v = xp.where(moves, dense.decompose(matrix)[1][:, 0], 0)
        # Cut to the cone, either sign is feasible; on the right face, one loses nothing by it.
        candidates = xp.stack([v, -v])
        candidates = xp.where(candidates * sides > 0, 0, candidates)
        squares = xp.sum(candidates**2, axis=1)
        energies = xp.where(
            squares > 0, xp.sum(candidates @ shifted * candidates, axis=1) / squares, xp.inf
        )
        new = xp.min(energies), candidates[xp.argmin(energies)]
        return vec.select(new[0] < old[0], new, old)

    faces = xp.where(live, 1 << xp.count_nonzero(sides), 0).astype(np.int32)
    unseen = xp.full_like(error, xp.inf), xp.zeros_like(scales)
    energy, v = lanes.fori_loop(xp.int32(0), faces, try_face, unseen)
    least = xp.min(xp.where(movable, margins, xp.inf))
    status = dense.verdict(energy, energy, margins @ vec.unit(v) ** 2, least, error)
    direction = vec.direction_of(scales * v)
    curvature = direction @ hessian.matrix @ direction
    spent = found.cost + products.price(objective, hessian.products)
    return _instead(found, status, space.tree(direction), curvature, spent)


def _instead(
    found: Finding, status: Array, direction: Tree, curvature: Array, spent: Counts
) -> Finding:
    return Finding(status, direction, curvature, spent, found.chunks, curvature, found.flat)
