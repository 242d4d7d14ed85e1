"""Every tuned constant of the trust region, with its reason."""

# The ratio test (Nocedal and Wright, Algorithm 4.1).
ACCEPT = 0.1  # of the predicted reduction. With less, a step may leap over a well onto a plateau.
EXPAND = 0.75  # past this ratio the model is good, and the radius may grow
SHRINK = 0.25  # of a rejected step's length
GROW = 3  # times a good step's length; a little over the usual 2, for long flat valleys

# The stop.
CONVERGING = 0.5  # within the noise, steps go on while the predicted reduction falls by this factor
STATIONARY = 100  # noises of Newton decrement. If no step gains though more is left, it is a stall.
MOST_STEPS = 100  # in one turn; the descent, which is cheaper, then has another
MOST_TURNS = 24  # that crawl. After a third of them, which NIST's fits never need, come restarts.
PATIENCE = 40  # tries at anything that gains only slowly or by luck
FLAT_PATIENCE = 8  # with a flat direction, once an exact fit is within rounding of its terms
# A fit that is exact never comes within rounding of its own value. So these are shares of the terms
# that cancel in it.
EXACT = 1e-24  # a reduction that ends it, with twelve digits in each parameter
FITTED = 1e-12  # a value that counts as zero
# Far along a valley, as with raw calendar years, the parameters' effects cancel.
CANCELLING = 1000  # times the sum, past which they do. Ordinary correlations stay well below.
NARROW = 0.01  # of the value. With that much noise there, the fit may be short of its least.

# The subproblem.
FLAT = 32  # ulps of the scaled Hessian's norm, within which a curvature may be far too high
MOST_FACES = 8  # of the box, for one step; each solves the subproblem again
MOST_PRODUCTS = 5000  # for one solve, so that the model is renewed now and then
LONG_SOLVE = 300  # products, past which equilibrating the rows pays even if they look even
# A valley can be far flatter than any curvature seen. So a solve whose gain could pass for rounding
# goes on until its residual, beside the root of the value, is rounding too, or is below this.
DEEPEST = 1e-9

# Inert parameters.
FELT = 1000  # noises. A smaller change of the loss may be the tail of a plateau.
SCAN_FACTOR = 4  # between a scan's moves. Bisection finds a way down that lies between two.
SCAN_STEPS = 16  # which reach 10⁹ typical sizes, for raw units
GROUPS = 16  # that are scanned apart. In a longer vector, each holds every 16th parameter.
CLEAR = 1e-3  # of the value. Such a gain is worth a refusal, and such a change sizes the restarts.
RESTARTS = 8  # that may fail in a row. The last is 1000 times nearer zero, as raw times need.
