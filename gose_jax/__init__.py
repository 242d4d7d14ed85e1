from gose_jax.solver import Solver, solve
from gose_jax.status import Status
from gose_jax import checks
from gose_jax.descent.lbfgs import lbfgs
def minimize(fun,x0,key=None,**o): return solve(Solver.deterministic(fun,**o),x0,checks.seed(key),None)
