"""How quickly the learners train. The clock starts after the first chunk of updates, which compiles."""

import time
from typing import NamedTuple

import jax.random as jr
import numpy as np

import klbary_jax as kb
from benchmarks.common import row
from klbary_jax._base import as_floats
from klbary_jax._base.device_sizes import CPU_SIZES, using_sizes
from klbary_jax._solve.dispatch import Call, choose_and_run
from klbary_jax._solvers import Request
from tests.cases import case, true_gap
from tests.coupled import coupled

from .measuring import CARD_SIZES, SMALL, report_goal


class Snapshot(NamedTuple):
    seconds: float  # since the end of the first chunk
    updates: int
    model: kb.Solution


class _Enough(Exception):
    pass


def train_for(seconds, problem, learner, eta=None):
    """A snapshot after each chunk, until training ends or one lies beyond the time."""
    began = time.perf_counter()
    chunks = []

    def keep(model):
        chunks.append((time.perf_counter(), model))
        if chunks[-1][0] - chunks[0][0] > seconds:
            raise _Enough

    request = Request(jr.key(0), None if eta is None else as_floats(eta, "eta"))
    try:
        solution = choose_and_run(problem, Call(learner, request, (), keep))
        assert not solution.message, solution.message
    except _Enough:
        pass
    row("seconds to the end of the first chunk", chunks[0][0] - began)
    return [Snapshot(end - chunks[0][0], len(model.history.loss), model) for end, model in chunks]


def updates_a_second(snapshots):
    return (snapshots[-1].updates - snapshots[0].updates) / snapshots[-1].seconds


def as_printed(seconds=0 if SMALL else 3):
    """The paper's Algorithm 2."""
    paths, steps = (64, 8) if SMALL else (1024, 1000)
    learner = kb.LearnDrift(as_printed=True, num_paths=paths, num_steps=steps)
    snapshots = train_for(seconds, case("moments").problem, learner)
    report_goal(f"updates a second, with {paths:,} paths of {steps:,} steps", updates_a_second(snapshots), at_least=50)


def coupled_problem(seconds=0 if SMALL else 60):
    d = 10 if SMALL else 100
    known = coupled(d)
    snapshots = train_for(seconds, known.problem, kb.LearnValue(), eta=[1.0, 1.0])
    last = [snapshot for snapshot in snapshots if snapshot.seconds <= seconds][-1]
    gap = true_gap(known.problem, last.model, known.drift, 256, 100)
    what = f"coupled-{d}, the true gap after {last.updates} updates in {last.seconds:.0f} s"
    report_goal(what, gap, at_most=0.03)
    assert np.isfinite(gap)


def by_batch_size():
    """`coupled` with a CPU's batches, and Gauss-Newton steps with each size of block for their Jacobians."""
    with using_sizes(CARD_SIZES._replace(batch_growth=CPU_SIZES.batch_growth)):
        row("with a CPU's batches")
        coupled_problem()
    for paths in (CPU_SIZES.jacobian_paths, CARD_SIZES.jacobian_paths):
        with using_sizes(CARD_SIZES._replace(jacobian_paths=paths)):
            snapshots = train_for(0 if SMALL else 2, case("moments").problem, kb.LearnValue())
        row(f"jacobian_paths={paths}", "Gauss-Newton updates a second", updates_a_second(snapshots))
