"""Algorithms 2 and 3 as printed, on `moments`. Arguments choose among the two learners and `speed`."""

import sys
import time

import jax.random as jr

import klbary_jax as kb
from klbary_jax._solve.dispatch import Call, choose_and_run
from klbary_jax._solvers import Request
from tests.cases import case, exact, true_gap

from .common import from_cold, row, yardstick

problem = case("moments").problem


def train(learner, key):
    """The solution, and the time and the model after each chunk."""
    chunks = []
    keep = lambda model: chunks.append((time.perf_counter(), model))
    return choose_and_run(problem, Call(learner, Request(jr.key(key)), (), keep)), chunks


def gap(model, paths=2048):
    return true_gap(problem, model, exact("moments").drift, paths)


def progress(kind):
    row("learner", "key", "true gap", "updates", "updates to a gap of 0.01", "ended")
    for key in range(3):
        solution, chunks = train(getattr(kb, kind)(as_printed=True), key)
        needed = next((len(model.history.loss) for _, model in chunks if gap(model, 512) <= 0.01), "not reached")
        row(kind, key, gap(solution), len(solution.history.loss), needed, solution.message[:27])


def speed():
    first, last = train(kb.LearnValue(as_printed=True, num_steps=1000, max_steps=110), 0)[1][:2]
    rate = (last[0] - first[0]) / (len(last[1].history.loss) - len(first[1].history.loss))
    row("an update on 1,000 steps: seconds, yardsticks", rate, rate / yardstick())
    default = from_cold("benchmarks.as_printed", "kb.solve(problem, kb.LearnValue(), key=jr.key(0))")
    row("the default LearnValue: yardsticks from cold", default)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["LearnDrift", "LearnValue", "speed"]:
        speed() if part == "speed" else progress(part)
