"""Local minima of smooth nonconvex functions, certified not to be saddles.

The names below are the public interface. So are `curvature.finder` and `curvature.products`,
for those who write a finder. All other modules are internal.
"""

from gose_jax import paper, plot, problems
from gose_jax.core import Reason, Status
from gose_jax.curvature.lanczos import lanczos
from gose_jax.curvature.neon2 import neon2
from gose_jax.curvature.oja import neon2_online, oja
from gose_jax.curvature.shift_invert import neon2_svrg, shift_invert
from gose_jax.descent.guarded_agd import guarded_agd
from gose_jax.descent.lbfgs import lbfgs
from gose_jax.descent.scsg import scsg
from gose_jax.escape import fixed_step, searched_step
from gose_jax.formats import install_old_names, upgrade
from gose_jax.solve.api import certify, minimize, minimize_finite_sum, minimize_stochastic
from gose_jax.solve.covariance import covariance
from gose_jax.solve.result import Result
from gose_jax.solve.solver import Solver
from gose_jax.training.transform import escape_saddles, last_verdict

install_old_names()

__all__ = [
    "Reason",
    "Result",
    "Solver",
    "Status",
    "certify",
    "covariance",
    "escape_saddles",
    "fixed_step",
    "guarded_agd",
    "lanczos",
    "last_verdict",
    "lbfgs",
    "minimize",
    "minimize_finite_sum",
    "minimize_stochastic",
    "neon2",
    "neon2_online",
    "neon2_svrg",
    "oja",
    "paper",
    "plot",
    "problems",
    "scsg",
    "searched_step",
    "shift_invert",
    "upgrade",
]
