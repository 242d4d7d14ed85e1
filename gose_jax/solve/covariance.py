"""Standard errors after a fit."""

import dataclasses
import textwrap
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gose_jax.core import Scalar, Tree, checks, vec, xp
from gose_jax.curvature.spread import Trouble, has_numbers, spread_at
from gose_jax.objective.bounds import refuse_outside
from gose_jax.solve import task as tasks
from gose_jax.solve.result import name_of
from gose_jax.solve.running import either_way

MOST_PARAMETERS = 2000  # time grows with the cube of their number
_MOST_ROWS, _WIDTH = 40, 100
_TROUBLES = {
    Trouble.OFF_MINIMUM: "The minimum is about {distance:.2g} errors away, so these are not the "
    "errors of a fit. Run gose.minimize from here.",
    Trouble.SADDLE: "No errors: this is a saddle, not a minimum. Run gose.minimize from here.",
    Trouble.UNRESOLVED: "No errors: {dtype} cannot resolve the Hessian. Try {float64}centring the "
    "data or other parameters.",
    Trouble.TOO_FAINT: "Some errors are finite, but so large that {dtype} cannot resolve them. "
    "They are shown as infinite. Try {float64}centring the data or other parameters.",
    Trouble.NON_FINITE: "No errors: the loss, its gradient or its Hessian is not finite here.",
}
_UNDETERMINED = "An infinite error means that the data do not determine that parameter"
_OR_UNRESOLVED = ", or that {dtype} cannot resolve the Hessian: centre the data, or use float64"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Covariance:
    """What `covariance` returns: a pytree, which prints as a table.

    Attributes:
        params: the point.
        stderr: like `params`. Infinite where the data do not determine one; NaN where a bound
            holds one, and everywhere if there are no errors to give.
        matrix: in the order of `ravel_pytree`. Off the diagonal, NaN for all of those.
        correlation: likewise.
    """

    params: Tree
    stderr: Tree
    matrix: Array
    correlation: Array
    _distance: Array
    _trouble: Array

    @property
    def success(self) -> Array:
        """Whether the point is within a tenth of an error of a minimum that the dtype resolves."""
        return self._trouble == int(Trouble.NONE)

    def __repr__(self) -> str:
        concrete = isinstance(self._trouble, jax.Array | np.ndarray | np.generic)
        if not concrete or isinstance(self._trouble, jax.core.Tracer) or self._trouble.ndim:
            return f"Covariance(success={self.success}, stderr={self.stderr}, ...)"
        trouble, dtype = Trouble(int(self._trouble)), self.matrix.dtype
        notes = [_TROUBLES[trouble]] if trouble else []
        if np.isinf(np.diagonal(self.matrix)).any() and trouble != Trouble.TOO_FAINT:
            notes.append(_UNDETERMINED + _OR_UNRESOLVED * (dtype != np.float64) + ".")
        words = {"dtype": dtype, "float64": "float64, " * (dtype != np.float64)}
        notes = [note.format(distance=float(self._distance), **words) for note in notes]
        return "\n".join([*(textwrap.fill(note, _WIDTH) for note in notes), *self._table()])

    def _table(self) -> list[str]:
        rows = [("parameter", "value", "error")]
        leaves = jax.tree.leaves_with_path(self.params), jax.tree.leaves(self.stderr)
        for (path, values), errors in zip(*leaves, strict=True):
            name = name_of(path)
            values = np.asarray(values)
            for index, error in np.ndenumerate(np.asarray(errors, float)):
                held = np.isnan(error) and has_numbers(self._trouble)
                label = name + (str(list(index)) if index else "")
                shown = f"{error:.3g}" + " (held by a bound)" * bool(held)
                rows.append((label, f"{float(values[index]):.6g}", shown))
        rows, rest = rows[: _MOST_ROWS + 1], len(rows) - _MOST_ROWS - 1
        left, middle = (max(len(row[i]) for row in rows) for i in (0, 1))
        lines = [f"{name:<{left}}  {value:>{middle}}  {error}" for name, value, error in rows]
        return lines + [f"and {rest:,} more, in `stderr`"] * (rest > 0)


def covariance(
    fun: Callable[..., Any],
    params: Tree,
    *,
    args: Any = (),
    lower: Tree = None,
    upper: Tree = None,
    scale: Scalar = 1.0,
) -> Covariance:
    """`scale` times the inverse Hessian at a minimum, and the standard errors that follow from it.

    At a saddle, or where the dtype cannot resolve the Hessian, every number is NaN and the printed
    result says why.

    Args:
        fun: the loss, as for `minimize`.
        params: its minimum, such as `result.params`: up to 2,000 real numbers.
        args: further arguments of `fun`.
        lower: bounds as for `minimize`. The errors are conditional on what they hold.
        upper: likewise.
        scale: 1 for a negative log-likelihood, and 2 for a χ².

    Example:
        >>> chi2 = lambda p: ((p["mass"] - 3) / 0.5) ** 2
        >>> print(gose.covariance(chi2, {"mass": 3.0}, scale=2))
        parameter  value  error
        mass           3  0.5
    """
    checks.parameters("params", params)
    checks.positive("scale", scale)
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("`params` must be real. Pass a complex number's two parts as two.")
    if (size := sum(map(np.size, jax.tree.leaves(params)))) > MOST_PARAMETERS:
        raise ValueError(
            f"`params` has {size:,} entries, and gose.covariance forms the whole Hessian of at "
            f"most {MOST_PARAMETERS:,}. Pass those that matter, and the rest in `args`."
        )
    refuse_outside("params", params, lower, upper)
    return _covariance(tasks.deterministic(fun, args=args, lower=lower, upper=upper), params, scale)


@either_way
def _covariance(task: tasks.Task, params: Tree, scale: Scalar) -> Covariance:
    params = checks.as_parameters(params)
    scale = xp.asarray(scale, vec.real_dtype(params))
    exact = task.objective().as_exact(key=None)
    root, undetermined, held, distance, trouble = spread_at(exact, params, scale)
    blank = held | ~has_numbers(trouble)
    unknown, sizes = blank | undetermined, xp.linalg.norm(root, axis=1)
    units = xp.where(unknown[:, None], xp.nan, root / sizes[:, None])
    diagonal = xp.eye(len(root), dtype=bool)
    correlation = xp.where(diagonal & ~unknown, 1, xp.clip(units @ units.T, -1, 1))
    errors = xp.where(blank, xp.nan, xp.where(undetermined, xp.inf, xp.sqrt(scale) * sizes))
    matrix = xp.where(diagonal, errors**2, xp.outer(errors, errors) * correlation)
    return Covariance(
        params, vec.flatten(params)[1](errors), matrix, correlation, distance, trouble
    )
