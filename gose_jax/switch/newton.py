"""A damped Newton step: what to ask of the model, where to probe, and what the outcome shows."""

import jax
import jax.numpy as jnp
from jax import Array

from gose_jax.core import Status, Tree, vec
from gose_jax.curvature.model import FLAT_ULPS, Solve
from gose_jax.objective import rounding
from gose_jax.objective.balancing import reaches_of
from gose_jax.objective.base import Point
from gose_jax.objective.probe import TRIALS, Probed, Ray
from gose_jax.objective.rounding import Worth
from gose_jax.switch import reasons, swerve
from gose_jax.switch.reasons import Reason, Task
from gose_jax.switch.stay import Look, Progress, Stay
from gose_jax.switch.tolerances import Thresholds

_FLATTEN = 0.2  # Wolfe's constant: low enough to lengthen the steps down x⁴ or an exponential
_SHORT, _RELAX = 0.25, 10  # a step cut this short raises the damping; a longer one divides it
_LAST_TRIALS = 2  # for a step that is all but rounding; more would only chase noise
_STRIDE_DIGITS = 1.5  # a stride trusts curvature down to this power of the roundoff
_SETTLED_DIGITS = 0.25  # of each parameter, before the last step of an exact fit doubles them


def solve_for(thresholds: Thresholds, stay: Stay, point: Point, worth: Worth) -> Solve:
    assert stay.progress is not None
    striding, faint = stay.task == Task.STRIDE, vec.roundoff(point.params) ** _STRIDE_DIGITS
    damping = jnp.where(striding, faint, stay.progress.damping)
    shrink = thresholds.eps / (4 * point.grad_norm)
    return Solve(point.value, point.grad, damping, worth.exact, shrink, striding)


class Step:
    """The step of a round that is a `STEP`, a `STRIDE` or a `SWERVE`."""

    def __init__(self, thresholds: Thresholds, stay: Stay, look: Look) -> None:
        assert stay.progress and look.model and look.model.worth
        self.thresholds, self.box = thresholds, look.box
        self.stay, self.before = stay, stay.progress
        self.answer, sizes, self.suspect, self.worth = *look.model[:3], look.model.worth
        params, whole = stay.point.params, look.box.mask(self.answer.direction)
        # An entry that could only flip its last bit stays, so that its noise hides no other's gain.
        felt = _beyond(whole, rounding.of_params(params))
        settled = vec.scale(vec.roundoff(params) ** _SETTLED_DIGITS, vec.magnitudes(params))
        unsettled = jax.tree.map(jnp.sign, _beyond(whole, settled))
        slope, square, changes = vec.dots(
            (stay.point.grad, felt), (vec.multiply(sizes, whole), whole), (unsettled,) * 2
        )
        self.gain, self.settles = jnp.abs(slope) / 2, changes == 0
        self.curvature = vec.ratio(jnp.abs(slope), square)  # balanced, along the step
        last = self.gain <= self.worth.exact
        direction = vec.select(last | ~(slope < 0), whole, felt)
        if not thresholds.exhaustive:
            alone = _steepest_alone(look.box.mask(stay.point.grad), sizes)
            direction = vec.select(last & (self.before.idle % 2 == 1), alone, direction)
        few = _LAST_TRIALS if thresholds.exhaustive else 1
        ray = Ray(direction, _FLATTEN, None, jnp.where(last, few, TRIALS), self.before.noise)
        self.ray = swerve.ray(stay, ray, self.worth)

    @property
    def surveys(self) -> Array:
        """Whether rounding is in question: when a step has not helped, or is a long one."""
        doubtful = (self.before.idle > 0) | self.stay.asks_the_loss
        return doubtful & self.thresholds.exhaustive

    @property
    def in_valley(self) -> Array:
        return self.curvature <= FLAT_ULPS * rounding.of_curvature(self.stay.point.params)

    @property
    def reaches(self) -> Array:
        """The length of the proposed step, in reaches."""
        return vec.largest(vec.divide(self.ray.direction, reaches_of(self.stay.point.params)))

    def leaps(self, probed: Probed) -> Array:
        """Whether a step, as proposed or as probed, goes past one reach for no real fall."""
        start, far = self.stay.point, self.reaches * jnp.maximum(probed.length, 1) > 1
        in_vain = (start.value - probed.point.value <= start.resolution) & ~self.is_bent(probed)
        return (self.stay.task == Task.STEP) & far & in_vain

    def outcome(self, probed: Probed) -> Stay:
        """A step is taken unless it leaps on noise. A long one is taken only for a real fall."""
        stay, bent = self.stay, self.is_bent(probed)
        stayed = stay._replace(progress=self.before._replace(noise=probed.noise))
        strode = vec.select(is_real(stay, self.worth, probed), afresh(stay, probed.point), stayed)
        new = vec.select(stay.task == Task.STEP, self._stepped(probed, bent), strode)
        if stay.memory and stay.memory.current is not None:
            current = stay.memory.current & self._keeps_rows(probed)
            new = new._replace(memory=stay.memory._replace(current=current))
        if not self.box:
            return new
        blocked = jax.tree.map(lambda a, b: bent & (a | b), stay.blocked, self._blocked(probed))
        return new._replace(blocked=blocked)

    def _keeps_rows(self, probed: Probed) -> Array:
        """Whether the step was short and had nothing to gain, and no row may be noise.

        After any real step, however short, a row can have vanished, and would hide a saddle.
        """
        slight = self.settles & (self.gain <= self.worth.exact) & (probed.length <= 1)
        return (self.stay.task == Task.STEP) & slight & ~(self.suspect | self.stay.wary)

    def _blocked(self, probed: Probed) -> Tree:
        """The parameters that the step would have taken past the bounds that they end on."""
        end = vec.select(self.stay.task == Task.STEP, probed.point.params, self.stay.point.params)
        direction = self.ray.direction
        return jax.tree.map(jnp.not_equal, self.box.inward(end, direction), direction)

    def is_bent(self, probed: Probed) -> Array:
        """Whether bounds spoilt the step. The next holds those parameters, and is not damped."""
        if not self.box:
            return jnp.array(False)
        return _any(self._blocked(probed)) & (probed.length < 1) & (self.gain > self.worth.exact)

    def _stepped(self, probed: Probed, bent: Array) -> Stay:
        # Along flat directions the slopes may be all noise, and lead onto a plateau.
        refuted = (self.in_valley | self.stay.wary) & self.leaps(probed)
        # If the probe cut such a step short, it is harmless, and its length sets the damping.
        old, worth, refused = self.before, self.worth, refuted & (self.reaches * probed.length > 1)
        end, length = vec.select(refused, Probed.nowhere(self.stay.point)[:2], probed[:2])
        undamped, curvature = (old.damping == 0) & ~_any(self.stay.blocked), self.curvature
        fell = end.value < old.lowest_value - rounding.of_value(end.params, end.value)
        raised = jnp.where(length > 0, curvature / length, 1)
        relaxed = jnp.where(fell & (old.damping > curvature / _RELAX), old.damping / _RELAX, 0)
        overshot = (length < _SHORT) & (fell | (old.damping == 0)) & (self.gain > worth.exact)
        damping = jnp.where(bent, old.damping, jnp.where(overshot, raised, relaxed))
        # A refuted step's gain stands if its slope shows within one reach, as at a kink.
        void = refuted & (self.gain <= probed.noise * jnp.maximum(self.reaches, 1))
        gain = jnp.where(undamped, jnp.where(void, 0, self.gain), old.gain)
        new = Progress(
            damping=jnp.where(jnp.isfinite(damping), damping, 0),
            gain=gain,
            lowest_gain=jnp.fmin(old.lowest_gain, gain),
            lowest_value=jnp.minimum(old.lowest_value, end.value),
            noise=probed.noise,
            idle=jnp.where(fell | (gain < old.lowest_gain / 2), 0, old.idle + ~bent),
            taken=old.taken + 1,
        )
        facts = reasons.Steps(
            exhaustive=self.thresholds.exhaustive,
            small=end.grad_norm <= self.thresholds.eps,
            gain=gain,
            complete=undamped & ~refuted & self.answer.complete,
            negligible=jnp.where(self.settles, worth.exact, worth.negligible),
            noise=new.noise,
            fitted=jnp.maximum(gain, jnp.abs(end.value)) <= worth.fitted,
            vanished=gain <= worth.vanished,
            flat=self.answer.flat,
            idle=new.idle,
            taken=new.taken,
        )
        steps = reasons.why_steps_end(facts)
        return self.stay._replace(point=end, progress=new, steps=steps, moved=fell)


def _steepest_alone(grad: Tree, sizes: Tree) -> Tree:
    """A step in the parameter of steepest slope, for when only a given `eps` is left to meet.

    A whole step moves far along any valley, which rounds every term afresh. This leaves most of
    that rounding as it is, and so can cancel it.
    """
    top = vec.largest(grad)
    return jax.tree.map(lambda g, size: jnp.where(jnp.abs(g) < top, 0, -g / size), grad, sizes)


def _any(flags: Tree) -> Array:
    return jnp.array([x.any() for x in jax.tree.leaves(flags)], bool).any()


def _beyond(step: Tree, least: Tree) -> Tree:
    return jax.tree.map(lambda move, size: jnp.where(jnp.abs(move) <= size, 0, move), step, least)


def ignored(stay: Stay, worth: Worth) -> Array:
    """A gain that the steps have decided to do without."""
    return jnp.where(stay.steps == Reason.EXACT_FIT, worth.fitted, worth.negligible)


def is_real(stay: Stay, worth: Worth, probed: Probed) -> Array:
    """Whether the probe found the value lower, by more than rounding explains."""
    least = jnp.maximum(jnp.maximum(probed.noise, worth.exact), ignored(stay, worth))
    return stay.point.value - probed.point.value > least


def afresh(stay: Stay, point: Point) -> Stay:
    """At a lower point, for which no verdict holds yet."""
    assert stay.progress is not None
    return stay._replace(
        point=point,
        report=stay.report._replace(status=jnp.int32(Status.RUNNING)),
        progress=Progress.start(point, stay.progress.taken + 1),
        steps=jnp.int32(Reason.NONE),
        attempts=jnp.int32(0),
        fruitless=jnp.array(False),
        moved=jnp.array(True),
    )
