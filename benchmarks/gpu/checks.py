"""Checks against known answers, to the tolerances of the tests. Each raises if it fails."""

import json
import os
from tempfile import TemporaryDirectory

import jax
import jax.random as jr
import numpy as np
from numpy.testing import assert_allclose

import klbary_jax as kb
from benchmarks.common import in_new_process, row
from klbary_jax._base.device_sizes import using_sizes
from tests import known
from tests.cases import brownian, compilations, learned
from tests.jumps.cases import poisson
from tests.solvers.neural import test_learners
from tests.storage import test_storage

from .measuring import CARD_SIZES, SMALL, on_card, on_host

SEED = 1000


def known_answer(name, solver):
    """A form of `tests/known.py` is solved by the solver that is named, on the card, and its scenarios agree."""
    with on_card():
        verdict = known.judge(name, SEED)
        solution = kb.solve(known.draw(name, SEED)[0])
    row(name, solution.solver, verdict.word, float(verdict.error))
    assert solution.solver == solver
    assert solution.divergence.devices() == {jax.devices()[0]}
    assert verdict.word == "right", verdict


def table():
    verdict = known.judge("tied_losses", SEED)
    row("tied_losses", "reweight", verdict.word, float(verdict.error))
    assert verdict.word == "right", verdict


def learner(name):
    solver = getattr(kb, name)
    solution = learned("moments", solver)
    row("moments", name, "divergence", float(solution.divergence), "updates", len(solution.history.loss))
    test_learners.test_moments(solver)


def saved_files():
    """These files were written on a CPU."""
    for kind in ["value"] if SMALL else ["riccati", "grid", "value", "neural"]:
        test_storage.test_version_2_files_open_whole(kind)
        row(kind, "opens with its numbers")


def _paths_of_one_key():
    optimum = kb.solve(brownian(kb.Mean(equals=1.0)))
    models = [optimum] if SMALL else [optimum, poisson(5.0, 1.0).average()]
    return [kb.sample(model, key=jr.key(0), num_paths=30_000, num_steps=16).xs for model in models]


def same_paths():
    """One key draws the same paths on the card, in groups of chunks, as on the host."""
    with using_sizes(CARD_SIZES):
        drawn = _paths_of_one_key()
    with on_host():
        expected = _paths_of_one_key()
    for xs, hosts in zip(drawn, expected, strict=True):
        assert xs.devices() == {jax.devices()[0]}
        is_different = np.any(np.abs(np.asarray(xs) - np.asarray(hosts)) > 1e-3, axis=1)
        row("the share of paths that differ from the host's", float(is_different.mean()))
        # Rounding can move a jump across the end of a step.
        assert is_different.mean() < 1e-3


def solve_and_count(target):
    """Print a divergence, and how many of the solver's and the sampler's main programs had to be lowered."""
    with on_card(), compilations() as seen:
        solution = kb.solve(brownian(kb.Mean(equals=target)))
        kb.sample(solution, key=jr.key(0), num_paths=1000, num_steps=16)
    lowered = [about["fun_name"] for about in seen]
    counts = [sum(word in name for name in lowered) for word in ("tabulate", "(_draw)")]
    print(json.dumps([float(solution.divergence), *counts]))


def cache():
    """A second process solves and samples with another target, by the first one's programs."""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # what that supplies is not kept in ours
    with TemporaryDirectory() as folder:
        for target, programs in ((1.0, 1), (2.0, 0)):
            code = f"from benchmarks.gpu.checks import solve_and_count; solve_and_count({target})"
            divergence, *counts = json.loads(in_new_process("-c", code, cache=folder))
            row("target", target, "divergence", divergence, "programs lowered", sum(counts))
            assert_allclose(divergence, target**2 / 2, atol=1e-5)
            assert counts == [programs, programs]
