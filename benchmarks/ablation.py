"""Each heuristic is switched off in turn, and the test that needs it must then fail. Arguments choose among them."""

import importlib
import math
import os
import subprocess
import sys

GRID, DUAL = "_solvers.grid.tuning", "_dual.tuning"

# A constant's module, the value that switches it off, and the test that needs it.
HEURISTICS = {
    "POINTS_WITH_EDGES": (GRID, 384, "test_an_edge_leaves_no_ringing_in_the_drift"),
    "LEAST_STEPS_WITH_EDGES": (GRID, 0, "test_the_drift_is_true_beside_an_edge_just_before_its_date"),
    "MOST_IMPLICIT_STEPS": (GRID, 0, "test_an_edge_leaves_no_ringing_in_the_drift"),
    "CORE_WIDTH": (GRID, 0, "test_heston_with_fat_tails"),
    "ROOT_WALL_REACH": (GRID, 30, "test_right_and_sure_of_it and calm_heston"),
    "WALL_REACH": (GRID, 8, "test_a_far_wall_is_met_by_a_far_target"),
    "HULL_MARGIN": (GRID, 1e3, "test_a_time_spent_is_held_to_its_range"),
    "LOWEST_HILL": (GRID, math.inf, "test_a_well_that_no_pilot_reaches"),
    "CARRIED": (GRID, 0, "test_the_grid_takes_an_event_on_an_integral"),
    "RIPPLE_DAMPING": (GRID, 0, "test_the_grid_takes_an_event_on_an_integral"),
    "STEPS_PER_TIME_CONSTANT": (GRID, 0, "test_an_integral_of_fast_reversion_gets_more_steps"),
    "STILL": (GRID, 0, "test_a_constant_coordinate_gets_a_width"),
    "BESIDE_ATOM": (GRID, 0, "test_claims_below_a_deductible_leave_the_atom"),
    "_BLIND_PIECES": ("_solvers.cells", 1, "test_an_edge_that_the_program_hides_is_averaged_over"),
    "_BENT": ("_solvers.corners", math.inf, "test_right_and_sure_of_it and box"),
    "_CLIFF_STRIDE": ("_solvers.transform", 0, "test_a_boundary_is_found_beyond_a_step_in_the_volatility"),
    "MOST_PUSHES": (DUAL, 0, "test_right_and_sure_of_it and far_bin"),
    "ACTIVE_SET_PASSES": (DUAL, 1, "test_mixed_bounds_agree_with_the_primal"),
    "VALUE_ROUNDING": (DUAL, 0, "test_time_below_follows_the_arcsine_law"),
    "_STRONGEST_PUSH": ("_statistics.bridges", 1e6, "test_no_scenario_of_any_weight_breaks_a_certain_belief"),
    "TRUST_RADIUS": ("_solvers.neural.tuning", math.inf, "test_a_ring_is_covered_evenly"),
    "LOWEST_MODE": ("_solvers.neural.tuning", 3.0, "test_a_lost_mode_is_found"),
}


def without(name):
    import pytest

    module, off, test = HEURISTICS[name]
    setattr(importlib.import_module(f"klbary_jax.{module}"), name, off)
    code = pytest.main(["-x", "-m", "slow or not slow", "-k", test, "-p", "no:terminal", "-o", "addopts="])
    print(f"| {name} | {test} | {'needed' if code == pytest.ExitCode.TESTS_FAILED else f'NOT SHOWN ({code!r})'} |")


if __name__ == "__main__":
    for name in sys.argv[1:] or HEURISTICS:
        # The cache's key holds the source, and so would not see the change.
        code = f"from benchmarks.ablation import without; without({name!r})"
        subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"KLBARY_CACHE": "off"})
