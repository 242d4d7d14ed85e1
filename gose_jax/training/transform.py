"""The switch as an optax transform."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from gose_jax.compile import modes, packing
from gose_jax.compile.tracing import synchronised
from gose_jax.core import Counts, Scalar, Status, Tree, checks, cost, lanes, vec
from gose_jax.curvature import dense
from gose_jax.curvature.finder import Finder
from gose_jax.curvature.lanczos import Lanczos, lanczos
from gose_jax.curvature.products import Products
from gose_jax.descent.method import bind, require_params
from gose_jax.descent.optimiser import Optimiser, line_search_cost, line_searches
from gose_jax.escape import Escape
from gose_jax.objective.base import DETERMINISTIC, default_eps
from gose_jax.objective.bounds import box_for
from gose_jax.objective.box import Box
from gose_jax.switch import (
    DELTA,
    FORMAT_VERSION,
    NO_LIMIT,
    Report,
    Search,
    Switch,
    Thresholds,
    Tolerances,
    checked_parts,
)
from gose_jax.training.frozen import Frozen
from gose_jax.training.schedule import Outcome, SearchSchedule, check

_ONE_ENTRY_IN = 64
_CHEAP_ENTRIES, _MOST_LEAVES = 2**18, 32
_IDENTITY = optax.identity()
# For a large model, where memory and compiling count.
_LIGHT_SEARCH = Search(Lanczos(NO_LIMIT, Products(), scales_rows=False), screens_kinks=False)


class WrapperState(NamedTuple):
    """No field at any depth is named as one of optax's, since `optax.tree.get` rejects twins."""

    format_version: Array
    inner_state: Tree
    report: Report
    schedule: SearchSchedule


def escape_saddles(
    inner: optax.GradientTransformation = _IDENTITY,
    *,
    value_fn: Callable[..., Array] | None = None,
    frozen: Any = None,
    lower: Tree = None,
    upper: Tree = None,
    eps: Scalar = None,
    eps_h: Scalar = None,
    delta: Scalar = DELTA,
    key: Array | None = None,
    curvature: Finder | None = None,
    escape: Escape | None = None,
    patience: Scalar = 50,
    max_products: Scalar = 500,
) -> optax.GradientTransformationExtraArgs:
    """Wraps an optax optimiser so that it leaves saddles.

    The updates are those of `inner`, except at an escape. The transform's `update` is
    `update(grads, state, params, *, value_fn=None, value=None, grad=None, **extra_args)`.
    `value_fn` is the loss on this step's batch, and gets those of `extra_args` that it names.
    `grad` is the true gradient, for when earlier transforms in a chain have changed `grads`.

    Args:
        inner: the optimiser for the large-gradient region.
        value_fn: the loss, if it is the same at every step; `update` then needs no keywords. One
            that is passed to `update` takes precedence.
        frozen: a mask as for `optax.selective_transform`. Where it is True, the parameters never
            move, and the verdict is about the others.
        lower: bounds as for `minimize`. Updates are cut short so that they end inside.
        upper: likewise.
        eps: an absolute gradient tolerance. By default 1e-6 in float64 and 1e-4 otherwise, less
            for a loss in small units, and more where rounding allows no less.
        eps_h: an absolute curvature tolerance. By default √eps, and less in small units.
        delta: a bound on the chance of any false certificate.
        key: a JAX random key; by default a fixed one.
        curvature: `lanczos()` or `neon2()`. Past 50 variables the default is a lighter
            `lanczos()`, which does not scale the Hessian's rows.
        escape: `searched_step()` by default, or `fixed_step(rho)`.
        patience: steps between two checks for a stall. A check costs two values.
        max_products: the budget of one search.

    Example:
        >>> loss = lambda x: (x**2 - 1) ** 2
        >>> optimiser = gose.escape_saddles(optax.sgd(0.05))
        >>> x = jnp.array(0.0)
        >>> state = optimiser.init(x)
        >>> updates, state = optimiser.update(jax.grad(loss)(x), state, x, value_fn=loss)
        >>> abs(float(optax.apply_updates(x, updates)))
        1.0

    Reference: Algorithm 2 of Yu, Zou and Gu (2017).
    """
    checks.optimiser("inner", inner)
    checks.whole("patience", patience)
    checks.whole("max_products", max_products)
    tolerances, seed = Tolerances(eps, eps_h, delta).checked(), checks.seed(key)
    parts = checked_parts(curvature, escape, DETERMINISTIC)
    optimiser = Optimiser(optax.with_extra_args_support(inner))

    if (bound_value_fn := value_fn) is not None:
        checks.function("value_fn", value_fn)

    def thresholds(params: Tree) -> Thresholds:
        return tolerances.thresholds(params, default_eps(params), exact=False)

    @modes.unchecked()
    def init(params: Tree) -> WrapperState:
        if jax.tree.leaves(params):  # `optax.tree_map_params` passes none
            checks.parameters("params", params)
            Frozen.of(frozen, params)
            box_for(params, lower, upper)
        params = checks.as_parameters(params)
        report = Report.blank(thresholds(params), seed)
        version = jnp.int32(FORMAT_VERSION)
        state = WrapperState(version, optimiser.init(params), report, SearchSchedule.start(params))
        return jax.tree.map(jnp.array, state)  # shared buffers could not be donated

    @modes.unchecked()
    def update(
        grads: Tree,
        state: WrapperState,
        params: Tree = None,
        *,
        value_fn: Callable[..., Array] | None = None,
        value: Array | None = None,
        grad: Tree = None,
        **extra_args: Any,
    ) -> tuple[Tree, WrapperState]:
        require_params(params)
        params = jax.tree.map(jnp.asarray, checks.as_parameters(params))
        mask = Frozen.of(frozen, params)
        loss: Any = bound_value_fn if value_fn is None else value_fn
        box = box_for(params, lower, upper)
        whole = bind(loss, extra_args).within(box)
        free_box = Box(mask.free(box.lower), mask.free(box.upper)) if box else box
        objective = whole.composed(lambda free: mask.fill(free, params), free_box)
        free = mask.free(box.project(params))
        finder, leaving = parts
        light = not (finder or box or vec.dimension(free) <= dense.UP_TO)
        search = _LIGHT_SEARCH if light else Search(finder or lanczos())
        switch = Switch(objective, thresholds(free), search, leaving)

        def reduced(grad: Tree) -> Tree:
            return mask.zeroed(box.free_gradient(params, grad))

        def inside(params: Tree, **keywords: Any) -> Array:
            return synchronised(loss)(box.project(params), **keywords)

        # Alone at the end of a chain, the transform gets updates, whose sign is not a gradient's.
        if grad is None:
            grad = vec.scale(-1, grads) if box and inner is _IDENTITY else grads
        grad = reduced(grad)
        grads = mask.zeroed(grads) if inner is _IDENTITY else reduced(grads)

        spent = cost(steps=1, grads=1)
        if value is None and line_searches(state.inner_state):
            value, spent = whole.value(params), spent + cost(values=1)
        known = {"grad": grad, "value_fn": functools.wraps(loss)(inside)}
        known |= {} if value is None else {"value": value}
        updates, inner_state = optimiser.update(
            grads, state.inner_state, params, **known, **extra_args
        )
        inner_state = vec.cast_like(inner_state, state.inner_state)

        def check_now(outcome: Outcome, live: Array) -> Outcome:
            timing = seems_small, patience, max_products, live
            with modes.precise():
                able = dataclasses.replace(search, finder=search.finder.for_loss(objective, free))
                checker = _check_packed if light and _worth_packing(free) else check
                return checker(dataclasses.replace(switch, search=able), free, outcome, *timing)

        def escape(old: tuple[Tree, Tree], _: Array) -> tuple[Tree, Tree]:
            # Unless one branch reads and replaces both of these, XLA copies them at every step.
            step = vec.cast_like(vec.subtract(anchor, params), old[0])
            return vec.select(escapes_now, (step, optimiser.restart(old[1], anchor)), old)

        def is_small(entries: Tree) -> Array:
            blocks = packing.Layout.of(entries).pack(entries) if packing.pays(grad) else entries
            return switch.after(state.report).is_small(vec.norm(blocks))

        with lanes.varying_like(lambda: (whole.value(params), params, state)):
            # A part of the gradient usually proves it large; its whole norm adds 10 % to a step.
            few_are_small = is_small(_few_entries(grad))
            seems_small = lanes.when(few_are_small, lambda *_: is_small(grad), few_are_small)
            schedule = state.schedule._replace(anchor=mask.free(state.schedule.anchor))
            before = Outcome(schedule, state.report, jnp.array(False))
            schedule, report, escapes_now = lanes.when(
                schedule.due(state.report, seems_small), check_now, before
            )
            anchor = mask.fill(schedule.anchor, params)

            report = report.charge(
                spent + line_search_cost(inner_state) + cost(escapes=escapes_now)
            )
            updates, inner_state = lanes.when(escapes_now, escape, (updates, inner_state))
        new_state = WrapperState(
            state.format_version, inner_state, report, schedule._replace(anchor=anchor)
        )
        return mask.zeroed(box.projected_updates(params, updates)), new_state

    return optax.GradientTransformationExtraArgs(init, update)


def _worth_packing(params: Tree) -> bool:
    """Packing saves compiling, once; but every step then reserves four more copies of `params`."""
    cheap = vec.dimension(params) <= _CHEAP_ENTRIES
    return packing.pays(params) and (cheap or len(jax.tree.leaves(params)) > _MOST_LEAVES)


def _check_packed(switch: Switch, params: Tree, before: Outcome, *timing: Any) -> Outcome:
    def with_anchor(outcome: Outcome, convert: Callable[[Tree], Tree]) -> Outcome:
        schedule = outcome.schedule
        return outcome._replace(schedule=schedule._replace(anchor=convert(schedule.anchor)))

    layout = packing.Layout.of(params)
    blocks, unpack = layout.pack(params), layout.unpack
    switch = dataclasses.replace(switch, objective=switch.objective.composed(unpack, Box()))
    packed = with_anchor(before, layout.pack)
    return with_anchor(check(switch, blocks, packed, *timing), unpack)


def _few_entries(tree: Tree) -> list[Array]:
    """A small share of the entries: the smallest leaves, or else the first rows of one."""
    leaves = sorted(filter(jnp.size, jax.tree.leaves(tree)), key=jnp.size)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    allowed = max(sum(leaf.size for leaf in leaves) // _ONE_ENTRY_IN, _ONE_ENTRY_IN**2)
    totals = itertools.accumulate(leaf.size for leaf in leaves)
    if few := [leaf for leaf, total in zip(leaves, totals, strict=True) if total <= allowed]:
        return few
    first = leaves[0]
    return [first if vec.replicated(first) else first[: -(-len(first) // _ONE_ENTRY_IN)]]


class Verdict(NamedTuple):
    """The last search of `escape_saddles`, and the transform's costs so far."""

    status: Array  # RUNNING before the first search
    step: Array  # at which it was made, counting from 0; −1 before the first
    min_curvature: Array
    eps: Array
    eps_h: Array
    counts: Counts

    @property
    def success(self) -> Array:
        return self.status == int(Status.CERTIFIED)

    def __str__(self) -> str:
        if isinstance(self.status, jax.core.Tracer) or self.status.ndim:
            return repr(self)
        return (
            f"{Status(int(self.status)).name} at step {self.step}, on that step's batch: "
            f"min_curvature {self.min_curvature:.3g} (eps_h {self.eps_h:.3g}); {self.counts}"
        )


@modes.unchecked()
def last_verdict(state: Tree) -> Verdict:
    """Reads the last verdict and the counts out of any state that holds one `escape_saddles`.

    A verdict is about the parameters and the `value_fn` of its own step: on minibatches it covers
    that batch alone. To judge the parameters on all the data, call `certify`.

    Example:
        >>> optimiser = optax.chain(optax.clip(1.0), gose.escape_saddles(optax.adam(0.1)))
        >>> verdict = gose.last_verdict(optimiser.init(jnp.zeros(2)))
        >>> gose.Status(int(verdict.status)).name, int(verdict.counts.searches)
        ('RUNNING', 0)
    """
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, WrapperState))
    found = [node for node in nodes if isinstance(node, WrapperState)]
    if len(found) != 1:
        raise ValueError(
            f"`state` must hold the state of exactly one gose.escape_saddles, not {len(found)}. "
            "Pass the optimiser's state, or the part of it that you mean."
        )
    _, _, report, schedule = found[0]
    # A container such as NNX's may have wrapped each array.
    status, eps, eps_h, min_curvature, low, high, _ = jax.tree.leaves(report)
    (step,) = jax.tree.leaves(schedule.searched_at)
    return Verdict(
        status, step, jnp.where(step < 0, jnp.inf, min_curvature), eps, eps_h, Counts(low, high)
    )
