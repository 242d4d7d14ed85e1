"""Hessian products, by automatic differentiation or from gradients alone, and their accuracy."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from gose_jax.compile.staging import inspected, staged
from gose_jax.compile.tracing import operations
from gose_jax.core import Counts, Space, Tree, checks, cost, directions, lanes, vec, xp
from gose_jax.core.space import Leaves
from gose_jax.curvature import probes
from gose_jax.objective import rounding
from gose_jax.objective.base import Loss, value_and_grad
from gose_jax.objective.exact import Exact
from gose_jax.objective.light import Light
from gose_jax.objective.rounding import STRETCH
from gose_jax.objective.scaling import Measured

Product = Callable[[Tree], Tree]

ACCURACY_PRODUCTS = 2  # one product, at two scales
_DIFFERENCE_DIGITS = 2 / 3  # the share of its digits that a central difference keeps at best
# Probes grow by this factor, up to a few ulps of a bfloat16. On a smooth loss their disagreement
# grows by the factor's square.
_LADDER, _COARSEST, _MOST_RUNGS = 4.0, 2.0**-5, 12
_SUDDEN = 4 * _LADDER**2
_FEW = 50  # parameters. Among more, one that is small by chance would shorten every probe.

_NO_FORWARD_MODE = (
    "The loss has no forward-mode derivative of its gradient. A finder should take its products "
    "from `Products().if_available(objective, params)`."
)


@dataclasses.dataclass(frozen=True)
class Products:
    """A way to multiply by the Hessian."""

    mode: Literal["forward", "reverse", "differences"] = "forward"
    probe: float | None = None  # for differences: the largest move of any coordinate
    adapts: bool = False  # whether differences fit their probes to the loss, at each point

    @classmethod
    def differences(cls, probe: float | None) -> "Products":
        return cls("differences", checks.constant("probe", probe))

    def if_available(self, objective: Exact, params: Tree) -> "Products":
        """These products or, if the loss has no such derivative, the next best."""
        if self.mode == "differences" or (self.mode == "forward" and isinstance(objective, Light)):
            return self
        if _can_take(self, objective.unbounded, params):
            return self
        if self.mode == "forward":
            return Products("reverse").if_available(objective, params)
        return Products("differences", adapts=True)

    def at(self, objective: Exact, params: Tree) -> Product:
        measured = self.with_magnitudes(objective, params)
        return lambda v: measured(v)[0]

    def with_magnitudes(
        self, objective: Exact, params: Tree
    ) -> Callable[[Tree], tuple[Tree, Tree]]:
        """Hv, and the mean size of the terms that it is summed from, which sets its rounding."""
        if self.mode == "differences":
            lengths = self._fitted_lengths(objective, params)
            return lambda v: self._difference(objective, params, v, lengths=lengths)

        product, mask = objective.linearise(_OnChunk(self), params), objective.box.mask
        wide = vec.widen(params)

        def masked(v: Tree) -> tuple[Tree, Tree]:
            found = tuple(map(mask, product(mask(vec.cast_like(v, wide)))))
            if objective.box.held is None:
                return found
            # A held parameter's own infinite derivative, times its zero, spreads as NaN to the
            # others. Differences never move it.
            holds = vec.largest(jax.tree.map(xp.float32, objective.box.held)) > 0
            spoilt = holds & ~vec.all_finite(found[0])
            return lanes.when(spoilt, lambda *_: self._difference(objective, params, v), found)

        return masked

    def on_vectors(self, objective: Exact, params: Tree) -> Measured:
        """`with_magnitudes`, in the `Space` of the parameters."""
        space, product = Space(params), self.with_magnitudes(objective, params)

        def measured(v: Any) -> tuple[Any, Any]:
            image, terms = product(space.tree(v))
            return space.vector(image), space.by_entry(terms)

        return measured

    def price(self, objective: Exact, products: Array | int) -> Counts:
        """The cost of one call of `at`, and of so many products with what it returned."""
        if self.mode == "differences":
            return cost(grads=objective.size) * (2 * (products + self.adapts * probes.TRIALS))
        return objective.linearising_cost() + cost(hvps=products) * objective.size

    def accuracy(self, objective: Exact, params: Tree, v: Tree) -> tuple[Array, Counts]:
        """The error of a product relative to ‖H‖, measured as its failure to be linear along `v`.

        The dtype alone would miss cancellation, lower precision inside the loss, and truncation.
        """
        accuracy, _, spent = self.errors(objective, params, v)
        return accuracy, spent

    def errors(self, objective: Exact, params: Tree, v: Tree) -> tuple[Array, Array, Counts]:
        """`accuracy`, and an absolute error for the terms that cancel between chunks."""
        if self.mode == "differences":
            # Rounding x ± h·v changes v by this much.
            lost = objective.box.mask(
                jax.tree.map(xp.divide, vec.ulps(params), self._probe_lengths(objective, params))
            )
            floor = xp.maximum(vec.largest(lost), vec.roundoff(params) ** _DIFFERENCE_DIGITS)

            def product(factor: Array) -> Tree:
                return self._difference(objective, params, v, stretch=factor)
        else:
            floor = xp.asarray(vec.roundoff(params))
            times = self.with_magnitudes(objective, params)

            def product(factor: Array) -> Tree:
                return vec.scale(1 / factor, times(vec.scale(factor, v)))

        both = lanes.stacked(product, np.array([1, STRETCH], vec.real_dtype(params)), params)
        (first, sizes), (second, _) = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
        cancelled = rounding.of_curvature(params) * vec.ratio(vec.largest(sizes), vec.largest(v))
        return (
            rounding.of_product(Leaves(first), Leaves(second), floor),
            cancelled,
            self.price(objective, ACCURACY_PRODUCTS),
        )

    def swallowed(self, objective: Exact, params: Tree) -> tuple[Array, Counts]:
        """The curvature that differences miss, because the loss rounds its input more coarsely.

        Longer and longer probes then agree to the last bits, until one suddenly does not.
        """
        zero = xp.zeros((), vec.real_dtype(params))
        if self.mode != "differences":
            return zero, cost()
        signs, coarse = directions.fixed_spread(params), vec.roundoff(params) ** 0.5
        far = jax.tree.map(
            lambda x, r: xp.maximum(abs(x), 1) / r,
            params,
            self._probe_lengths(objective, params),
        )
        rungs = xp.ceil(xp.log(_COARSEST * vec.largest(far)) / math.log(_LADDER)).astype(np.int32)
        rungs = xp.clip(rungs + 1, 2, _MOST_RUNGS)

        def climb(i: Array, old: tuple[Tree, Tree, Array]) -> tuple[Tree, Tree, Array]:
            image, _ = self._difference(objective, params, signs, _LADDER ** i.astype(zero.dtype))
            gaps = vec.magnitudes(vec.subtract(image, old[0]))

            def sudden(gap: Array, before: Array, last: Array) -> Array:
                agreed = xp.where(i == 1, last == 0, before <= coarse * abs(last))
                jumps = agreed & (gap > _SUDDEN * xp.maximum(before * (i > 1), coarse * abs(last)))
                return xp.where((i > 0) & jumps & xp.isfinite(gap), gap, 0)

            missed = vec.largest(jax.tree.map(sudden, gaps, old[1], old[0]))
            return image, gaps, xp.maximum(old[2], missed)

        start = vec.zeros_like(signs), vec.zeros_like(vec.magnitudes(signs)), zero
        missed = lanes.fori_loop(xp.int32(0), rungs, climb, start)[2]
        return rounding.SAFETY * missed, self.price(objective, rungs)

    def _linearise(self, loss: Loss, params: Tree) -> Product:
        def gradient(x: Tree) -> Tree:
            return value_and_grad(loss, x)[1]

        if self.mode == "reverse":
            _, pull_back = jax.vjp(gradient, params)
            return lambda v: jax.tree.map(xp.conj, pull_back(jax.tree.map(xp.conj, v))[0])
        _, product = jax.linearize(gradient, params)
        if any(op.primitive.name == "custom_lin" for op in operations(product, params)):
            raise TypeError(_NO_FORWARD_MODE)  # JAX would only fail at lowering
        return product

    def _probe_lengths(self, objective: Exact, params: Tree) -> Tree:
        follows_small = self.adapts and vec.dimension(params) <= _FEW

        def length(x: Array) -> Array:
            return probes.resolved(x, self.probe or probes.usual(x, follows_small))

        return objective.box.narrowed(jax.tree.map(length, params), 1 / (4 * STRETCH))

    def _fitted_lengths(self, objective: Exact, params: Tree) -> Tree:
        def difference(v: Tree, stretch: Array) -> Tree:
            return self._difference(objective, params, v, stretch)[0]

        lengths = self._probe_lengths(objective, params)
        return probes.fitted(difference, params, lengths) if self.adapts else lengths

    def _difference(
        self, objective: Exact, params: Tree, v: Tree, stretch: Any = 1, lengths: Tree = None
    ) -> Tree:
        """A central difference of gradients, at about the same length however long `v` is."""
        box = objective.box
        lengths = self._probe_lengths(objective, params) if lengths is None else lengths
        v = box.mask(v)
        step = vec.ratio(stretch, vec.largest(jax.tree.map(xp.divide, v, lengths)))
        if self.adapts:  # v and 3v then differ in length, so a test of linearity sees truncation
            step = xp.exp2(xp.floor(xp.log2(step)))
        if box:  # both ends must fit, so on a bound the difference is one-sided
            room = box.narrowed(vec.filled(xp.asarray(xp.inf), params), 1 / 2)
            step = xp.fmin(step, 1 / vec.largest(vec.divide(v, room)))
            params = box.around(params, vec.scale(step, v))

        ends = (box.project(vec.add_scaled(params, length, v)) for length in (step, -step))
        change = _change_of_gradient(objective.unbounded, *ends)
        return tuple(map(box.mask, vec.scale(vec.ratio(0.5, step), change)))


@dataclasses.dataclass(frozen=True)
class _OnChunk:
    """`with_magnitudes` for one loss. Equal ones share a compilation, as closures would not."""

    products: Products

    def __call__(self, loss: Loss, params: Tree) -> Callable[[Tree], tuple[Tree, Tree]]:
        product = self.products._linearise(loss, params)

        def measured(v: Tree) -> tuple[Tree, Tree]:
            image = vec.widen(product(vec.cast_like(v, params)))
            return image, vec.magnitudes(image)

        return measured


@inspected
def _can_take(products: Products, objective: Exact, params: Tree) -> bool:
    jax.eval_shape(objective.value_and_grad, params)  # a fault of the loss itself speaks for itself
    try:
        jax.eval_shape(lambda: products.at(objective, params)(params))
    except Exception:  # each library refuses a derivative with an error of its own
        return False
    return True


@staged
def _change_of_gradient(objective: Exact, ahead: Tree, behind: Tree) -> tuple[Tree, Tree]:
    """And the size of the two gradients together."""

    def change(loss: Loss) -> tuple[Tree, Tree]:
        first, second = (value_and_grad(loss, x)[1] for x in (ahead, behind))
        sizes = vec.add_scaled(vec.magnitudes(first), 1, vec.magnitudes(second))
        return vec.subtract(first, second), sizes

    return objective.average(change)


def power_norm(product: Product, start: Tree, iterations: int) -> Array:
    """A lower estimate of an operator's norm, by the power method."""

    def iterate(v: Tree, _: None) -> tuple[Tree, Array]:
        image = product(v)
        peak = vec.largest(image)
        image = vec.scale(vec.ratio(1, peak), image)  # its square could overflow
        return vec.unit(image), peak * vec.norm(image)

    return xp.max(lanes.scan(iterate, start, length=iterations)[1])
