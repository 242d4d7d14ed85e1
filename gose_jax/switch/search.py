"""What follows a search: the ray of its way down, whether that was an escape, and the verdict."""

import jax.numpy as jnp
from jax import Array

from gose_jax.core import Status, Tree, first_of, vec
from gose_jax.escape import downhill, has_moved, ray_down
from gose_jax.objective import rounding
from gose_jax.objective.probe import Probed
from gose_jax.switch import newton
from gose_jax.switch.reasons import Task
from gose_jax.switch.stay import Look, Stay
from gose_jax.switch.switch import Switch

_CLEAR = 8  # roundings of the balanced norm, past which no curvature is their work
# Some saddles fall by less than rounding along every straight line. Slopes alone lead off those,
# but only so many times in a run, since nothing then shows that it gains.
_BLIND_ESCAPES = 16


class Search:
    """The search of a round that is not a step."""

    def __init__(self, switch: Switch, stay: Stay, look: Look) -> None:
        self.switch, self.stay, self.look = switch, stay, look
        point, found, thresholds = stay.point, look.finding, switch.thresholds
        # After a failure, try the other way. Beside a branch, go on in the way of the nudge.
        avoided = vec.widen(point.grad)
        if look.branches:
            back = vec.scale(-stay.side, vec.fixed_spread(point.params))
            avoided = vec.select(stay.side == 0, avoided, back)
        failed = (stay.report.status != Status.RUNNING) & (stay.report.status != Status.CERTIFIED)
        self.avoided = vec.select(failed, stay.tried, avoided)
        self.down = way_down(switch, found.direction, point.params, self.avoided)
        sized = vec.multiply(look.model.sizes, self.down) if look.model else self.down
        square, balanced = vec.dots((self.down, self.down), (sized, self.down))
        shrink = square**-0.5  # used for the curvature too: a division would be one more kernel
        self.down, curvature = vec.scale(shrink, self.down), look.bend * shrink * shrink
        self.ray = ray_down(point, self.down, curvature)
        # A direction too faint to prove a saddle is still worth a step.
        hinted = curvature < 0 if thresholds.relative else curvature <= -thresholds.eps_h / 2
        undecided = found.status == Status.INCONCLUSIVE
        self.promising = ((found.status == Status.SADDLE) | (undecided & hinted)) & ~look.misled
        # Curvature that rounding could fake must prove itself in the value.
        clear = look.bend <= -_CLEAR * rounding.of_curvature(point.params) * balanced
        self.clear = clear | (not thresholds.relative)

    def escapes(self, probed: Probed) -> Array:
        stay, model, start = self.stay, self.look.model, self.stay.point
        moved = self.promising & (probed.length > 0) & has_moved(start, probed.point)
        if not self.switch.thresholds.relative:
            return moved
        assert model and (worth := model.worth) and self.ray.bend is not None
        worthwhile = -self.ray.bend * probed.length**2 / 2 > newton.ignored(stay, worth)
        inexact = jnp.abs(start.value) > worth.fitted
        blind = inexact & (stay.report.counts.escapes < _BLIND_ESCAPES)
        return moved & (newton.is_real(stay, worth, probed) | (self.clear & (worthwhile | blind)))

    def may_retry(self, attempts: Array, judging: bool) -> Array:
        """With absolute margins, another search needs a way down that failed, or a wider one."""
        thresholds = self.switch.thresholds
        if thresholds.relative:
            return attempts < 3  # the levels of `Thresholds.margins`
        differs = self.promising | (thresholds.widest_h > thresholds.eps_h)
        return differs & (attempts < 2) & (not judging)

    def outcome(self, probed: Probed, judging: bool) -> Stay:
        stay, look, found = self.stay, self.look, self.look.finding
        escaped = self.escapes(probed)
        # In a box, a saddle needs a lower point: the box may end before the curvature tells.
        lower = probed.point.value < stay.point.value if judging else escaped
        unproven = (found.status == Status.SADDLE) & ~lower & bool(self.switch.objective.box)
        status = first_of((unproven, Status.INCONCLUSIVE), otherwise=found.status)
        certified, escaped = status == Status.CERTIFIED, escaped & (not judging)
        report = stay.report._replace(
            status=status,
            eps_h=jnp.where(certified, look.eps_h, self.switch.thresholds.eps_h),
            min_curvature=jnp.where(status == Status.NON_FINITE, jnp.nan, found.curvature),
        )
        new = stay._replace(
            point=vec.select(escaped | certified, probed.point, stay.point),
            report=report,
            attempts=stay.attempts + ~certified,
            fruitless=stay.fruitless | ((found.status == Status.SADDLE) & self.switch.probes),
            tried=vec.select(self.promising, self.down, self.avoided),
            flat=look.flat,
            moved=escaped,
        )
        # Flat rows may be all noise, so only an escape overturns the verdict without them.
        agrees = status == stay.report.status
        return vec.select((stay.task == Task.ZOOM) & ~escaped & ~(certified & agrees), stay, new)


def way_down(switch: Switch, direction: Tree, params: Tree, avoided: Tree) -> Tree:
    down = downhill(direction, avoided)
    if box := switch.objective.box:
        blocked = vec.largest(vec.subtract(box.inward(params, down), down)) > 0
        return vec.select(blocked, direction, down)
    return down
