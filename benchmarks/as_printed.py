"""Algorithms 2 and 3 as printed, on `moments`. Arguments choose among the two learners."""

import sys

import jax.random as jr

import klbary_jax as kb
from tests.cases import case, exact, true_gap

from .common import row, timed

problem, drift = case("moments").problem, exact("moments").drift
row("learner", "key", "true gap", "updates", "seconds", "ended")
for kind in sys.argv[1:] or ["LearnDrift", "LearnValue"]:
    for key in range(3):
        learner = getattr(kb, kind)(as_printed=True)
        solution, seconds = timed(
            lambda learner=learner, key=key: kb.solve(problem, learner, key=jr.key(key), throw=False)
        )
        row(
            kind,
            key,
            true_gap(problem, solution, drift, 2048),
            len(solution.history.loss),
            seconds,
            solution.message[:27],
        )
