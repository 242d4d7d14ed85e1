"""The tolerances as given, and the one record of thresholds that is made from them."""

from typing import NamedTuple

import jax
from jax import Array

from gose_jax.core import Scalar, Tree, checks, vec, xp
from gose_jax.curvature.finder import Rows

DELTA = 1e-4
_WIDEST_H = 1e-2  # of the Hessian's norm, where the noise of a batch allows no less
_COARSE_DIGITS = 1 / 3  # curvature within this share of the digits of its row may be harmless


class Scale(NamedTuple):
    """What the trust region has learnt at a point. It stands in for tolerances that are unset."""

    rows: Rows
    noise: Array  # a fall of the value that is not worth having
    exact_fit: Array  # whether the value is as good as zero
    vanished: Array  # a gain that is nothing beside all that the run has gained

    @property
    def unfelt_slopes(self) -> Tree:
        """Those that a move too small to change the value could turn round."""
        return jax.tree.map(lambda size: xp.sqrt(size) * xp.sqrt(self.noise), self.rows.sizes)


class Thresholds(NamedTuple):
    eps: Array
    eps_h: Array
    delta: Scalar
    widens: bool  # whether `eps` yields to rounding
    exhaustive: bool  # whether a run goes on until nothing is left to gain
    follows: bool  # whether `eps_h` is unset too
    widest_h: Array  # the `eps_h` of a second search, if the first was undecided
    shares: Tree = None  # of `eps_h`, for each entry

    @property
    def relative(self) -> bool:
        """Whether curvature is judged against the size of its own rows."""
        return self.exhaustive and self.follows

    @property
    def adapts(self) -> bool:
        """Whether `in_units` applies: no Newton steps tell what is left to gain."""
        return self.widens and not self.exhaustive

    def in_units(self, lipschitz: Array) -> "Thresholds":
        """For a loss whose Hessian has about this norm. Unset tolerances shrink with one below 1.

        From 0.1 down, they stand to the Hessian as they do to one of norm 10.
        """
        if not self.adapts:
            return self
        unit = xp.where((lipschitz > 0) & (lipschitz < 1), lipschitz * lipschitz.clip(0.1), 1)
        new = self._replace(eps=unit * self.eps)
        if not self.follows:
            return new
        widest = xp.where(xp.isfinite(lipschitz), _WIDEST_H * lipschitz, 0)
        return new._replace(eps_h=unit * self.eps_h, widest_h=xp.maximum(widest, unit * self.eps_h))

    def beside_rows(self, rows: Tree, first: float, widest: float) -> "Thresholds":
        """With an unset `eps_h` as a share of each of the Hessian's `rows`, in two searches."""
        if not self.follows:
            return self
        top = vec.largest(rows)
        shares = vec.scale(1 / top, rows)
        return self._replace(eps_h=first * top, widest_h=widest * top, shares=shares)

    def eps_h_at(self, attempt: Scalar) -> Array:
        return self.eps_h if self.exhaustive else xp.where(attempt > 0, self.widest_h, self.eps_h)

    def share_of_delta(self, number: Array) -> Array:
        """For the search with this number, from 1. The shares sum to 1 over any run.

        A wrong verdict needs the test of a condition that is false to fail, so the tests of the two
        conditions can both have it all.
        """
        k = number.astype(self.eps.dtype)
        return (self.delta / xp.where(k <= 1, 4 / 3, 4 * k * (k - 1))).astype(k.dtype)

    def margins(
        self, params: Tree, scale: Scale, resolution: float, attempt: Array, fruitless: Array
    ) -> Tree:
        """Each entry's own eps_h, where that is `relative` to its row.

        The first search asks for all that it can resolve. After a way down that proved `fruitless`,
        the next asks only for curvature that stands out beside the largest row, and beside a
        vanished gain. Each stays within `eps_h` until that has failed too.
        """
        sizes, vanished = scale.rows.sizes, scale.vanished
        capped, top = attempt <= xp.where(fruitless, 1, 0), vec.largest(sizes)

        def margin(size: Array) -> Array:
            wide = vec.roundoff(params) ** _COARSE_DIGITS * xp.where(
                fruitless, top, xp.where(attempt > 1, size, 0)
            )
            wide = xp.maximum(wide, fruitless * xp.minimum(vanished, self.eps_h))
            chosen = xp.maximum(resolution * size, wide)
            chosen = xp.where(capped, xp.minimum(chosen, self.eps_h), chosen)
            return xp.fmax(chosen, xp.finfo(size.dtype).smallest_normal * 2**24).astype(size.dtype)

        return jax.tree.map(margin, sizes)


class Tolerances(NamedTuple):
    """As the user gave them: None stands for the default."""

    eps: Scalar
    eps_h: Scalar
    delta: Scalar

    def checked(self) -> "Tolerances":
        for name in ("eps", "eps_h"):
            if getattr(self, name) is not None:
                checks.positive(name, getattr(self, name))
        checks.positive("delta", self.delta, below=1)
        return self

    def thresholds(self, params: Tree, default_eps: float, exact: bool) -> Thresholds:
        """Only a run on an `exact` loss can go on until nothing is left to gain."""
        eps = xp.asarray(default_eps if self.eps is None else self.eps, vec.real_dtype(params))
        # It follows `eps` as given, not as widened: a coarse gradient excuses no curvature.
        eps_h = xp.sqrt(eps) if self.eps_h is None else xp.asarray(self.eps_h, eps.dtype)
        delta, unset = xp.asarray(self.delta, eps.dtype), self.eps is None
        follows = unset and self.eps_h is None
        return Thresholds(eps, eps_h, delta, unset, exact and unset, follows, eps_h)
