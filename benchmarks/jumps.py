"""Problems with jumps: accuracy, scenarios and time. Arguments choose among the parts."""

import sys

import jax.random as jr
import numpy as np
from scipy import stats

import klbary_jax as kb
from tests.jumps.cases import CASES, ON_THE_GRID, poisson

from .common import best_time, from_cold, row


def _scenarios(solution, paths):
    """The raw miss in standard deviations, and the effective sample."""
    report = kb.diagnose(solution, key=jr.key(7), num_paths=paths)
    miss = (report.raw.value - solution.achieved) / (report.raw.error * paths**0.5)
    return float(abs(miss[0])), float(report.ess)


def exact():
    row("case", "error", "relative error in eta", "raw miss", "effective sample")
    for name, build in ON_THE_GRID.items():
        solution = kb.solve((case := build()).problem)
        errors = float(solution.divergence) - case.divergence, float(solution.eta[0]) / case.eta - 1
        row(name, *errors, *_scenarios(solution, 100_000))


def learned(names=CASES):
    """With jumps the two learners are one method."""
    row("case", "worst error of three keys", "raw miss of the last", "effective sample")
    for name in names:
        solutions = [kb.solve((case := CASES[name]()).problem, kb.LearnValue(), key=jr.key(key)) for key in range(3)]
        worst = max(abs(float(each.divergence) - case.divergence) for each in solutions)
        row(name, worst, *_scenarios(solutions[-1], 40_000))


def book(rate):
    return poisson(rate, stats.gamma(2), kb.Probability(lambda x: x > 2 * rate + 2 * (6 * rate) ** 0.5, equals=0.1))


def speed():
    row("case", "yardsticks from cold, once it is built")
    for problem in (
        "CASES['counts']().problem",
        "CASES['merton']().problem",
        "CASES['ruin']().problem",
        "book(5)",
        "book(200)",
    ):
        row(problem, from_cold("benchmarks.jumps", "kb.solve(problem)", f"problem = {problem}"))
    few, many = (best_time(lambda problem=book(rate): kb.solve(problem)) for rate in (5, 200))  # noqa: B008
    row("a rate of 200 against one of 5, once compiled", many / few)


def quantlib():
    """Its chance is the slope of a put's price in the strike. Merton's model is Bates's with a variance that stays."""
    import QuantLib as ql

    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    curve = lambda rate: ql.YieldTermStructureHandle(ql.FlatForward(today, rate, count))
    row("model", "own chance", "error in the divergence")
    for years, strike, variance, heston, rate, mean, deviation in (
        (2, 60, 0.09, None, 1.5, -0.1, 0.2),
        (5, 150, 0.01, None, 0.1, -0.4, 0.05),
        (1, 90, 0.0225, None, 30, 0.01, 0.03),
        (2, 65, 0.05, (1.0, 0.06, 0.6, -0.5), 0.3, -0.25, 0.15),
        (1, 120, 0.02, (3.0, 0.03, 0.3, 0.2), 4, 0.03, 0.05),
    ):
        speed, level, volatility, correlation = heston or (1.0, variance, 1e-4, 0.0)
        start = curve(0.03), curve(0.0), ql.QuoteHandle(ql.SimpleQuote(100)), variance
        process = ql.BatesProcess(*start, speed, level, volatility, correlation, rate, mean, deviation)

        def put(strike, process=process, years=years):
            option = ql.VanillaOption(
                ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.EuropeanExercise(today + 365 * years)
            )
            option.setPricingEngine(ql.BatesEngine(ql.BatesModel(process), 1e-10, 100_000))
            return option.NPV() * np.exp(0.03 * years)

        own = (put(strike + 0.05) - put(strike - 0.05)) / 0.1
        belief = kb.Probability(lambda price, strike=strike: price < strike, of="price", equals=0.4)
        both = dict(growth=0.03, rate=rate, jump_mean=mean, jump_volatility=deviation, horizon=years, beliefs=[belief])
        if heston is None:
            problem = kb.models.merton(volatility=variance**0.5, x0=100, **both)
        else:
            own_parts = dict(speed=speed, level=level, volatility=volatility, correlation=correlation)
            problem = kb.models.bates(x0=[100, variance], **own_parts, **both)
        truth = stats.entropy([0.4, 0.6], [own, 1 - own])
        row("bates" if heston else "merton", own, float(kb.solve(problem).divergence) - truth)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exact, learned, speed, quantlib)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
