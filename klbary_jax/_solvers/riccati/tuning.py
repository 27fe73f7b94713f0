"""Riccati's tuned numbers, each with what it trades."""

# Coefficients that change with time.
STEPS_PER_BYTE = 32  # of a float, so 128 in float32: more costs time, and gains nothing above rounding
REFINEMENT = 4  # times the steps at each retry: fewer retries to compile, against overshooting
MOST_REFINEMENTS = 3  # rougher coefficients followed, against the wait before a refusal
GRADING = 3  # of a table's times towards a date: a sharp omega is followed, at the cost of longer first steps
MATRICES = 24  # held for each piece, to refuse what would not fit in memory

# Quadratic beliefs.
CONCAVITY = 1e-4  # of a belief's largest eigenvalue: a smaller negative one is rounding, and blames no belief
BLOW_UP_HALVINGS = 20  # of the horizon, to date a blow-up

# Linear beliefs.
PATIENCE = 10  # exchanges of whole blocks that may leave no fewer rows on the wrong side: speed, against cycling

# Rounding, in units of eps: noise taken for a signal, against a signal taken for noise.
CONSTANT_SPREAD = 8  # of a row's size, below which it is constant
PIVOT_ROUNDING = 256  # the part of a row that the others leave, below which it depends on them
MULTIPLIER_ROUNDING = 100  # of the largest multiplier, against the shift that they make together
SLACK = 32  # in standard deviations, by which a free row may pass its bound

# Beliefs on a few combinations, by their number: accuracy and reach, against time and memory.
POINTS = {1: 1024, 2: 192, 3: 56}  # cells along each
WIDTHS = {1: 10.0, 2: 8.0, 3: 6.5}  # standard deviations on each side
TABLE_TIMES = {1: 97, 2: 65, 3: 33}  # at which the drift's integral is kept
LATE = 1 / 9  # of the last segment: the time left at which the combinations are made independent, as they are at 0
WIDENING = 1.5  # at each retry
INDEPENDENT = 1e-5  # the part of a combination that the others leave, below which it is rounding
NO_VARIANCE = 8  # times eps and the largest: a combination's variance that is only rounding
WORST_SHARE = 10  # times the cells' tolerance: the share of a small divergence that its error may be
CELL_TOLERANCE = 10  # times the solver's, for the cells' error, which is then extrapolated away
MOST_AT_SIDES = 1e-4  # the optimum's mass in the margins
FLOOR, CEILING = 1e-35, 70.0  # of the integral, and of its log. They span 150 nats
NEGLIGIBLE = 1e-12  # the optimum's mass in a cell, below which its value may be cut to that span
SPENT = 1e-5  # of the largest: a combination's variance to come that counts as none
MOST_DRIFT_ERROR = 0.1  # nats between the integral that the drift is read from and the true one

# Saved solutions are read with these, so a change needs a new format.
MARGIN = 0.06  # of the box on each side
SHARP, SHARP_POINTS = 1.2, 64  # once the noise to come is under this many cells, so many points replace the table
