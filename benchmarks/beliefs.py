"""Beliefs about paths and whole distributions. Arguments choose among the parts."""

import sys

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import stats

import klbary_jax as kb
from tests.held import NAMES, OTHERS, brownian, held

from .common import from_cold, row

KEYS = [jr.key(seed) for seed in range(3)]


def _scenarios(solution, key):
    """The largest raw miss of a probability, a law or a mean, and the effective sample, of 100,000 scenarios."""
    report = kb.diagnose(solution, key=key, num_paths=100_000)
    targets = solution.achieved if len(report.labels) == solution.eta.size else 0
    return float(np.max(np.abs(report.raw.value - targets))), float(report.ess)


def exact():
    row("case", "error in the divergence", "in eta, relative", "raw miss", "effective sample")
    for name in NAMES:
        case, solution = held(name), kb.solve(held(name).problem)
        misses, samples = zip(*(_scenarios(solution, key) for key in KEYS[:2]), strict=True)
        eta = float(solution.eta[0]) / case.eta - 1 if case.eta else ""
        row(name, float(solution.divergence) - case.divergence, eta, max(misses), min(samples))


def learned(names=NAMES):
    row("case", "errors in the divergence", "", "", "raw miss", "effective sample")
    for name in names:
        solutions = [kb.solve(held(name).problem, kb.LearnValue(), key=key) for key in KEYS]
        errors = [float(each.divergence) - held(name).divergence for each in solutions]
        row(name, *errors, *_scenarios(solutions[0], jr.key(3)))


def others():
    row("problem", "error in the divergence", "its estimate")
    for name, build in OTHERS.items():
        problem, divergence = build()
        solution = kb.solve(problem)
        row(name, float(solution.divergence) - divergence, float(solution.error))


def tables():
    values = stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)
    for name in ("free-variance", "free-shortfall"):
        found = kb.reweight(values, beliefs=held(name).problem.beliefs)
        row(f"{name} by reweight", float(found.divergence) - held(name).divergence)


def heston():
    belief = kb.Quantile(of=kb.Drawdown("price", relative=True), level=0.95, equals=0.45)
    parameters = dict(growth=0.05, speed=2, level=0.04, volatility=0.3, correlation=-0.7, x0=[100, 0.04], horizon=1)
    return kb.models.heston(**parameters, beliefs=[belief])


def stocks():
    root = 0.25 * np.linalg.cholesky(0.6 * np.eye(5) + 0.4)
    belief = kb.Probability(lambda low: low < 80, of=kb.Minimum(jnp.mean), equals=0.3)
    sigma = lambda t, x: x[:, None] * root
    return kb.Problem([kb.Affine(0.05)], diffusion=sigma, x0=np.full(5, 100), horizon=1, lower=0, beliefs=[belief])


def simulated(builds=(heston, stocks)):
    row("problem", "LearnValue", "+-", "reweight on a million paths", "+-", "apart, in standard errors")
    for build in builds:
        problem = build()
        paths = kb.sample(problem.expert(0), key=KEYS[1], num_paths=10**6, grid="even", save_at=[1])
        found, solution = kb.reweight(paths, beliefs=problem.beliefs), kb.solve(problem, key=KEYS[0])
        figures = float(solution.divergence), float(solution.error), float(found.divergence)
        error = float(np.sqrt((1 / found.ess - 1) / 10**6))
        row(
            build.__name__,
            *map("{:.5f}".format, (*figures, error)),
            (figures[0] - figures[2]) / np.hypot(figures[1], error),
        )


def histogram(bins):
    edges = np.linspace(-2.5, 2.5, bins - 1)
    return brownian(kb.Histogram(edges=edges, probabilities=np.diff(stats.norm(0.3, 0.8).cdf([-99, *edges, 99]))))


def cold():
    for build in [*(f"held({name!r}).problem" for name in NAMES), "histogram(10)", "histogram(100)"]:
        row(build, "yardsticks from cold", from_cold("benchmarks.beliefs", f"kb.solve({build})"))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exact, learned, others, tables, simulated, cold)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
