"""The learners at default settings: the worst of three keys. Arguments choose among the two learners."""

import sys

import jax.random as jr
import numpy as np

import klbary_jax as kb
from tests.cases import CHANGES, case, exact, mix, true_gap

from .common import row

CASES = [(name, "plain") for name in ("pure", "moments", "wells", "interval", "tail")]
CASES += [("wells", change) for change in ("bent", "small", "large", "shifted", "slow")]


def measure(learner, problem, drift, divergence, eta):
    solutions = [kb.solve(problem, learner, key=jr.key(key)) for key in range(3)]
    gaps = [true_gap(problem, solution, drift, 2048) for solution in solutions]
    misses = [(abs(s.divergence - divergence), np.max(np.abs(np.asarray(s.eta) - eta), initial=0)) for s in solutions]
    return solutions, [max(gaps), *map(float, np.max(misses, axis=0))]


row("case", "learner", "true gap", "divergence error", "eta error")
for kind in sys.argv[1:] or ["LearnDrift", "LearnValue"]:
    learner = getattr(kb, kind)()
    for name, change in CASES:
        known, changed = case(name), CHANGES[change]
        problem = known.problem if change == "plain" else changed.problem(known.problem)
        drift = changed.drift(exact(name).drift, float(known.problem.diffusion))
        solutions, figures = measure(learner, problem, drift, known.divergence, known.eta)
        row(f"{name}, {change}", kind, *figures)
        if name == "interval":
            reports = [kb.diagnose(s, key=jr.key(key), num_paths=100_000) for key, s in enumerate(solutions)]
            misses = np.max([[abs(r.raw.value[1] - 0.9), abs(r.weighted.value[1] - 0.9)] for r in reports], axis=0)
            row("interval: probability's miss, raw and weighted", kind, *map(float, misses))
    if kind == "LearnValue":
        known, mixed = case("wells"), mix([case("wells").problem], 10, rotation=True)
        drift = mixed.drift([exact("wells").drift])
        row("wells-10", kind, *measure(learner, mixed.problem(), drift, 10 * known.divergence, known.eta)[1])
