"""Many dimensions, and published benchmarks of stochastic control. Arguments choose among the parts."""

import functools
import sys

import jax.random as jr
import numpy as np

import klbary_jax as kb
from tests import hard
from tests.cases import true_gap
from tests.hard import double_well, portfolio, value

from .common import from_cold, in_new_process, problem_and_truth, row, timed, yardstick

PUBLISHED = {
    "many-well": lambda: hard.many_well(True),
    "double-well-10": lambda: double_well(10, True),
    "hje-100": lambda: hard.hje(True),
}
OTHERS = {
    "two_sided": hard.two_sided,
    "large_move": hard.large_move,
    "bent_wells": hard.bent_wells,
    "chained_wells": hard.chained_wells,
    "tied_double_wells": hard.tied_double_wells,
    "scattered_peaks": hard.scattered_peaks,
    "correlated_wells": hard.correlated_wells,
    "ring": hard.ring,
}


def exact():
    for d in (20, 200):
        error = float(kb.solve(portfolio(d)).divergence) - 0.133154
        row(f"portfolio of {d}: error, yardsticks", error, from_cold("benchmarks.hard", f"kb.solve(portfolio({d}))"))
    problem, truth = double_well(1)
    row("one hard coordinate of double-well-10: error", value(kb.solve(problem, eta=1.0)) - truth)


def one(name, seed):
    """For `wells-50` the figure is the true gap, and for `large_move` the error in the divergence."""
    key, given = jr.key(int(seed)), name not in ("wells-50", "large_move")
    problem, truth = (PUBLISHED | OTHERS).get(name, functools.partial(problem_and_truth, name))()
    solution, seconds = timed(
        lambda: kb.solve(problem, kb.LearnValue(), eta=1.0 if given else None, key=key, throw=False)
    )
    found = value(solution) if given else float(solution.divergence)
    error = true_gap(problem, solution, truth(), 128, 200) if callable(truth) else found - truth
    ess = float(kb.sample(solution, key=jr.fold_in(key, 1), num_paths=2000, save_at=[1], throw=False).ess)
    modes = float(np.abs(32 * hard.mode_shares(solution, key) - 1).max()) if name == "many-well" else ""
    row(name, seed, error, ess, seconds / yardstick(), modes, solution.message[:50])


def _each(names, seeds):
    row("case", "key", "error", "effective sample", "yardsticks from cold", "worst mode's relative miss", "failure")
    for name in names:
        for seed in seeds:
            print(in_new_process("-c", f"from benchmarks.hard import one; one({name!r}, {seed})"), end="", flush=True)


def published():
    _each([*PUBLISHED, "wells-50"], range(3))


def others():
    _each(OTHERS, range(1))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exact, published, others)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
