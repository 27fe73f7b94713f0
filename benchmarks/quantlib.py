"""Heston and CIR against QuantLib on other parameters, and the time for paths of equal bias, FinancePy's too."""

import functools
import sys

import jax.random as jr
import numpy as np
import QuantLib as ql
from financepy.models.process_simulator import get_heston_paths

import klbary_jax as kb
from tests.cases import event_divergence

from .common import best_time, row

# growth, speed, level, volatility, correlation, variance, years, and a price that the belief is about
HESTON = [
    (0.03, 1.5, 0.06, 0.5, -0.5, 0.03, 2, 70),
    (0.0, 0.5, 0.04, 1.0, -0.9, 0.04, 3, 80),
    (0.06, 4.0, 0.09, 0.9, 0.3, 0.15, 1, 65),
    (0.02, 1.0, 0.02, 0.15, 0.0, 0.02, 10, 60),
]
# speed, level, volatility, start, years, and a rate that the belief is about
CIR = [(0.1, 0.05, 0.05, 0.01, 10, 0.06), (1.2, 0.02, 0.35, 0.05, 2, 0.05), (0.2, 0.01, 0.25, 0.001, 30, 0.03)]
TODAY, BELIEVED, BIAS, PATHS = ql.Date(1, 1, 2026), 0.3, 1e-3, 2**20
STEPS = 2, 4, 8, 16, 32, 64, 128
ql.Settings.instance().evaluationDate = TODAY


def heston(growth, speed, level, volatility, correlation, variance, years, price):
    """Our problem, their process, and their exact chance of ending below the price."""
    belief = kb.Probability(lambda s: s < price, of="price", equals=BELIEVED)
    drift = dict(growth=growth, speed=speed, level=level)
    ours = kb.models.heston(
        **drift, volatility=volatility, correlation=correlation, x0=[100, variance], horizon=years, beliefs=[belief]
    )
    curve = lambda rate: ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual365Fixed()))
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    theirs = ql.HestonProcess(curve(growth), curve(0), spot, variance, speed, level, volatility, correlation)
    return ours, theirs, ql.HestonRNDCalculator(theirs).cdf(np.log(price), years)


def their_ends(process, years, steps, count):
    uniform = ql.UniformRandomSequenceGenerator(2 * steps, ql.UniformRandomGenerator(1))
    paths = ql.GaussianMultiPathGenerator(
        process, ql.TimeGrid(years, steps), ql.GaussianRandomSequenceGenerator(uniform)
    )
    return np.array([paths.next().value()[0].back() for _ in range(count)])


def their_engine(process, years, steps, count):
    """The same paths with no Python between them, inside a pricing engine."""
    option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(TODAY + 365 * years))
    option.setPricingEngine(ql.MCEuropeanHestonEngine(process, "pr", timeSteps=steps, requiredSamples=count, seed=1))
    return option.NPV()


def numba_ends(parameters, scheme, steps, count):
    """FinancePy counts whole steps a year, so the horizon is made the year."""
    growth, speed, level, volatility, correlation, variance, years, _ = parameters
    rates = (years * each for each in (variance, speed, level, volatility))
    return get_heston_paths(count, steps, 1.0, years * growth, 100.0, *map(float, rates), correlation, scheme, 1)[:, -1]


def our_ends(problem, steps, count, **options):
    end = [float(problem.horizon)]
    return kb.sample(problem.expert(0), key=jr.key(0), num_paths=count, num_steps=steps, save_at=end, **options).xs[
        :, 0
    ]


def fewest_steps(chance, truth):
    """The first at which this grid and the next both miss by less than BIAS, or `None`."""
    fine = False
    for before, steps in zip((None, *STEPS), STEPS, strict=False):
        was_fine, fine = fine, abs(chance(steps) - truth) < BIAS
        if was_fine and fine:
            return before
    return None


def answers(problem, truth, event):
    found = float(np.mean(event(our_ends(problem, None, 200_000))))
    miss = (found - truth) / np.sqrt(truth * (1 - truth) / 200_000)
    return truth, miss, float(kb.solve(problem).divergence) - event_divergence(BELIEVED, truth)


def race(parameters):
    (ours, theirs, truth), (years, price) = heston(*parameters), parameters[-2:]
    own = fewest_steps(lambda steps: np.mean(our_ends(ours, steps, PATHS, grid="even")[:, 0] < price), truth)
    other = fewest_steps(lambda steps: np.mean(their_ends(theirs, years, steps, PATHS // 2) < price), truth)
    time = best_time(lambda: our_ends(ours, own, PATHS // 4, grid="even"))
    rivals = [best_time(lambda fn=fn: fn(theirs, years, other, PATHS // 4), 2) for fn in (their_ends, their_engine)]
    row(parameters, own, other, *(rival / time for rival in rivals), *numba_race(parameters, truth, time))


def numba_race(parameters, truth, time):
    """Its steps, and its time over ours, by Euler's rule in the log price and by the quadratic-exponential one."""
    for scheme in (2, 3):
        ends = functools.partial(numba_ends, parameters, scheme)
        steps = fewest_steps(lambda steps, ends=ends: np.mean(ends(steps, PATHS // 2) < parameters[-1]), truth)
        yield steps and f"{steps}: {best_time(functools.partial(ends, steps, PATHS // 4), 2) / time:.2g}"


def accuracy():
    row("model", "QuantLib's chance", "our paths' miss, in standard errors", "error in the divergence")
    for parameters in HESTON:
        ours, _, truth = heston(*parameters)
        row(parameters, *answers(ours, truth, lambda x, price=parameters[-1]: x[:, 0] < price))
    for speed, level, volatility, start, years, rate in CIR:
        belief = kb.Probability(lambda r, rate=rate: r > rate, equals=BELIEVED)
        ours = kb.models.cir(speed=speed, level=level, volatility=volatility, x0=start, horizon=years, beliefs=[belief])
        truth = 1 - ql.SquareRootProcessRNDCalculator(start, speed, level, volatility).cdf(rate, years)
        row((speed, level, volatility, start, years, rate), *answers(ours, truth, belief.fn))


def speed():
    row("Heston", "our steps", "QuantLib's", "its paths' time over ours", "its engine's", "FinancePy: Euler", "QE")
    for parameters in HESTON:
        race(parameters)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("accuracy", "speed"):
        {"accuracy": accuracy, "speed": speed}[part]()
