"""The numbers that the torch code and the kernels share."""

# Status codes, as `Status` names them.
OPTIMAL, INFEASIBLE, UNBOUNDED, INVALID, UNCONVERGED = range(5)
DOUBTFUL = 5  # an engine's word for a sample that other units may serve better; users never see it

# The columns of a solve's `info`.
INFO_COLUMNS = 6
STATUS, ITERATIONS, METHOD, PRIMAL_RESIDUAL, DUAL_RESIDUAL, GAP = range(INFO_COLUMNS)

# What `Solution.method` calls each method. The column METHOD holds a place in this table, and
# pickles keep that place, so add new names at the end.
METHOD_NAMES = (
    "unknown",
    "pdhg",
    "newton",
    "interior_point",
    "admm",
    "pdg",
    "clarabel",
    "cvxpylayers",
    "cvxpylayers+newton",
    "learned",
    "repair",
    "active_set",
)
METHOD_CODES = {name: code for code, name in enumerate(METHOD_NAMES)}

# Scaling. Passes that bring the mean magnitude of every row and column of A to one undo the user's
# units, which Ruiz passes alone do not: a bound on x hides how small x's other coefficients are.
BALANCE_PASSES = 24
BALANCED = 1.5  # the passes end once no factor is further from one than this
RUIZ_PASSES = 4
NEGLIGIBLE_ENTRY = 1e-13  # of A's largest; the kernels take less for noise, and do not scale it up

# PDHG, after Lu and Yang, "Restarted Halpern PDHG for linear programming" (2024). These define the
# map of `steps=K`, so a change would alter what stored layers return.
CHECK_EVERY = 20  # steps in a block, between checks
STEP_MARGIN = 0.998  # keeps τσ‖A‖² below one
RESTART_SUFFICIENT = 0.2  # restart when the fixed-point error has fallen to this fraction
RESTART_NECESSARY = 0.6  # or to this fraction, and is rising again
RESTART_ARTIFICIAL = 0.36  # or when the epoch holds this fraction of all steps
WEIGHT_SMOOTHING = 0.5  # how far log ω moves to its estimate at a restart
WEIGHT_JUMP = 100.0  # a restart changes ω by at most this factor, lest one odd estimate derail it
WEIGHT_NOISE_POWER = 0.75  # a relative drift below eps to this power is rounding, and leaves ω be
POWER_ITERATIONS = 12  # for ‖A‖
NORM_MARGIN = 1.04  # so few power iterations fall a little short
# The anchor damps the circling of a linear program's iterates. A quadratic term mostly damps that
# itself, and then the anchor only holds them back. So such a problem starts with a loose one.
LOOSE_STEPS = 1000
LOOSE_RELAXATION = 1.85
LOOSE_STRENGTH = 0.1

# Optimality. A residual is compared with the terms that it sums. Those can all vanish, so every
# entry of x and y counts as at least this fraction of the solution's size.
SIZE_FLOOR = 1e-2
# The gap's floor rests on the least sizes that the data gives x or y, since the product of their
# largest entries can dwarf the objective. Rounding keeps it above this fraction of that product.
GAP_FLOOR = 1e-6
# An iterate that has run off along a ray would make any residual look small, so the terms count
# for at most this many times the size of the data.
GROWTH_LIMIT = 100.0

# Accuracy. An answer must also pass a componentwise test, at this many times the residual that the
# solver aims for.
COMPONENTWISE_SLACK = 1e3
DISTANCE_SLACK = 10.0  # and x must be within this many times the tolerance of the solution
NOISE_TO_ERROR = 1e-4  # an entry below this fraction of that test's bound is rounding noise
SINGLE_ROUNDING = 4 * 2.0**-23  # what a few operations in float32 leave
FAINT_SLOPE = 1e-7  # an exp with a smaller share of the objective's terms may have run off
CONE_RANGE = 1e-6  # a cone whose sides are further apart than this needs units of its own

# Certificates.
# A huge solution looks like a ray, so a ray's residual must be a far smaller fraction of the terms
# that it sums, and those have no floor. Entries that should vanish are cleared instead.
RAY_TOLERANCE = 1e-11
RAY_NOISE = 1e-9  # the fraction of a ray's largest entry below which an entry is cleared
RAY_FLOOR = 1e-4  # as SIZE_FLOOR, for the terms of b'y and q'x
RAY_MARGIN = 1e-6  # how far b'y or q'x must fall below zero, as a fraction of its terms

# The KKT system.
REGULARIZATION = 1e-7  # δ: makes the matrix quasi-definite; refinement removes its effect
KKT_TOLERANCE = 1e-6  # a gradient with a larger relative residual gets a warning
KKT_AIM = 1e-8  # above this a solve has stalled, and is tried again by other means
KKT_GOAL = 1e-10  # a solve goes on to this, as a poor condition magnifies its residual
KKT_COMPONENTWISE = 1e-6  # the same, for its componentwise residual
