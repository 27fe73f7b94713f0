"""The dual's tuned numbers, each with what it trades. All three families of solver share them."""

# When Newton's method stops: accuracy, against evaluations that only chase rounding.
TOLERANCE = 3e-3  # the largest miss that is a success, in standard deviations
JOINT_ALLOWANCE = 3  # times that for a combination of rows, which carries more rounding than any one
AIM_POWER, AIM_SHARE = 0.7, 4  # it stops at once at a miss of eps^AIM_POWER / AIM_SHARE
PROGRESS = 0.7  # within the tolerance, a step must cut the miss to this share
ACTIVE_SET_PASSES = 3  # more inequalities released in one step, against one eigendecomposition each

# The trust region, in standard deviations of the exponent: fewer steps, against overshooting into overflow.
FIRST_RADIUS, GROWTH, SHRINKAGE, LARGEST_RADIUS = 4.0, 3, 4, 1e9

# A target that lies RARE standard deviations out is first approached by pushes, in nats: further tails, against steps.
RARE, LONGEST_PUSH, MOST_PUSHES = 100, 20.0, 5
LEAST_PUSHED = 1e-6  # of a row's range: a smaller miss may be rounding

# A certain row's multiplier in an exact solver: less of the forbidden left, against the range of omega.
CERTAIN, MOST_LEFT = 40.0, 1e-5
DAMPED_STEPS = 12  # for bins, after which the damping fades, so that infeasible ones can run off

# Rounding, in units of eps: noise taken for a miss, against a miss taken for noise.
MEAN_ROUNDING, DEVIATION_ROUNDING = 4, 30  # in the slope, from a row's size and from its spread
CONSTANT_SPREAD, CONSTANT_MISS = 8, 100  # below which a row is constant, and its target is met
VALUE_ROUNDING = 1000  # in the dual's value
EIGENVALUE_NOISE = 8
EXACT_EIGENVALUE_NOISE = 80  # for rows that are dependent exactly or else not nearly
CONFLICT_ROUNDING = 100

# Values that beliefs leave free, in their own units: nearer the optimum, against more solves.
ROUGH_PINS, EXACT_PINS, MOST_PIN_STEPS = 0.1, 1e-3, 30
MOST_SECANTS = 8  # for a single value, after which its bracket is bisected
ON_ATOM = 0.01  # a miss that is left this large comes from an atom, which then lies no further off
PIN_STARTS = 0.0, -0.6, 0.6, -1.2, 1.2  # standard deviations from the mean, where a variance is lowered

# Naming a failure's cause.
ENOUGH_STEPS, RUNAWAY = 30, 10  # a multiplier this many standard deviations out, after those steps, is running off
LOST_DIGITS = 1e-3  # nats of rounding in the exponent, from multipliers that cancel
BLAMED_SHARE, STRONG_SHARE = 0.05, 0.2  # of the furthest multiplier: for infeasible rows, and for a small sample
INVOLVED = 1e-4  # a row's squared part in a dependence
FAR_FROM_ZERO = 100  # standard deviations, beyond which a quantity and its square look dependent
DECIMAL_SLACK = 3e-3  # in standard deviations: what typing a probability to three places can cost
