"""What a run returns, and how it reads when printed."""

import collections
import dataclasses
import textwrap
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gose_jax.core import Counts, Status, Tree
from gose_jax.objective.base import DETERMINISTIC, STOCHASTIC
from gose_jax.solve.history import History
from gose_jax.switch import Reason

_WIDTH = 100
_ADVICE = {
    Status.RUNNING: "the run has not ended. Take more steps.",
    Status.CERTIFIED: "the gradient is at most eps, and no curvature is below -eps_h.",
    Status.SADDLE: (
        "there is negative curvature here, but the escape step did not get down it. Try another "
        "key, float64, or a larger eps_h."
    ),
    Status.NOT_STATIONARY: (
        "the gradient is above eps, so the curvature was not examined. Run gose.minimize from "
        "here, or pass a larger eps."
    ),
    Status.INCONCLUSIVE: (
        "the curvature search ran out of budget or precision. Try a larger max_products in the "
        "finder, a larger eps_h, float64, or rescaling the parameters."
    ),
    Status.STALLED: (
        "no negative curvature, but the descent cannot bring the gradient down to eps. Try a "
        "larger eps, float64 or another learning rate, and check that the loss is smooth."
    ),
    Status.MAX_STEPS: "there is no verdict yet. Raise max_steps, or start again from these params.",
    Status.UNBOUNDED: "the value falls without limit. Check the loss's sign, or add a regulariser.",
    Status.NON_FINITE: (
        "the value or its gradient became NaN or infinite. Check the start, the data and the "
        "loss's domain, or try a smaller learning rate."
    ),
}
_WHY = {
    Reason.NOTHING_TO_GAIN: "nothing is left to gain",
    Reason.GAIN_IS_ROUNDING: "what is left to gain is rounding",
    Reason.EXACT_FIT: "an exact fit, cut short: more steps would bring it nearer zero",
    Reason.NO_STEP_HELPS: "no Newton step helps",
    Reason.OUT_OF_STEPS: "Newton steps still gain, but too slowly",
}
_HAS_DIRECTION = "there is negative curvature here. Step along `direction`, or run gose.minimize."
_BAD_HESSIAN = (
    "the Hessian is NaN or infinite here, though the gradient is finite. Smooth the loss at this "
    "point (a norm or a root at zero is the usual cause), or start elsewhere."
)
_NARROW = (
    "the minimum lies in a valley that is too narrow for this dtype, as when a feature is far from "
    "zero beside its spread. Centre the data, or use float64."
)
_OUT_OF_SAMPLES = (
    "the sample budget is too small for these tolerances. Raise max_samples, or eps and eps_h; "
    "if the search itself was cut short, raise the finder's max_products."
)

_FLAT = (
    "The minimum is flat in some direction, to about eps_h, so the parameters are not determined: "
    "others fit as well. If a part of the model has died out, as a mixture's component can, this "
    "is a plateau: try another start, nearer the data's scale."
)
_NARROW_OR_FLAT = (
    "If no parameter is redundant, this is a valley too narrow for the dtype, and the value may be "
    "far above the least. Centre the data, or use float64."
)
_WIDENED = "{} was widened above its default, because {} allows no less here."
_GAIN = (
    "A Newton step or a faint negative curvature would still gain {} in value. Run gose.minimize "
    "from here."
)
_NO_MEAN = (
    "`loss` must be a plain mean over its batch's rows, but it changes with how the rows are cut "
    "into chunks. For a sum, return the mean. For weights or a mask, divide them by their mean "
    "over all the data beforehand, and return jnp.mean(weights * terms). Or call gose.minimize."
)


class Notes(NamedTuple):
    """What a printed certificate adds."""

    flat: Array
    eps_widened: Array
    eps_h_widened: Array
    gain: Array
    no_mean: Array
    reason: Array | int = 0  # a `Reason`; none in a result that an earlier release pickled


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Result:
    """The outcome of a run: a pytree, which prints what happened and what to do next.

    Attributes:
        params: the point that was judged or, with no verdict, the best finite point.
        value: the loss there.
        aux: the loss's second output there, with `has_aux=True`.
        grad_norm: ‖∇f‖₂ there, without the entries that push outward on a bound.
        min_curvature: the least eigenvalue where the last search had the whole Hessian; else the
            lowest curvature that it saw, an upper bound up to any sampling error. Infinite before
            any search.
        eps: the gradient tolerance, which is above its default if rounding or noise forced that.
        eps_h: the curvature tolerance, likewise.
        status: a `Status`, as an integer array.
        counts: `steps`, `values`, `grads`, `hvps`, `searches` and `escapes`.
        history: `value`, `grad_norm`, `calls`, `escaped` and `params` by step, or None.
        direction: from `certify`: at a saddle the unit way down, and zeros elsewhere.
        at_bound: for each parameter, −1 on its lower bound, +1 on its upper, and else 0; None
            with no bounds.
    """

    params: Tree
    value: Array
    aux: Any
    grad_norm: Array
    min_curvature: Array
    eps: Array
    eps_h: Array
    status: Array
    counts: Counts
    history: History | None = None
    direction: Tree = None
    _setting: str = dataclasses.field(default=DETERMINISTIC, metadata={"static": True})
    _notes: Notes | None = None
    at_bound: Tree = None

    @property
    def success(self) -> Array:
        """Whether the status is `CERTIFIED`."""
        return self.status == int(Status.CERTIFIED)

    def _checked(self) -> "Result":
        """Refuses a loss that is no mean. Under `jit`, the status and its advice must do."""
        sampled = self._setting != DETERMINISTIC and not isinstance(self.status, jax.core.Tracer)
        if sampled and self._notes is not None and np.any(self._notes.no_mean):
            raise ValueError(_NO_MEAN)
        return self

    def _advice(self, status: Status) -> str:
        if status != Status.CERTIFIED and self._notes and np.any(self._notes.no_mean):
            return _NO_MEAN
        if status == Status.INCONCLUSIVE and Reason.VALLEY_TOO_NARROW in self._reasons():
            return _NARROW
        if status == Status.SADDLE and self.direction is not None:
            return _HAS_DIRECTION
        if status == Status.NON_FINITE and np.isnan(self.min_curvature).any():
            return _BAD_HESSIAN
        if status == Status.INCONCLUSIVE and self._setting == STOCHASTIC:
            return _OUT_OF_SAMPLES
        return _ADVICE[status]

    def _reasons(self) -> list[Reason]:
        return [Reason(reason) for reason in np.unique(self._notes.reason if self._notes else [])]

    def _why(self) -> str:
        told = "; ".join(_WHY[reason] for reason in self._reasons() if reason in _WHY)
        return told and f"  ({told})"

    def _bounds(self) -> list[str]:
        if self.at_bound is None:
            return []
        sides = np.hstack(
            [np.reshape(x, (np.size(self.status), -1)) for x in jax.tree.leaves(self.at_bound)]
        )
        lower, upper = (_span(np.sum(sides == side, axis=1), ",") for side in (-1, 1))
        return [f"  at_bound       {lower} lower, {upper} upper, of {sides.shape[1]:,}"]

    def _remarks(self) -> list[str]:
        if (notes := self._notes) is None:
            return []
        certified, gains = np.asarray(self.status) == Status.CERTIFIED, np.asarray(notes.gain)
        limit = "noise" if self._setting == STOCHASTIC else "rounding"
        remarks = {
            _GAIN.format(format(gains.max(), ".3g")): gains > 0,
            _FLAT: np.asarray(notes.flat) & (gains == 0),
            _NARROW_OR_FLAT: np.asarray(notes.flat)
            & (self.value.dtype == np.float32)
            & (gains == 0),
            _WIDENED.format("eps", limit): notes.eps_widened,
            _WIDENED.format("eps_h", limit): notes.eps_h_widened,
        }
        return [
            textwrap.fill(
                text + _share(n, certified.size),
                _WIDTH,
                initial_indent="  ",
                subsequent_indent="  ",
            )
            for text, holds in remarks.items()
            if (n := int(np.sum(certified & np.asarray(holds))))
        ]

    def __repr__(self) -> str:
        concrete = isinstance(self.status, jax.Array | np.ndarray | np.generic)
        if not concrete or isinstance(self.status, jax.core.Tracer):
            return f"Result(status={self.status}, value={self.value}, ...)"
        runs = np.size(self.status)
        tally = collections.Counter(map(Status, np.ravel(self.status).tolist()))
        lines = [
            textwrap.fill(
                f"{status.name}{_share(n, runs)}: {self._advice(status)}",
                width=_WIDTH,
                subsequent_indent="  ",
            )
            for status, n in tally.most_common()
        ]
        counts = self.counts
        unit = "" if self._setting == DETERMINISTIC else " (in samples)"
        return "\n".join(
            [
                *lines,
                *self._remarks(),
                *self._bounds(),
                f"  value          {_span(self.value, '.8g')}{self._why()}",
                f"  grad_norm      {_span(self.grad_norm)}  (eps {_span(self.eps)})",
                f"  min_curvature  {_span(self.min_curvature)}  (eps_h {_span(self.eps_h)})",
                f"  steps {_span(counts.steps, ',')}, searches {_span(counts.searches, ',')}, "
                f"escapes {_span(counts.escapes, ',')}; values {_span(counts.values, ',')}, "
                f"grads {_span(counts.grads, ',')}, hvps {_span(counts.hvps, ',')}{unit}",
            ]
        )


def _share(n: int, runs: int) -> str:
    return f" ({n} of {runs})" if runs > 1 else ""


def _span(x: Any, style: str = ".3g") -> str:
    """A number, or the range of a batch of them."""
    low, high = (format(end(np.asarray(x)), style) for end in (np.min, np.max))
    return low if low == high else f"{low} to {high}"
