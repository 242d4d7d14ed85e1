"""What a run returns, and how it reads when printed."""

import collections
import dataclasses
import textwrap
from typing import Any

import jax
import numpy as np
from jax import Array

from gose_jax.core import Counts, Reason, Status, Tree, vec
from gose_jax.objective.base import DETERMINISTIC, STOCHASTIC
from gose_jax.solve.history import History

_WIDTH, _MOST_NAMES = 100, 6
_CONVEX = ", and no curvature is below -eps_h."
_TRY_SMOOTH = (
    "Check that the loss is smooth, and try {float64}a larger eps or another learning rate."
)
_SAYS = {
    Reason.NONE: "the run has not ended. Take more steps.",
    Reason.GRADIENT_SMALL: "the gradient is at most eps" + _CONVEX,
    Reason.NOTHING_TO_GAIN: "nothing is left to gain" + _CONVEX,
    Reason.GAIN_IS_ROUNDING: "what is left to gain is rounding" + _CONVEX,
    Reason.EXACT_FIT: "an exact fit, cut short while it still nears zero" + _CONVEX,
    Reason.GRADIENT_LARGE: (
        "no negative curvature, but the descent cannot bring the gradient down to eps. "
        + _TRY_SMOOTH
    ),
    Reason.NO_STEP_HELPS: (
        "no negative curvature, but the point is not stationary and no Newton step helps. "
        + _TRY_SMOOTH
    ),
    Reason.NEWTON_TOO_SLOW: (
        "Newton steps still gain, but too slowly. Start again from these params, or write the "
        "model in parameters that depend less on each other."
    ),
    Reason.NEGATIVE_CURVATURE: (
        "there is negative curvature here, but the escape step did not get down it. Check that the "
        "loss is smooth, and try {float64}another key or a larger eps_h."
    ),
    Reason.SEARCH_UNDECIDED: (
        "the curvature search ran out of budget or precision. Try {float64}a larger "
        "max_products in the finder, a larger eps_h or rescaling the parameters."
    ),
    Reason.HESSIAN_NOT_FINITE: (
        "the Hessian is NaN or infinite here, though the gradient is finite. Smooth the loss at "
        "this point (a norm or a root at zero is the usual cause), or start elsewhere."
    ),
    Reason.VALLEY_TOO_NARROW: (
        "the minimum lies in a valley that is too narrow for this dtype, as when a feature is far "
        "from zero beside its spread. Centre the data{or_float64}."
    ),
    Reason.PARAMETERS_LOST: (
        "the loss uses the lost parameters, but does not feel them here, and starting them afresh "
        "gained nothing. Start them nearer the data, or fit a model without them."
    ),
    Reason.OUT_OF_SAMPLES: (
        "the sample budget is too small for these tolerances. Raise max_samples, or eps and eps_h; "
        "if the search itself was cut short, raise the finder's max_products."
    ),
    Reason.NOT_A_MEAN: (
        "`loss` must be a plain mean over its batch's rows, but it changes with how the rows are "
        "cut into chunks. For a sum, return the mean. For weights or a mask, divide them by their "
        "mean over all the data beforehand, and return jnp.mean(weights * terms). Or call "
        "gose.minimize."
    ),
    Reason.OUT_OF_STEPS: (
        "there is no verdict yet. Raise max_steps, or start again from these params."
    ),
    Reason.NO_FLOOR: (
        "the value falls without limit. Check the loss's sign; or give what ran away a bound or a "
        "prior, as a scale that shrinks to zero needs."
    ),
    Reason.LOSS_NOT_FINITE: (
        "the value or its gradient became NaN or infinite. Check the start, the data and the "
        "loss's domain; a norm or a root has no gradient at zero. An optax descent may need a "
        "smaller learning rate."
    ),
}
# `certify` has taken no steps, so it has other advice.
_JUDGE_SAYS = {
    Reason.NOTHING_TO_GAIN: "Newton steps would gain next to nothing" + _CONVEX,
    Reason.GRADIENT_LARGE: (
        "there is more to gain here. Run gose.minimize from this point, or pass a larger eps."
    ),
    Reason.NEGATIVE_CURVATURE: (
        "there is negative curvature here. Step along `direction`, or run gose.minimize."
    ),
    Reason.PARAMETERS_LOST: (
        "the loss uses the lost parameters, but hardly feels them here. Run gose.minimize from "
        "this point."
    ),
}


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
        eps: the gradient tolerance. Where the `decrement` decided, it is no test, but a bound on
            the gradient that follows from that.
        eps_h: the curvature tolerance, which is above its default if rounding or noise forced that.
        status: a `Status`, as an integer array.
        counts: `steps`, `values`, `grads`, `hvps`, `searches` and `escapes`.
        history: `value`, `grad_norm`, `calls`, `escaped` and `params` by step, or None.
        direction: from `certify`: at a saddle the unit way down, and zeros elsewhere.
        at_bound: for each parameter, −1 on its lower bound, +1 on its upper, and else 0; None
            with no bounds.
        reason: a `Reason`, as an integer array: the test that stopped the run.
        decrement: ½gᵀH⁻¹g, what a Newton step would gain, from the last model. None if `eps` was
            given, and in the stochastic setting.
        noise: the gain that counted as rounding; zero if no Newton step ended the run. From
            `certify`, the gain that it allows. None likewise.
        lost: for each parameter, whether the loss uses it but no longer feels it; see `PLATEAU`.
        runaway: for each parameter, whether the value falls without limit along it.
        undetermined: for each parameter, whether other values fit as well, as with a symmetry.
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
    at_bound: Tree = None
    reason: Array | None = None
    decrement: Array | None = None
    noise: Array | None = None
    lost: Tree = None
    runaway: Tree = None
    undetermined: Tree = None

    @property
    def success(self) -> Array:
        """Whether the status is `CERTIFIED`."""
        return self.status == int(Status.CERTIFIED)

    def _checked(self) -> "Result":
        """Refuses a loss that is no mean. Under `jit`, the status and its advice must do."""
        sampled = self._setting != DETERMINISTIC and not isinstance(self.status, jax.core.Tracer)
        if sampled and np.any(self.reason == Reason.NOT_A_MEAN):
            raise ValueError(_SAYS[Reason.NOT_A_MEAN])
        return self

    def _verdicts(self) -> list[str]:
        statuses = np.ravel(self.status).tolist()
        reasons = np.broadcast_to(-1 if self.reason is None else self.reason, np.shape(self.status))
        says = _SAYS | (_JUDGE_SAYS if self.direction is not None else {})
        if self._setting == STOCHASTIC:
            says[Reason.SEARCH_UNDECIDED] = says[Reason.OUT_OF_SAMPLES]
        lines, coarse = [], bool(vec.roundoff(self.params) > np.finfo(float).eps)
        cures = {"float64": "float64, " * coarse, "or_float64": ", or use float64" * coarse}
        for status, n in collections.Counter(statuses).most_common():
            own = [
                reason
                for each, reason in zip(statuses, reasons.flat, strict=True)
                if each == status
            ]
            commonest = collections.Counter(own).most_common(1)[0][0]
            advice = says.get(commonest, "").format(**cures)
            lines.append(f"{Status(status).name}{_share(n, len(statuses))}: {advice}")
        return [textwrap.fill(line, _WIDTH, subsequent_indent="  ") for line in lines]

    def _bounds(self) -> list[str]:
        if self.at_bound is None:
            return []
        sides = np.hstack(
            [np.reshape(x, (np.size(self.status), -1)) for x in jax.tree.leaves(self.at_bound)]
        )
        lower, upper = (_span(np.sum(sides == side, axis=1), ",") for side in (-1, 1))
        return [f"  at_bound       {lower} lower, {upper} upper, of {sides.shape[1]:,}"]

    def _named(self) -> list[str]:
        """One line: the parameters of the first of these kinds that any run has."""
        for label in ("runaway", "lost", "undetermined"):
            names = []
            for path, leaf in jax.tree.leaves_with_path(getattr(self, label)):
                marked = np.any(leaf, axis=tuple(range(np.ndim(self.status))))
                name = name_of(path)
                if marked.size and marked.all():
                    names.append(name)
                else:
                    names += [f"{name}{index}" for index in np.argwhere(marked).tolist()]
            if names:
                more = f" and {len(names) - _MOST_NAMES:,} more" * (len(names) > _MOST_NAMES)
                return [f"  {label:<15}{', '.join(names[:_MOST_NAMES])}{more}"]
        return []

    def _stationarity(self) -> str:
        """The test that decided."""
        if self.noise is not None and np.all(self.noise):
            level = "noise" if self.direction is None else "tolerance"
            decrement = f"{_span(self.decrement)}  ({level} {_span(self.noise)})"
            return f"  decrement      {decrement}; grad_norm {_span(self.grad_norm)}"
        return f"  grad_norm      {_span(self.grad_norm)}  (eps {_span(self.eps)})"

    def __repr__(self) -> str:
        concrete = isinstance(self.status, jax.Array | np.ndarray | np.generic)
        if not concrete or isinstance(self.status, jax.core.Tracer):
            return f"Result(status={self.status}, value={self.value}, ...)"
        counts = self.counts
        unit = "" if self._setting == DETERMINISTIC else " (in samples)"
        return "\n".join(
            [
                *self._verdicts(),
                *self._named(),
                *self._bounds(),
                f"  value          {_span(self.value, '.8g')}",
                self._stationarity(),
                f"  min_curvature  {_span(self.min_curvature)}  (eps_h {_span(self.eps_h)})",
                f"  steps {_span(counts.steps, ',')}, searches {_span(counts.searches, ',')}, "
                f"escapes {_span(counts.escapes, ',')}; values {_span(counts.values, ',')}, "
                f"grads {_span(counts.grads, ',')}, hvps {_span(counts.hvps, ',')}{unit}",
            ]
        )


def name_of(path: Any) -> str:
    """Of a leaf of the parameters."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "x"


def _share(n: int, runs: int) -> str:
    return f" ({n} of {runs})" if runs > 1 else ""


def _span(x: Any, style: str = ".3g") -> str:
    """A number, or the range of a batch of them."""
    low, high = (format(end(np.asarray(x)), style) for end in (np.min, np.max))
    return low if low == high else f"{low} to {high}"
