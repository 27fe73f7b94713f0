"""The models that users bring. Arguments choose among the parts."""

import sys

import jax.random as jr
import numpy as np
import pandas as pd

import klbary_jax as kb
from tests.cases import ROOT
from tests.reference import NAMES, generator, known, misses, repricing_errors, wild

from .common import from_cold, row, timed, yardstick

KEYS = [jr.key(seed) for seed in range(3)]


def refusal(solver, key=None):
    return kb.solve(wild(), solver, key=key, throw=False).result == kb.RESULTS.no_exponential_moment


def exact():
    row("case", "error in the divergence", "in eta, relative", "weighted miss", "raw miss", "own miss")
    for name in NAMES:
        case, solution = known(name), kb.solve(known(name).problem)
        worst = np.max(np.abs([misses(case, solution, key) for key in KEYS[:2]]), axis=0)
        row(name, float(solution.divergence) - case.divergence, float(solution.eta[0]) / case.eta - 1, *worst)
    row("wild is refused", bool(refusal(None)))


def _learn(learner):
    row(f"case, {learner.__name__}", "worst error in the divergence")
    for name in NAMES:
        solutions = [kb.solve(known(name).problem, learner(), key=key) for key in KEYS]
        row(name, max(abs(float(each.divergence) - known(name).divergence) for each in solutions))
    row("wild is refused", [bool(refusal(learner(), key)) for key in KEYS])


def value():
    _learn(kb.LearnValue)


def drift():
    _learn(kb.LearnDrift)


def cold():
    for name in ("heston", "heston-zero"):
        row(name, "yardsticks from cold", from_cold("benchmarks.models", f"kb.solve(known({name!r}).problem)"))


def curve():
    if not (path := ROOT.parent / "shared" / "data" / "treasury_yields.csv").exists():
        return
    last = pd.read_csv(path, index_col="Date").iloc[0]
    maturities = [int(count) / (12 if unit == "Mo" else 1) for count, unit in map(str.split, last.index)]
    worst = [np.abs(repricing_errors(maturities, last.to_numpy() / 100, key, count=100_000)).max() for key in KEYS]
    row(f"Hull-White on {last.name}", "worst maturity, in standard errors", *map(float, worst))


def economy():
    unit = yardstick()
    for key in KEYS:
        solution, seconds = timed(lambda key=key: kb.solve(generator(), key=key))
        print(f"\n{seconds:.0f} s, {seconds / unit:.0f} yardsticks")
        print(kb.diagnose(solution, key=jr.fold_in(key, 1)), flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exact, value, drift, cold, curve, economy)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
