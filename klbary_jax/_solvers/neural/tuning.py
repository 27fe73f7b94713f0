"""The learners' tuned numbers, each with what it trades."""

from typing import Any

# The time grid: less bias, against the cost of an update. Each pair is for smooth beliefs, then for discontinuous ones.
STEPS = 64, 256
STEPS_IN_MANY_DIMENSIONS = 32, 96
REGRESSION_STEPS = 48, 32  # with up to RATE_NOISES noises, and with more
MOST_STEPS = 4096
ROUGHEST = 0.15  # the coefficients' change in a step, against its noise, before the pilot asks for more steps
STEP_MULTIPLE = 32  # so that like problems share compiled code
STEP_MARGIN, TRUSTED_EXCESS, BLIND_GROWTH = 1.1, 6, 8  # a far rougher pilot says little, so the steps just grow

# Paths: less noise, against the cost of an update.
PILOT_PATHS = 1024
GAUSS_NEWTON_PATHS, CHEAP_PATH = 1024, 128  # doubled if a path has no more than CHEAP_PATH numbers
PATHWISE_PATHS, REGRESSION_PATHS, SCORE_PATHS = 64, 128, 256  # pathwise gradients are quieter than scores
PATH_MULTIPLE = 64
FINAL_PATHS, FINAL_PATHS_IN_FEW_DIMENSIONS, FINAL_CHUNKS = 1024, 4096, 8
FINAL_ERROR, LEAST_FINAL_ERROR = (
    4,
    2,
)  # in tolerances, the first times the root of the divergence. A noisier sample grows,
MOST_FINAL_GROWTH, MOST_FINAL_FLOATS = 16, 1.3e8  # within these; the second counts paths, steps and coordinates
BIAS_SAFETY = 1.25  # on the change under longer steps, as in Roache's grid convergence index
FINAL_EXTRA_STEPS = 128  # the final grid doubles the steps, by no more than this
ENVELOPE_PATHS, ENVELOPE_CHUNKS = 2048, 8  # for derivatives
FEW_DIMENSIONS, MANY_DIMENSIONS = 3, 20  # control variates grow with the square of the dimension, so are cut at these

# Floats held for each path and step, to refuse what would not fit in memory: an early refusal, against a crash.
PILOT_FLOATS, GAUSS_NEWTON_FLOATS, DESCENT_FLOATS = 8.0, 4, 60  # for each dimension
DESCENT_BASE_FLOATS = 400

# The default network: more to fit with, against the cube of its size in a Gauss-Newton step.
SMALL = 8  # the most inputs for which Gauss-Newton steps pay
SMALL_WIDTH, SMALL_WIDTH_PER_INPUT, WIDTH, WIDTH_PER_INPUT = 12, 2, 32, 4
# Its first weights: features that are more varied, against ones that are saturated.
SMALL_FIRST_SCALE, FIRST_SCALE, SECOND_SCALE = 1.3, 0.8, 1.2
BIAS_SCALE, SLOW_BIAS_SCALE, FOURIER_BIAS_SCALE = 0.8, 0.3, 0.1
USER_GAIN = 0.1  # on a user's network, whose output does not start at zero
MOST_EDGES = 128  # inputs for beliefs' edges
WHITENING_RIDGE = 1e-5  # keeps coordinates that move together from blowing up their difference
# The logarithm of the distance to a root wall starts behind it: a wide range of states, against detail beside the wall.
ROOT_MARGIN = 0.5  # of the mean distance

# Importance sampling: rarer events seen, against fewer paths for the common ones.
PUSHED_SHARE = 8  # one path in this many is pushed
RARE = 0.02  # the pilot's share beyond an edge, below which it gets pushes
MOST_RARE_EDGES, PUSH_STARTS, PUSH_ITERATIONS = 16, 8, 6
FURTHEST_PUSH = 9  # standard deviations
LEAST_LOSS_WEIGHT = 0.1  # of a pushed path in the loss

# The multipliers' steps: faster, against overshooting on noise.
HEALTHY_SAMPLE, TEMPERINGS = 0.4, 10  # the least effective sample fraction; the powers 1, 1/2, ... tried to reach it
MOST_MADE_UP = 0.5  # the largest share of the time-stepping bias that eta cancels by overshooting: see `move_eta`
LEFT_OF_FORBIDDEN = 1e-3  # in training: fewer raw scenarios that break a certain belief, against a rougher loss
CERTAIN_START = 5.0  # in place of an infinite multiplier that training begins with
BIN_PATHS = 2  # added to each bin's curvature, since a rare one may hold none
ETA_RIDGE = 1e-3
LARGEST_LOG_STEP = 1.5  # a step changes no path's log weight by more than this plus sqrt(number of rows)
STILL = 1e-5  # a row's deviation, against its size, below which it is taken as constant
PATHS_PER_CONTROL = 20  # with fewer, fitting a control variate adds more noise than it removes
NOISE_DECAY = 8  # of the control variate that follows late noise, for mean-reverting states

# Gauss-Newton steps: longer, against leaving the linear model.
GAUSS_NEWTON_CHUNK, GAUSS_NEWTON_UPDATES = 2, 400
FIRST_DAMPING, LEAST_DAMPING, CURVATURE_RIDGE = 0.1, 0.003, 1e-6  # the second is a multiple of the loss
RECOVERY = 30  # times a ridge that proved too small: fewer skipped updates, against shorter steps
CURVATURE_KEPT = 0.3, 0.8  # at full steps and at small ones: less noise, against staleness
SIGNAL_KEPT = 0.5
TRUST_RADIUS, TRUST_SHARE = 0.5, 4  # a step's divergence is at most the radius, or the loss over the share
BEND_PATHS = 256  # on which the departure from the linear model is measured
OVERSHOOT = 10  # times the loss and that divergence together, where the linear model allows 2
USUAL_BEND, MOST_BEND, DAMPING_CHANGE = 0.4, 0.7, (0.4, 4)
# When they stop: a smaller gap, against more updates.
LEVEL_LOSS, LEVEL_SIGNAL, LEVEL_NOISE = 0.9, 0.15, 6
TOLERANCE_WITH_JUMPS = 0.2  # of the usual: no control variate cancels their noise in eta, which raw scenarios show
AVERAGING = 5  # steps then shrink as AVERAGING / n
LAST_RATE, EARLY_LAST_RATE = 0.09, 0.3  # the second, if the noise left is within the tolerance

# Gradient descent.
DESCENT_CHUNK, DESCENT_UPDATES = 25, 20_000
MUON: dict[str, Any] = {"learning_rate": 0.02, "beta": 0.9, "adam_b2": 0.99, "consistent_rms": 0.2}
ETA_RATE, COVARIANCE_KEPT = 0.1, 0.9  # small batches need slow multipliers
LOSS_FLOOR = 1e-6  # under the loss that scales the gradient
# When it stops: a smaller gap, against more updates.
LEVEL_FALL, SHORTEST_WINDOW, WINDOWS = 0.04, 50, 6  # a smaller relative fall over a window counts as none
FULL_RATE_LOSS = 0.25  # below it the steps shorten
NEAR_END = 4  # tolerances. With no more gap than this, the rate falls at once
SHORTEST_DECAY, LAST_DESCENT_RATE = 200, 0.03

# Regression on pathwise derivatives: faster, against fitting each batch's noise.
PARTS = 16  # of a batch, each of which gives one step
REGRESSION_RATE, RATE_UPDATES = 0.6, 64  # times Muon's. After so many updates it falls like their root
RATE_NOISES = 40  # with more, the rate is lower in proportion
WEIGHT_DECAY, DECAY_UPDATES = 4e-5, 256  # for each noise. It holds idle units still, at a bias that fades with updates
RECENCY = 8  # the average of n networks counts about the last n / RECENCY
FORGETTING = 3.0  # in each horizon: quieter targets, against costs that take more updates to reach early times
# When it stops: a smaller gap, against more updates.
REGRESSION_CHUNK, FIRST_REVIEW, REGRESSION_UPDATES = 16, 32, 8192
LEAST_GAIN, FREE_WORK = 2.0, 9000  # in tolerances. It rises once the updates times the noises exceed the second

# Looking for discontinuities along chords between the pilot's paths: more of them found, against the time.
KEPT_TIMES, KEPT_PATHS, CHORD_REACH, CHORD_HALVINGS = 8, 32, 2.0, 12
LEAST_RISE = 1e-2  # of a function's range along the chord, that its slope does not explain

# Imitating an earlier solution: a better start, against the wait for it.
IMITATION_PATHS, IMITATION_BATCH, IMITATION_UPDATES, IMITATION_RATE = 1024, 32, 600, 1e-2

# The mean field's axes: truer ones, against the time to find them.
MOST_AXES = 200  # the time grows with the cube
AXIS_POINTS, AXIS_SCATTER, AXIS_SWEEPS = 16, 0.5, 40  # the scatter is in the noise over the horizon
AXIS_TIES, AXIS_ROUNDING = 0.03, 1e-2  # the weight of what only settles ties; a bend that counts for half
MOST_TANGLE = 0.15  # the share of the bends that lies across the axes, beyond which many dimensions do without them
# Its scalar problems: truer profiles, against time and the size of a saved solution.
LINE_CELLS, LINE_NODES = 384, 64  # along an axis; the drift and running costs are read at the nodes
LINE_TIMES, LINE_PARTS = 40, 8  # intervals between two dates, and the steps in each
LINE_STATES, DATED_STATES = 2, 2048  # that stand for the other axes: in each interval, and at a date over all axes
LINE_REACH, LINE_DEVIATIONS = 8.0, 40.0  # in the noise over the horizon, and at most in the paths' own spread
LINE_FLOOR = 1e-35  # under omega
# Starting from it: better multipliers and time steps, against the wait.
TRIAL_PATHS = 1024
START_ROUNDS, MOST_START_UPDATES, AVERAGED_UPDATES = 3, 12, 11  # of eta: in each round, and after the last
SETTLED = 4  # times the squared step that a batch's noise gives eta
TOLERANCE_PER_NAT = 10  # each nat that the start gains allows this many tolerances of gap
STEP_GROWTH, MOST_START_STEPS = 4, 1024
CAREFUL_RATE = 0.25  # times the usual, in descent from it: modes kept, against the wait
DROPPED_ERRORS, DROPPED_NATS = 4, 0.02  # by which the start's normaliser must exceed the network's to show a loss

# Looking for modes: more of them found, against the time of the search and against false alarms.
STARTS, START_SIZES = 32, (1.0, 10.0)  # in one search; the sizes are in standard deviations
SEARCHES = 2, 7  # the fewest and the most, at one for every two noises
SAME_MODE = 0.5  # half the squared distance between two climbs' ends, in standard deviations
MILD_BARYCENTRE = 2.0  # nats of disagreement. Avoiding less cannot pay for a mode that the pilot missed
CLIMBS, CLIMB_RATES = 80, (0.1, 0.7)  # the learner's own starts must stay in their modes
LOWEST_MODE, MINOR_MODE = 4.6, 3.0  # nats below the highest, where one holds about 1% and 5% of its mass
UNSEEN_MODE = 5.0  # nats of weight above the learner's own
WEIGHING_PATHS, MOST_WEIGHED = 2048, 8  # around each peak that may be lost, and the most such peaks
LEAST_LOST_MASS = 0.02  # which costs as many nats
# Training through modes that the paths seldom visit: even weights and raw scenarios on target, against the wait.
MODES_PUSHED_TO = 4
PUSH_SHARES = 0.4, 0.6, 0.8, 1.0  # of a mode's push. The learner's own control comes on top
HEAVY_WEIGHT = 3.0  # times the mean, where a path stands for many that the learner does not draw
MOST_HEAVY_LOSS = 0.01  # of the effective sample, that such paths may cost before they are trained for
HEAVY_BATCHES = 8  # on which that is measured
LARGEST_RESIDUAL = 2.5  # in a log weight, so that one path does not make the whole step
COVERING_AVERAGING = 10  # in place of AVERAGING, since these steps are noisier
# Training again by stages: modes kept, against the wait.
FIRST_SHARE, STAGES, STAGE_CHUNKS = 0.01, 10, 6

# Refusals: wrong numbers kept back, against sound ones.
POOR_GAP, POOR_GAP_SHARE = 0.25, 0.05  # nats, or this share of the divergence
POOR_MISS, POOR_MISS_PER_BELIEF = 0.02, 0.001  # nats between the trained optimum and the final one
FEWEST_EFFECTIVE = 100  # paths of the final sample
UNSEEN_BIN = 1e-3  # the most that a bin with no path in the final sample may be believed to hold
FEWEST_UPDATES = 50  # before a sample can speak against the beliefs
BLAMED_SHARE = 0.2  # of the strongest multiplier, for a belief to be named
CONTROL_RIDGE, LEAST_CONTROL_WEIGHT = 1e-4, 0.1  # keep the control variates' weights positive
RATIO_ERRORS = 4  # within which a density must average 1, to serve as a control variate
VERDICT_PATHS, WIDEST_NOISE = 8192, 8.0  # of the paths that look for the targets after a failure
FAR = 100.0  # standard deviations of the pilot, where no belief leads
TRIAL_CHANGE, TRIAL_EXCESS, TRIAL_ROUNDING = 1e-3, 3, 1e-4  # a change this small must move a drift as its slope says

# Matching a saved network's edges to a rewritten problem's: more files opened, against a truer drift.
MAP_KNOTS, MAP_TOLERANCE = 256, 0.01

# Saved networks are read with these, so a change needs a new format.
TRACK_KNOTS = 17  # of the pilot's mean
END_SCALES, END_HEIGHTS = (0.25, 0.06, 0.012), (1.5, 2.0, 2.0)  # time features that rise towards a date
SLOW_FEATURES = 5  # the time features before the segments' marks: a constant, a line and those three
FREQUENCIES = 1.0, 2.0, 3.0
RUNNING_REACH, LEAST_REACH = 0.03, 1e-7  # of the horizon: the time whose noise measures the distance to an edge
EDGE_KNEE, FURTHEST_EDGE = 2.25, 1e4  # where that distance saturates
