"""Learners on problems that do not fall apart. Arguments choose among the cases."""

import sys

import jax.random as jr

import klbary_jax as kb
from tests.cases import true_gap
from tests.coupled import Coupled, basket, coupled, with_targets
from tests.hard import correlated_wells

from .common import in_new_process, row, timed, yardstick

# Each with the multipliers that it is given, and its keys.
CASES = {
    "coupled-10": (lambda: coupled(10), [1.0, 1.0], 3),
    "coupled-30": (lambda: coupled(30), [1.0, 1.0], 3),
    "coupled-100": (lambda: coupled(100), [1.0, 1.0], 3),
    "basket": (lambda: (basket(), 0.064597), None, 3),
    "correlated_wells": (correlated_wells, 1.0, 3),
    "waves": (lambda: with_targets(coupled(15, "waves", "swirl", "local", 1, 0.01, 30.0)), None, 1),
    "worst_of": (lambda: coupled(12, "worst_of", "swirl", "correlated", 0, 100.0, 0.1), [1.0, 1.0], 1),
    "bowls": (lambda: coupled(20, "bowls", "tanh", "correlated"), [1.0, 1.0], 1),
    "products": (lambda: coupled(16, "products", "swirl", "local"), [1.0, 1.0], 1),
}


def one(name, solver, first=0, last=None):
    """Only the first key compiles."""
    build, eta, keys = CASES[name]
    case, unit = build(), yardstick()
    problem, truth = case[:2]
    for key in range(keys)[first:last]:
        solve = lambda key=key: kb.solve(problem, getattr(kb, solver)(), eta=eta, key=jr.key(key), throw=False)
        solution, seconds = timed(solve)
        value = float(solution.divergence + (name != "basket") * solution.achieved.sum())
        gap = true_gap(problem, solution, case.drift, 256, 100) if isinstance(case, Coupled) else ""
        row(name, solver, key, gap, value - truth, float(solution.error), seconds / unit, solution.message[:50])


if __name__ == "__main__":
    row("case", "solver", "key", "true gap", "error in the value", "stated error", "yardsticks", "failure")
    for name in sys.argv[1:] or CASES:
        for solver in ("LearnValue", "LearnDrift"):
            print(in_new_process("-c", f"from benchmarks.coupled import one; one{name, solver}"), end="", flush=True)
