"""Time grids, the one stepping loop, path weights, and the faults that paths reveal."""

from .cutting import Tilt
from .faults import fault_times, find_fault, flag_faults, raise_if_broken
from .grids import USUAL_STEPS, TimeGrid, graded, grading_power, make_grid, spaced_nodes, steps_per_segment, with_times
from .options import GridChoice, build_grid, check_grid, check_scheme, check_times, time_constants
from .step_doubling import Resolution, resolution
from .stepping import Step, at_node, brownian, in_chunks, node_length, over_sides, simulate, stretched, trapezoid_sides
from .tails import check_tails
from .unmoved import check_beliefs
from .weights import PathTerms, dated_part, is_allowed, running_part, weigh

__all__ = [
    "GridChoice",
    "PathTerms",
    "Resolution",
    "Step",
    "Tilt",
    "TimeGrid",
    "USUAL_STEPS",
    "at_node",
    "brownian",
    "build_grid",
    "check_beliefs",
    "check_grid",
    "check_scheme",
    "check_tails",
    "check_times",
    "dated_part",
    "fault_times",
    "find_fault",
    "flag_faults",
    "graded",
    "grading_power",
    "in_chunks",
    "is_allowed",
    "make_grid",
    "node_length",
    "over_sides",
    "raise_if_broken",
    "resolution",
    "running_part",
    "simulate",
    "spaced_nodes",
    "steps_per_segment",
    "stretched",
    "time_constants",
    "trapezoid_sides",
    "weigh",
    "with_times",
]
