"""The numbers that the torch code and the kernels share."""

# Status codes, as `Status` names them.
OPTIMAL, INFEASIBLE, UNBOUNDED, INVALID, UNCONVERGED = range(5)

# Scaling. Passes that bring the mean magnitude of every row and column of A to one undo the user's
# units, which Ruiz passes alone do not: a bound on x hides how small x's other coefficients are.
BALANCE_PASSES = 24
BALANCED = 1.5  # the passes end once no factor is further from one than this
RUIZ_PASSES = 4

# PDHG, after Lu and Yang, "Restarted Halpern PDHG for linear programming" (2024).
CHECK_EVERY = 20  # steps in a block, between checks
STEP_MARGIN = 0.998  # keeps τσ‖A‖² below one
RESTART_SUFFICIENT = 0.2  # restart when the fixed-point error has fallen to this share
RESTART_NECESSARY = 0.6  # or to this share, and is rising again
RESTART_ARTIFICIAL = 0.36  # or when the epoch holds this share of all steps
WEIGHT_SMOOTHING = 0.5  # how far log ω moves to its estimate at a restart

# Optimality. A residual is compared with the terms that it sums. Those can all vanish, so every
# entry of x and y counts as at least this share of the solution's size.
SIZE_FLOOR = 1e-2
# An iterate that has run off along a ray would make any residual look small, so the terms count
# for at most this many times the size of the data.
GROWTH_LIMIT = 100.0

# Certificates.
RAY_TOLERANCE = 1e-8  # a ray's residual, as a share of the terms that it sums
RAY_FLOOR = 1e-4  # as SIZE_FLOOR; lower, since a huge solution can look like a ray
RAY_MARGIN = 1e-6  # how far b'y or q'x must fall below zero, as a share of its terms

# The KKT system.
REGULARIZATION = 1e-7  # δ: makes the matrix quasi-definite; refinement removes its effect
KKT_TOLERANCE = 1e-6  # a gradient with a larger relative residual gets a warning
