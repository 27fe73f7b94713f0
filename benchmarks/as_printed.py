"""Algorithms 2 and 3 as printed, on `moments`. Arguments choose among the two learners."""

import sys
import time

import jax.random as jr
import numpy as np

import klbary_jax as kb
from klbary_jax._solve.dispatch import Call, choose_and_run
from klbary_jax._solvers import Request
from tests.cases import case, exact, true_gap

from .common import row, timed

problem = case("moments").problem


def train(learner, key):
    """The solution, and the time and the model after each chunk."""
    chunks = []
    keep = lambda model: chunks.append((time.perf_counter(), model))
    return choose_and_run(problem, Call(learner, Request(jr.key(key)), (), keep)), chunks


def seconds_an_update(learner):
    first, last = train(learner, 0)[1][:2]
    return (last[0] - first[0]) / (len(last[1].history.loss) - len(first[1].history.loss))


default, cold = timed(lambda: kb.solve(problem, kb.LearnValue(), key=jr.key(0)))
gap = lambda model, paths=2048: true_gap(problem, model, exact("moments").drift, paths)
row("the default LearnValue: seconds from cold, true gap", cold, gap(default))
row("learner", "key", "true gap", "updates", "updates to a gap of 0.01", "ended")
for kind in sys.argv[1:] or ["LearnDrift", "LearnValue"]:
    needed = []
    for key in range(3):
        solution, chunks = train(getattr(kb, kind)(as_printed=True), key)
        reached = (model for _, model in chunks if gap(model, 512) <= 0.01)
        needed.append(len(next(reached, solution).history.loss))
        row(kind, key, gap(solution), len(solution.history.loss), needed[-1], solution.message[:27])
    if kind == "LearnValue":
        # The updates needed on 100 steps, at the rate measured on 1,000.
        rate = seconds_an_update(kb.LearnValue(as_printed=True, num_steps=1000, max_steps=110))
        row("seconds an update on 1,000 steps; extrapolated time / the default's", rate, np.min(needed) * rate / cold)
