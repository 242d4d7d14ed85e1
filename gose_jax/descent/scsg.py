"""`scsg`, the descent of the sampled settings, and its handover on an ill-conditioned sum."""

import dataclasses
from typing import ClassVar, NamedTuple

import optax
from jax import Array

from gose_jax.core import Tree, checks, cost, lanes, xp
from gose_jax.descent.epochs import Epochs, PrintedEpochs
from gose_jax.descent.lbfgs import Lbfgs, LbfgsState
from gose_jax.descent.measured_epochs import MeasuredEpochs, Tuning
from gose_jax.descent.method import Context, Descent, Method, Step
from gose_jax.descent.optimiser import Optimiser
from gose_jax.objective.base import FINITE_SUM, Point
from gose_jax.objective.rows import FiniteSum

# Epochs that take this many passes over the data to gain one digit are slower than L-BFGS.
_PASSES_PER_DIGIT = 30
_SHORTEST = 1 / 16  # of a pass: rows in order, for the anchor, cost far less than rows at random


class HandoverState(NamedTuple):
    epochs: Tuning
    passes: LbfgsState
    target: Array  # the gradient norm that is the next digit
    spent: Array  # passes since the last digit


@dataclasses.dataclass(frozen=True)
class Handover(Method):
    """Epochs while they pay. Their cost grows with the condition number; L-BFGS's with its root."""

    epochs: MeasuredEpochs
    passes: Lbfgs = Lbfgs(None)

    settings: ClassVar = (FINITE_SUM,)
    adaptive: ClassVar = True
    runs_on_numpy: ClassVar = True

    def for_data(self, size: int) -> "Handover":
        return dataclasses.replace(self, passes=self.passes.for_data(size))

    def init(self, params: Tree) -> HandoverState:
        tuning = self.epochs.init(params)
        zero = xp.zeros_like(tuning.caution)
        return HandoverState(tuning, self.passes.init(params), zero, zero)

    def restart(self, state: HandoverState, params: Tree) -> HandoverState:
        epochs = self.epochs.restart(state.epochs, params)
        return state._replace(epochs=epochs, passes=self.passes.restart(state.passes, params))

    def step(
        self, objective: FiniteSum, point: Point, state: HandoverState, context: Context
    ) -> Step:
        def epoch(_: Step, live: Array) -> Step:
            move = self.epochs.step(objective, point, state.epochs, context._replace(live=live))
            # The gradient rises on the way out of a saddle, and the target rises with it.
            gained = move.point.grad_norm <= state.target
            target = xp.maximum(move.point.grad_norm / 10, xp.where(gained, 0, state.target))
            spent = xp.where(gained, 0, state.spent + move.cost.grads / objective.size)
            new = HandoverState(move.state, state.passes, target, spent.astype(target.dtype))
            return move._replace(state=new)

        def whole_pass(_: Step, live: Array) -> Step:
            move = self.passes.step(objective, point, state.passes, context._replace(live=live))
            return move._replace(state=state._replace(passes=move.state))

        slow = state.spent > _PASSES_PER_DIGIT
        unmoved = Step(point, state, cost(), xp.array(False))
        move = lanes.when(context.live & ~slow, epoch, unmoved)
        return lanes.when(context.live & slow, whole_pass, move)


def for_finite_sum(method: Method) -> Method:
    if isinstance(method, Epochs) and method.anchor_size is not None:
        raise ValueError(
            "`descent` has an `anchor_size`, which is for the stochastic setting: a finite sum's "
            "anchor is all of its rows. Leave `anchor_size` out."
        )
    if isinstance(method, MeasuredEpochs):
        return Handover(dataclasses.replace(method, rescales=False, shortest=_SHORTEST))
    return method


def scsg(
    optimiser: optax.GradientTransformation | None = None,
    *,
    batch_size: int | None = None,
    anchor_size: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The descent of the sampled settings: variance-reduced epochs of geometric length.

    Args:
        optimiser: any optax optimiser; it gets the variance-reduced gradients, and the epochs are
            as printed. Without one, step sizes are measured, an epoch that raises the value is
            undone, and a finite sum on which epochs prove slow is finished by `lbfgs`.
        batch_size: the paper's b. By default up to 256, and larger where noise is measured.
        anchor_size: the paper's B, in the stochastic setting. By default each anchor gradient
            takes as many samples as it needs to stand out from its noise.

    Example:
        >>> loss = lambda x, rows: jnp.mean((x - rows) ** 2)
        >>> descent = gose.scsg(optax.sgd(0.1), batch_size=2)
        >>> result = gose.minimize_finite_sum(loss, 0.0, jnp.arange(9.0), descent=descent)
        >>> round(float(result.params), 3)
        4.0

    Reference: Algorithms 4 and 6, after Lei, Ju, Chen and Jordan (2017).
    """
    for name, size in (("batch_size", batch_size), ("anchor_size", anchor_size)):
        if size is not None:
            checks.whole(name, size)
    if optimiser is None:
        return Descent(MeasuredEpochs(batch_size, anchor_size))
    checks.optimiser("optimiser", optimiser)
    return Descent(PrintedEpochs(batch_size, anchor_size, Optimiser(optimiser)))
