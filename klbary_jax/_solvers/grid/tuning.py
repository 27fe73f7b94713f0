"""The grid solver's tuned numbers, each with what it trades."""

# The size of the grid: accuracy against time and memory.
POINTS = 384  # in one dimension
POINTS_WITH_EDGES = 2048  # the drift resolves a discontinuity no more finely than a cell
POINTS_2D = 96  # along each axis
HELD_POINTS = 192  # likewise with an `At`, whose steps are cheaper
STEPS = 128  # between dates in one dimension, and half as many in two
LEAST_STEPS_WITH_EDGES = 160  # in one dimension: the drift at an edge changes much between the last nodes before a date
STEPS_PER_TIME_CONSTANT, MOST_REVERTING_STEPS = 4, 512  # of mean reversion, where drift carries an axis
MOST_BREAKS_WITH_EDGES = 1024  # with more, the memory goes to time steps and not to cells
REFINEMENT = {1: 4, 2: 2}  # at each retry, by dimension
MOST_REFINEMENTS = {1: 2, 2: 1}  # harder problems solved, against the wait before a refusal
MOST_POINTS, MOST_FLOATS = 8192, 1.3e9  # along an axis, and in all, on a grid that the solver refines by itself
EVEN_VARIANCE = 0.05  # a smaller relative change within a cell is taken for a slope, and not for a step
LEAST_DIRECT_ROWS = 3  # at one date, for their covariance to come from the law there: fewer sweeps, against more code
CELL_FLOATS, ROW_FLOATS, TRACED_ROW_FLOATS = 24, 3, 12  # held for each cell and step, to refuse what would not fit

# With an extreme. Each pair is for beliefs that are step functions of it, then for ones that also vary smoothly.
RECORD_POINTS, RECORD_FILL = (1024, 1024), (0, 48)  # cells, and levels besides those on the beliefs' edges
DRAWDOWN_POINTS, DRAWDOWN_FILL, DRAWDOWN_STEPS = (384, 192), (0, 36), 64
CELLS_PER_PEAK = 8  # omega changes slowly with the peak, and the peaks cover only the cells beyond x0
FEW_CLASSES = 8  # with more, a drawdown takes the smaller grid
LEVEL_WIDTH = 2.0  # in the record's deviations: how far around its mean the levels are dense
ZERO_SCAN, MOST_ZEROS = 2049, 3  # where a comparison is not affine in the record
NEAREST_LEVEL = 1e-3  # in cells: truer, against a stiffer pull

# The domain: a wider one is safer, and has coarser cells.
PILOT_PATHS = 128
LEAST_PILOT_STEPS = 128  # fewer would take a stiff drift for an exploding one
WIDTH = 6  # standard deviations of the pilot on each side
CORE_WIDTH = 1.0  # on an axis with fat tails, cells grow beyond this many median distances from its middle
SCALED_VARIANCE = 1.5  # its growth as another coordinate doubles, beyond which that one is its volatility
WIDENING = 0.3  # of the width, for each side that the optimum comes near
MOST_DOMAINS, MOST_WIDE_DOMAINS = 5, 9  # further targets reached, against the wait before a refusal
CROWDED = 1e-5  # the optimum's mass in a margin that moves its side out
WALL_REACH = 30  # standard deviations, beyond which no widening meets a wall, and the box may move instead
ROOT_WALL_REACH = 8  # the same where the noise dies away on the way, which makes the wall twice as far
FAR_POLE = 100  # times the pilot's range: further gives a purer square root, and fewer digits
HULL_MARGIN = 0.2  # beyond the values that an integral can take, so that ripples stay clear of the sides
STILL, STILL_WIDTH = (1e-4, 0.05)  # of a coordinate's range: a spread that is rounding, and the half-width then

# Wells beyond a hill: more of them held, against coarser cells.
LOWEST_HILL, DEEPEST_HILL = 3.0, 60.0  # nats. The pilot crosses a lower one
BASIN_RAYS, BASIN_POINTS = {1: 2, 2: 32}, 256

# Axes that drift carries: second order without noise, against ripples behind an edge.
CARRIED = 0.3  # an axis's own noise against its spread, below which it takes central differences
RIPPLE_DAMPING, MOST_RIPPLE_DAMPING = 1 / 6, 1 / 20  # as in a third-order upwind rule, and what stays stable

# Jumps. Their matrix grows with the square of the cells.
JUMP_POINTS, JUMP_REFINEMENT = 1024, 2
CELLS_PER_SIZE, KERNEL_ROWS = 256, 64  # the grid's cells for each part of a size's cell; rows that are built at once
FEW_VECTORS = 4  # so many are multiplied by a kernel one at a time, which is faster
EFFECT_INTERVALS = 8  # of time, if an effect changes with it
MOST_MISSED = 0.1  # standard deviations of the sum of the jumps, by which reading it only so often may misplace that
MOST_PRODUCTS, USUAL_TERMS = 1.4e10, 6  # in one sweep's jumps, unless it needs no more terms: answers, against minutes
MOST_MISREAD = 1e-3  # jumps on a path that end between the atom and an edge which no cell shows
IDLE_PARTS = 16  # of each cell of sizes, in which jumps of zero are counted
BLURRED_CELLS = 2  # on either side of an atom that lies on no site
TERMS, TRACED_TERMS, LEFT_OUT = (
    (4, 6, 10, 16, 32, 64, 128),
    16,
    1e-6,
)  # of a step's exponential, and the chance left out
MOST_LEFT_OUT = 1e-4
LEAST_AFTER_JUMPS = 1e-4  # of omega before them: keeps it positive beside an edge
JUMP_STATES, RAREST_JUMP = 32, 1e-4  # pilot states tried; a path's expected jumps that may land outside the box
MOST_DIVISORS, OFF_SITE, SITE_DRIFT = 100, 1e-3, 2e-2  # of the least jump; how far off a site a jump and a state may be
SITE_ERROR = 20  # half of the standard deviations that a box may span
BESIDE_ATOM = 1e-5  # of the box: where cells are read that lie on the side of it to which no jump leads
ATOM_REACH = 1e-3  # of its travel, within which a state is the one that never jumped

# Refusals: wrong numbers kept back, against sound ones.
WORST_SHARE = 10  # times the tolerance: the share of a small divergence that its error may be
MOST_AT_SIDES = 1e-3  # the optimum's mass in a margin of the last domain
MOST_FLOORED = 1e-5  # the share of omega that is only the floor under it
OUTER_BAND = 8  # a quantity still grows at a side of the box if, in the outer 1 / OUTER_BAND of the domain,
STILL_GROWING = 0.02  # it covers this share of its range
CONSTANT = 1e-5  # a quantity's range, against its size, that is only rounding

# Time stepping: Crank-Nicolson never damps the ringing that an edge sets off, and implicit steps are first order.
IMPLICIT_STEPS = 4  # after each date (Rannacher); they still leave a trace in the drift,
MOST_IMPLICIT_STEPS = 8  # so there are up to this many
IMPLICIT_SHARE = 2e-3  # within this share of the segment, unless an extreme's levels keep the ringing in view
STEEPEST_FALL = 10  # of omega in one step: keeps it positive, at a bias where steps are too long
CORE = 7  # a step factors out at least the mean cost over the box's middle, which omits this many 16ths on each side
FLOOR, CEILING = 1e-30, 2.0**60  # of omega. They span 110 nats, and leave float32 room for derivatives

# Saved solutions are read with these, so a change needs a new format.
MARGIN = 0.06  # of the domain on each side, where the box's ends bend omega
STEEPEST_CELL = 4.0  # of log omega, as read beside a level that is never to be reached
TRACK_DEGREE = 5  # of the centre's path: follows the mean more closely, against wiggles
