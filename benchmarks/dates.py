"""Beliefs across dates with known answers, and the Federal Reserve's stress scenario. Arguments choose the parts."""

import sys
from tempfile import TemporaryDirectory

import jax.random as jr
import numpy as np

import klbary_jax as kb
from tests.dates.cases import FED, TRUTHS, across_dates, conditioned, joint_law, stress_test, whole_stress_test

from .common import from_cold, row

PATHS = 100_000


def raw_miss(solution, paths=PATHS, **options):
    """In standard deviations, of the worst row that has a target."""
    report = kb.diagnose(solution, key=jr.key(7), num_paths=paths, **options)
    misses = np.abs(report.raw.value - report._claims.shown.bounds.lower) / (report.raw.error * paths**0.5)
    return float(np.max(misses[np.isfinite(misses)])), float(report.ess)


def known(solver, keys):
    row("case", "solver", "key", "error", "raw miss", "effective sample")
    for name, truth in TRUTHS.items():
        for key in () if name == "worst-quarter" and solver is None else keys:
            solution = kb.solve(across_dates(name), solver, key=None if key is None else jr.key(key))
            row(name, solution.solver, key, float(solution.divergence) - truth, *raw_miss(solution))


def scenarios(problem, scenario):
    return kb.sample(kb.solve(problem), key=jr.key(0), save_at=scenario.index)


def stress():
    problem, scenario = stress_test(periods=1)
    (expert,), solution = problem.experts, kb.solve(problem)
    times = np.arange(1, len(scenario) + 1) / 4
    mean, covariance = joint_law(expert.matrix, expert.offset, problem.diffusion, problem.x0, times)
    errors = np.ravel([solution.moments(t)[0] for t in times])
    errors -= conditioned(mean, covariance, scenario.reindex(columns=problem.names))[0]
    row(
        "one period: error in the means, in standard deviations",
        float(np.max(np.abs(errors) / np.diag(covariance) ** 0.5)),
    )
    row(
        "two periods: divergence, raw miss, effective sample",
        float((solution := kb.solve(stress_test()[0])).divergence),
        *raw_miss(solution),
    )
    with TemporaryDirectory() as cache:
        times = [from_cold("benchmarks.dates", "scenarios(*stated)", "stated = stress_test()", cache) for _ in range(3)]
    row("solve and sample: empty cache, then two more processes", *times)


def all_series():
    problem, scenario = whole_stress_test()
    paths = scenarios(problem, scenario)
    followed = np.asarray(paths.xs)[:, :, [problem.names.index(name) for name in scenario]]
    misses = np.abs(followed.mean(axis=0, dtype=float) - scenario.to_numpy()) / followed.std(axis=0)
    row("series", "miss of the unweighted scenarios", "effective sample")
    row(problem.x0.size, float(np.nanmax(misses)), float(paths.ess))


if __name__ == "__main__":
    parts = {
        "exact": lambda: known(None, [None]),
        "learned": lambda: known(kb.LearnValue(), range(2)),
        "stress": stress,
        "all_series": all_series,
    }
    for part in sys.argv[1:] or list(parts)[: None if (FED / "fed_history.csv").exists() else 2]:
        parts[part]()
