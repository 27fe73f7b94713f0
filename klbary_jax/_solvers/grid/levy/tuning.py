"""The tuned numbers of the route for independent increments, each with what it trades."""

# The lattice: accuracy against time. Sizes are powers of two, for the Fourier transform.
POINTS, LEAST_POINTS = 2048, 256
REFINEMENT = 4  # of the points at each retry
MOST_POINTS, MOST_POINTS_WITH_DATES = 32768, 8192  # steps between dates, or to a barrier, cost their square
BLOCK = 64  # points that share one scale in a convolution

# Times at which omega is kept, and between which coefficients are integrated.
STEPS_OF_PURE_JUMPS, STEPS = 16, 64  # the latter with diffusion, or if a coefficient changes with time
MOST_BREAKS = 1024

# The error that needs no further attempt: in nats, or as a share of a divergence above 1.
GOOD_ERROR = 4e-4
GOOD_SHARE, NEGLIGIBLE_ERROR = 0.02, 1e-4  # of a small divergence, and an error that is small beside any

# The window leaves out a chance of exp(-NATS). A wider one reaches further targets, and has coarser cells.
NATS, WIDENING, MOST_WINDOWS = 30.0, 3.0, 4
MARGIN = 1.05
OPPOSED_NATS = 0.3  # times NATS: how far the other jumps may pull back a path whose jump was clipped
OPPOSED_JUMPS = 2e-5  # the chance of two clipped jumps, one up and one down, whose sum would be wrong

# Chernoff's bounds. Sizes and tilts are in octaves from the typical jump and its inverse.
SIZE_OCTAVES, BINS_PER_OCTAVE = (-12, 36), 3
TILT_OCTAVES, TILTS_PER_OCTAVE = (-38, 10), 2
SCANS_PER_OCTAVE = 16  # of the beliefs, for their outermost edges

# Tilts of the transform on each side. The last reaches this share of the way to the window's side, whose mass wraps.
TILTS, TILT_REACH = 3, 0.55
NOISE_FLOOR = 4.0  # in its estimated rounding errors: a smaller mass counts as none
HIGHER_FLOOR = 8.0  # times that on the coarse lattice, which shows what rests on the least sure masses

# The variance that sharing jumps between two points adds, in squared cells.
REMOVED_FROM = 4.0  # is taken out again above this, where so many jumps leave no atom worth keeping
KEPT_VARIANCE = 1.0  # but for this much, which keeps the masses positive

# Atoms: more of them kept exactly, against the time to find a spacing.
ATOMS, MOST_DIVISORS, ATOM_TIMES = 16, 2048, 8
FEW_SIZES = 256  # entries of a table of sizes, whose atoms a barrier may not blur
ROUNDING = 4  # in units of eps: within it an atom is on a point, and a point on an edge
TIE_CELLS, TIE_PRIORITY = 2, 1e6  # an atom this near an edge goes on the lattice before any other
FINEST_SITES = 64  # in a cell. Sites that are finer still count as a density
DRIFT_REACH = 1e-3  # of the drift's travel, within which a simulated state is still on a point
