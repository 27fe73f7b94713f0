"""Time grids, the one stepping loop, path weights, the one search over pushes, and the faults that paths reveal."""

from .chunks import chunking, group_size, in_chunks
from .costates import adjoint
from .faults import fault_times, find_fault, flag_faults, raise_if_broken
from .grids import (
    USUAL_STEPS,
    TimeGrid,
    cut_steps,
    graded,
    grading_power,
    make_grid,
    spaced_nodes,
    steps_per_segment,
    with_times,
)
from .jumping import Leap
from .options import GridChoice, build_grid, check_grid, check_scheme, check_times, time_constants
from .pushes import BLOCKS, Pushes, action, as_pushes, block_of, increments, on_spheres, search_pushes, to_level, uphill
from .schemes import Skeleton, Trapezoid
from .step_doubling import Resolution, resolution
from .stepping import Random, Step, at_node, brownian, node_length, over_sides, simulate, stretched, trapezoid_sides
from .walking import WALK_STEPS, JumpFaults, Walk, find_jump_faults, walk
from .weights import PathTerms, is_allowed, weigh

__all__ = [
    "BLOCKS",
    "GridChoice",
    "JumpFaults",
    "Leap",
    "PathTerms",
    "Pushes",
    "Random",
    "Resolution",
    "Skeleton",
    "Step",
    "TimeGrid",
    "Trapezoid",
    "USUAL_STEPS",
    "WALK_STEPS",
    "Walk",
    "action",
    "adjoint",
    "as_pushes",
    "at_node",
    "block_of",
    "brownian",
    "build_grid",
    "check_grid",
    "check_scheme",
    "check_times",
    "chunking",
    "cut_steps",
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
    "node_length",
    "on_spheres",
    "over_sides",
    "raise_if_broken",
    "resolution",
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
