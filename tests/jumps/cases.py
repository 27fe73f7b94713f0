"""Problems with jumps, and their answers from series, Fourier inversion and matrix exponentials."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from scipy import stats

import klbary_jax as kb
from tests.cases import ROOT

FIRES = ROOT.parent / "shared" / "data" / "danish_fire.csv"
STILL = kb.Affine(0.0)
CRASH = {"rate": 0.5, "jump_mean": -0.15, "jump_volatility": 0.1}
STOCK = {"growth": 0.05, "volatility": 0.15, "x0": 100, "horizon": 1}
HESTON = {"growth": 0.05, "speed": 2, "level": 0.04, "volatility": 0.3, "correlation": -0.7, "x0": [100, 0.04]}


class Case(NamedTuple):
    problem: kb.Problem
    divergence: float
    eta: float
    tolerance: float  # of the grid


def poisson(rate, size, *beliefs, horizon=1, **options):
    return kb.models.compound_poisson(rate=rate, size=size, horizon=horizon, beliefs=beliefs, **options)


def counts():
    return Case(poisson([1, 4], 1, kb.Mean(equals=3)), 0.716395, -0.405465, 5e-4)


def claims():
    belief = kb.Quantile(level=0.9, equals=1.1 * 17.364698)
    return Case(poisson(5, stats.gamma(2), belief), 0.009231, 0.482761, 5e-4)


def claims_pair():
    belief, sizes = kb.Quantile(level=0.99, equals=1.2 * 26.887658), [stats.gamma(2), stats.gamma(2, scale=2)]
    return Case(poisson([5, 3], sizes, belief), 0.564623, 1.509526, 5e-4)


def _fall(chance):
    return [kb.Probability(lambda price: price < 70, of="price", equals=chance)]


def merton():
    return Case(kb.models.merton(**STOCK, **CRASH, beliefs=_fall(0.1)), 0.039030, -1.069795, 1e-3)


def merton_pair():
    crashes = {"rate": [0.2, 1], "jump_mean": [-0.25, -0.1], "jump_volatility": [0.15, 0.1]}
    return Case(kb.models.merton(**STOCK, **crashes, beliefs=_fall(0.1)), 0.314743, -1.421409, 1e-3)


def bates():
    return Case(kb.models.bates(**HESTON, **CRASH, horizon=1, beliefs=_fall(0.15)), 0.033402, -0.794951, 2e-3)


def contagion():
    defaults = kb.Jumps([lambda t, n: 1 + n / 2, lambda t, n: 2 + n / 10], 1)
    belief = kb.Probability(lambda n: n >= 8, equals=0.2)
    problem = kb.Problem([STILL] * 2, diffusion=0, x0=0, horizon=2, jumps=[defaults], beliefs=[belief])
    return Case(problem, 0.135716, -0.823424, 5e-4)


def regimes():
    switch = kb.Jumps(
        [lambda t, x, entry=entry: jnp.where(x[1] > 0.5, 2, entry) for entry in (0.2, 1.0)],
        size=1,
        effect=lambda t, x, z: jnp.array([0, 1 - 2 * x[1]]),
    )
    sigma, belief = lambda t, x: jnp.array([0.1 + 0.2 * x[1], 0]), kb.Probability(lambda x: x[0] < -0.4, equals=0.05)
    problem = kb.Problem([STILL] * 2, diffusion=sigma, x0=[0, 0], horizon=1, jumps=[switch], beliefs=[belief])
    return Case(problem, 0.184577, -1.858933, 0.01)


def ruin():
    falls, belief = kb.Jumps(0.8, stats.expon(), lambda t, x, z: -z), {"of": kb.Minimum(), "equals": 0.2}
    model = {"diffusion": 0, "x0": 5, "horizon": 10, "jumps": [falls]}
    problem = kb.Problem([kb.Affine(0.0, 1.0)], **model, beliefs=[kb.Probability(lambda low: low < 0, **belief)])
    return Case(problem, 0.023521, -0.575570, 1e-3)


ON_THE_GRID = {
    each.__name__: each for each in (counts, claims, claims_pair, contagion, merton, merton_pair, ruin, bates)
}
CASES = ON_THE_GRID | {"regimes": regimes}


@functools.cache
def solved(name):
    return kb.solve(CASES[name]().problem)
