"""The parts of a run. Each is one call, made in a process of its own."""

from typing import NamedTuple


class Part(NamedTuple):
    name: str
    kind: str  # "check", "rehearsal", "timing" or "tuning"
    call: str  # a function of one of this folder's modules, with its arguments
    seconds: int  # its time limit
    on_cpu: bool = True  # whether a CPU runs it unasked
    xla_flags: str = ""


# With both, XLA puts a whole loop into one CUDA graph. The first alone does nothing.
_CUDA_GRAPH = "--xla_gpu_enable_command_buffer=+WHILE --xla_gpu_command_buffer_unroll_loops=true"

MACHINE = Part("machine", "check", "measuring.describe_machine()", 60)

PARTS = [
    # These run side by side, since most of their time goes to compiling. The longest come first.
    Part("learn-value", "check", "checks.learner('LearnValue')", 240),
    Part("cache", "check", "checks.cache()", 240),
    Part("grid", "check", "checks.known_answer('plain_wall', 'FiniteDifference')", 240),
    Part("learn-drift", "check", "checks.learner('LearnDrift')", 240),
    Part("grid-plane", "check", "checks.known_answer('box_in_the_plane', 'FiniteDifference')", 240, on_cpu=False),
    Part("grid-drawdown", "check", "checks.known_answer('drawdown', 'FiniteDifference')", 240, on_cpu=False),
    Part("grid-jumps", "check", "checks.known_answer('crashes', 'FiniteDifference')", 240, on_cpu=False),
    Part("projected", "check", "checks.known_answer('box_on_portfolios', 'Riccati')", 240, on_cpu=False),
    Part("riccati", "check", "checks.known_answer('mean', 'Riccati')", 240),
    Part("saved", "check", "checks.saved_files()", 240),
    Part("same-paths", "check", "checks.same_paths()", 240),
    Part("table", "check", "checks.table()", 240),
    # These fill the cache meanwhile, so that the timings have less to compile.
    Part("rehearse-printed", "rehearsal", "learners.as_printed(seconds=0)", 180, on_cpu=False),
    Part("rehearse-coupled", "rehearsal", "learners.coupled_problem(seconds=0)", 180, on_cpu=False),
    Part("rehearse-solves", "rehearsal", "solves.one_solve('plain_wall')", 180, on_cpu=False),
    # From here on each part has the accelerator to itself.
    Part("paths-1", "timing", "sampling.against_rivals(1)", 90),
    Part("paths-10", "timing", "sampling.against_rivals(10)", 90),
    Part("paths-100", "timing", "sampling.against_rivals(100)", 120),
    Part("reweight", "timing", "reweighting.against_newton()", 90),
    Part("printed", "timing", "learners.as_printed()", 120),
    Part("small-solve", "timing", "solves.small_solves()", 90),
    Part("sweep", "timing", "solves.sweep('Riccati')", 120),
    Part("coupled", "timing", "learners.coupled_problem()", 180),
    # These measure the choices in `_base/device_sizes.py`, in whatever time is left.
    Part("groups", "tuning", "sampling.by_group_size()", 120, on_cpu=False),
    Part("cuda-graph", "tuning", "sampling.ours_alone()", 60, on_cpu=False, xla_flags=_CUDA_GRAPH),
    Part("blocks", "tuning", "reweighting.by_block_size()", 60, on_cpu=False),
    Part("large-grids", "tuning", "solves.large_grids()", 180, on_cpu=False),
    Part("batches", "tuning", "learners.by_batch_size()", 240, on_cpu=False),
    Part("sweep-grid", "tuning", "solves.sweep('FiniteDifference')", 180, on_cpu=False),
]
