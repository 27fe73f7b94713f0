"""Time grids, transitions and the loops over them, path weights, the search over pushes, and paths' faults."""

from .against_experts import AgainstExperts
from .batches import PARTS_OF_A_BLOCK, Batch, Route, Trail, draw_batch
from .chunks import chunking, group_size, in_chunks
from .compound import FEWEST_SMALL, Compound, compound_of
from .costates import adjoint
from .faults import fault_times, find_fault, flag_faults, raise_if_broken
from .gaussian_steps import GaussianSteps, bridge, chain, moments_after_steps
from .grids import (
    USUAL_STEPS,
    Steps,
    TimeGrid,
    compacted,
    cut_steps,
    graded,
    grading_power,
    make_grid,
    room_for,
    spaced_nodes,
    steps_per_segment,
    with_times,
)
from .jumping import Leap
from .options import GridChoice, build_grid, check_grid, check_scheme, check_times, time_constants
from .proposals import Feedback, NoiseSums, Proposal
from .pushes import BLOCKS, Pushes, action, as_pushes, block_of, increments, on_spheres, search_pushes, to_level, uphill
from .schemes import Skeleton, Trapezoid
from .step_doubling import Resolution, are_enough, nested_room, nested_steps, resolution
from .stepping import Random, Step, at_node, brownian, node_length, over_sides, simulate, stretched, trapezoid_sides
from .transitions import SchemeSteps
from .walking import WALK_STEPS, JumpFaults, Walk, find_jump_faults, walk
from .weights import PathTerms, is_allowed, node_terms, weigh

__all__ = [
    "AgainstExperts",
    "BLOCKS",
    "Batch",
    "Compound",
    "FEWEST_SMALL",
    "Feedback",
    "GaussianSteps",
    "GridChoice",
    "JumpFaults",
    "Leap",
    "NoiseSums",
    "PARTS_OF_A_BLOCK",
    "PathTerms",
    "Proposal",
    "Pushes",
    "Random",
    "Resolution",
    "Route",
    "SchemeSteps",
    "Skeleton",
    "Step",
    "Steps",
    "TimeGrid",
    "Trail",
    "Trapezoid",
    "USUAL_STEPS",
    "WALK_STEPS",
    "Walk",
    "action",
    "adjoint",
    "are_enough",
    "as_pushes",
    "at_node",
    "block_of",
    "bridge",
    "brownian",
    "build_grid",
    "chain",
    "check_grid",
    "check_scheme",
    "check_times",
    "chunking",
    "compacted",
    "compound_of",
    "cut_steps",
    "draw_batch",
    "fault_times",
    "find_fault",
    "find_jump_faults",
    "flag_faults",
    "graded",
    "grading_power",
    "group_size",
    "in_chunks",
    "increments",
    "is_allowed",
    "make_grid",
    "moments_after_steps",
    "nested_room",
    "nested_steps",
    "node_length",
    "node_terms",
    "on_spheres",
    "over_sides",
    "raise_if_broken",
    "resolution",
    "room_for",
    "search_pushes",
    "simulate",
    "spaced_nodes",
    "steps_per_segment",
    "stretched",
    "time_constants",
    "to_level",
    "trapezoid_sides",
    "uphill",
    "walk",
    "weigh",
    "with_times",
]
