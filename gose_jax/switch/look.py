"""One look at the curvature: by the model, or by a finder that was passed in."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Counts, Scalar, Status, Tree, cost, first_of, lanes, vec
from gose_jax.curvature import cone, conventions, dense
from gose_jax.curvature.dense import Dense
from gose_jax.curvature.finder import Finding, faintest_curvature, nothing_found
from gose_jax.curvature.krylov import MOST_PRODUCTS, Krylov
from gose_jax.curvature.model import FLAT_MARGINS, Memory, Model, Question
from gose_jax.objective import rounding
from gose_jax.objective.balancing import RowSizes, cancelling, scales_of
from gose_jax.objective.base import FINITE_SUM, Point
from gose_jax.objective.rounding import Worth
from gose_jax.switch import newton, swerve
from gose_jax.switch.reasons import Task
from gose_jax.switch.stay import Look, Modelled, Stay
from gose_jax.switch.switch import Switch

_PRODUCTS_A_STEP = 5000


def _is_dense(params: Tree) -> bool:
    return vec.can_flatten(params, dense.UP_TO)


def blank_memory(params: Tree) -> Memory:
    return (Dense if _is_dense(params) else Krylov).blank_memory(params)


class Looker:
    """Where and how the next round of `stay` looks."""

    def __init__(self, switch: Switch, stay: Stay, budget: Scalar, live: Array) -> None:
        self.switch, self.stay = switch, stay
        self.live, self.searching = live, live & stay.searching
        point, report = stay.point, stay.report
        scales = stay.memory and scales_of(stay.memory.sizes)
        self.objective, self.spent = switch.holding(
            point, report.eps, self.searching, stay.blocked, scales
        )
        self.exact = self.objective.as_exact(report.keys().estimate)
        self.box, self.place = self.objective.box, point.params
        self.products = switch.products_at(self.exact, self.place)
        self.branches = conventions.may_mislead(self.exact, self.products, self.place)
        if self.branches:
            self.place = self.box.project(conventions.nudged(self.place, stay.side))
        self.swerves = switch.thresholds.exhaustive and _is_dense(self.place)
        if self.swerves:
            self.place = self.box.project(swerve.place(stay, self.place))
        number = report.counts.searches + (stay.task == Task.SEARCH)
        self.query = switch.query(report, number, stay.attempts, budget * self.searching)

    def look(self, start_value: Array | None, steepest: bool) -> Look:
        seen = None if self.stay.memory is None else self._by_model(start_value, steepest)
        margins = self._margins(*(seen.sizes, seen.worth) if seen else (self.place, None))
        if seen and self.switch.curvature is None:
            answer = seen.answer
            found = Finding(answer.status, answer.direction, answer.curvature, cost())
            bend, flat, most = answer.bend, answer.flat, answer.margin
        else:
            found, most = self._by_finder(margins), vec.largest(self.box.mask(margins))
            bend, flat = found.curvature, found.curvature <= FLAT_MARGINS * most
        if self.box:
            found, bend, flat = self._in_box(found, bend, flat, margins)
        status = first_of((self.query.budget > 0, found.status), otherwise=Status.INCONCLUSIVE)
        doubts, spent = self._doubts(seen, status)
        spent += self.products.price(self.exact, seen.answer.products) if seen else cost()
        found = found._replace(status=status, cost=found.cost + self.spent + spent)
        eps_h = jnp.maximum(self.switch.thresholds.eps_h, most)
        return Look(found, bend, flat, eps_h, doubts, self.box, self.branches, seen)

    @property
    def _resolution(self) -> float:
        """The faintest curvature worth searching for, relative to the balanced Hessian."""
        if finder := self.switch.curvature:
            return finder.resolution(self.place)
        exact = rounding.SAFETY * vec.dimension(self.place) * rounding.of_curvature(self.place)
        return exact if _is_dense(self.place) else faintest_curvature(self.place)

    def _margins(self, sizes: Tree, worth: Worth | None) -> Tree:
        failures = self.stay.attempts, self.stay.fruitless, worth.vanished if worth else 0
        return self.switch.thresholds.margins(self.place, sizes, self._resolution, *failures)

    def _by_model(self, start_value: Array | None, steepest: bool) -> Modelled:
        stay, place, memory = self.stay, self.place, self.stay.memory
        assert memory is not None
        searches = self.searching & (self.switch.curvature is None)
        budget = jnp.where(self.live & ~self.searching, jnp.int32(_PRODUCTS_A_STEP), 0)
        budget = jnp.where(searches, jnp.minimum(self.query.budget, MOST_PRODUCTS), budget)
        product = self.products.with_magnitudes(self.exact, place)
        striding = stay.task == Task.STRIDE
        if _is_dense(place):
            together = self.objective.setting == FINITE_SUM and self.products.mode == "forward"
            model: Dense | Krylov
            model = Dense.at(product, place, self.box, memory, budget, striding, together)
        else:
            model = Krylov.at(product, place, self.box, memory, budget)

        point = stay.point._replace(grad=self.box.mask(stay.point.grad))
        rows = self._row_sizes(model, budget > 0, point, start_value)
        sizes = self._chosen(rows)
        worth = solve = None
        if start_value is not None:
            worth = Worth.at(point.params, point.value, start_value, sizes)
            solve = newton.solve_for(self.switch.thresholds, stay, point, worth)
            solve = swerve.solve(stay, solve) if self.swerves else solve

        def with_margin(raw: Array, size: Array, margin: Array) -> Array:
            """A row of zeros has no size but its margin's."""
            size = jnp.where(searches & (raw == 0), margin / self._resolution, size)
            return jnp.maximum(size, margin)

        margins = vec.scale(searches, self._margins(sizes, worth))
        balancing = jax.tree.map(with_margin, model.sizes, sizes, margins)
        query = self.query._replace(budget=budget)
        answer = model.answer(Question(searches, balancing, margins, query, solve, steepest))
        suspect = rows.doubtful & ~stay.wary & (stay.task <= Task.SEARCH) & (budget > 0)
        return Modelled(answer, sizes, suspect & (solve is not None), worth, rows.clean)

    def _row_sizes(
        self, model: Model, built: Array, point: Point, start_value: Array | None
    ) -> RowSizes:
        """Those of the last model, if a finder that was passed in has spared this one."""
        assert self.stay.memory is not None
        # A stride's errors are of another basis, and those of differences are not all rounding.
        telling = (self.stay.task != Task.STRIDE) & (self.products.mode != "differences")
        cancels = cancelling(model.errors, vec.roundoff(self.place))
        rows = RowSizes.of(
            vec.select(built, model.sizes, self.stay.memory.sizes),
            jax.tree.map(lambda flag: flag & built & telling, cancels),
            point,
            0 if start_value is None else start_value - point.value,
        )
        # One product can round kindly, so what any round since the last fall saw cancel stays flat.
        # So does what is flat only where a swerve starts.
        recalls = self.stay.wary | (self.stay.task == Task.SWERVE)
        seen = jax.tree.map(jnp.maximum, rows.clean, self.stay.memory.sizes)
        return rows._replace(clean=vec.select(recalls, seen, rows.clean))

    def _chosen(self, rows: RowSizes) -> Tree:
        """A first verdict trusts every row, so that none can hide by passing for flat."""
        task = self.stay.task
        wary = self.stay.wary & ~self.stay.asks_the_loss & (task != Task.ZOOM)
        clean = (task == Task.STEP) | (task == Task.ZOOM) | (task == Task.SWERVE)
        return vec.select(wary, rows.wary, vec.select(clean, rows.clean, rows.plain))

    def _by_finder(self, margins: Tree) -> Finding:
        finder: Any = self.switch.curvature
        nothing = nothing_found(self.place)._replace(chunks=jnp.int32(0))
        query = self.query._replace(key=jax.random.clone(self.query.key))

        def find(*_: object) -> Finding:
            if self.switch.thresholds.relative:
                found, _ = finder.search_entrywise(self.objective, self.place, query, margins)
            else:
                found = self.objective.search(finder, self.place, query)
            chunks = 0 if found.chunks is None else found.chunks
            return vec.cast_like(found._replace(chunks=chunks), nothing)

        return find() if self.stay.progress is None else lanes.when(self.searching, find, nothing)

    def _in_box(
        self, found: Finding, bend: Array, flat: Array, margins: Tree
    ) -> tuple[Finding, Array, Array]:
        """Only the directions that stay in the box count, and in a corner there may be none."""
        proves = self.objective.takes_newton_steps and self.products.mode != "differences"
        movable = vec.largest(self.box.mask(margins)) > 0

        def restrict(old: Finding, _: Array) -> Finding:
            params = self.stay.point.params  # a nudge may have left the bound
            return cone.restrict(old, self.exact, self.products, params, margins, proves)

        inside = lanes.when(self.searching & movable, restrict, found)
        bend = jnp.where(inside.curvature == found.curvature, bend, inside.curvature)
        unseen = jnp.full_like(bend, jnp.inf)
        corner = found._replace(status=jnp.int32(Status.CERTIFIED), curvature=unseen)
        return vec.select(movable, inside, corner), bend, flat & movable

    def _doubts(self, seen: Modelled | None, status: Array) -> tuple[Array, Counts]:
        """The further tasks that a certificate at this point would call for."""
        doubts, task, wary = self.stay.doubts, self.stay.task, self.stay.wary
        if seen and self.switch.thresholds.exhaustive:
            if_flat = 2**Task.STRIDE + self.swerves * 2**Task.SWERVE
            flat = jnp.int32((seen.answer.flat | wary) * if_flat)
            doubts = jnp.where(task == Task.STEP, flat, doubts)
            doubts |= jnp.int32(wary * 2**Task.ZOOM)
        if not self.branches:
            return doubts, cost()
        (ahead, behind), spent = lanes.when(
            self.live & (task == Task.SEARCH) & (status == Status.CERTIFIED),
            lambda *_: conventions.jumps(self.exact, self.products, self.stay.point.params),
            (jnp.zeros(2, bool), cost()),
        )
        return doubts | jnp.int32(ahead * 2**Task.AHEAD + behind * 2**Task.BEHIND), spent
