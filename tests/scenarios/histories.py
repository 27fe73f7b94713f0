"""Observed paths, each with its problem and the experts' log likelihoods from NumPy and SciPy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, linalg, special, stats

import klbary_jax as kb

STILL = kb.Affine(0.0)


class History(NamedTuple):
    problem: kb.Problem
    ts: np.ndarray
    xs: np.ndarray
    log_likelihoods: np.ndarray

    @property
    def log_ratio(self):
        return self.log_likelihoods[0] - self.log_likelihoods[1]

    @property
    def posterior(self):
        return special.softmax(self.log_likelihoods)


def uneven(gaps, mean, rng):
    return np.append(0, np.cumsum(rng.uniform(0.3, 1.7, gaps) * mean))


def _markov(problem, ts, x0, laws, rng):
    """Each law maps a gap's start, its times and its length to a SciPy law. The last expert's draws the path."""
    xs = [x0]
    for t, dt in zip(ts[:-1], np.diff(ts), strict=True):
        xs.append(laws[-1](xs[-1], t, dt).rvs(random_state=rng))
    xs = np.array(xs)
    gaps = list(zip(xs[:-1], xs[1:], ts[:-1], np.diff(ts), strict=True))
    return History(problem, ts, xs, np.array([sum(law(x, t, dt).logpdf(y) for x, y, t, dt in gaps) for law in laws]))


def autoregression(gaps=40, mean=0.25):
    rng = np.random.default_rng(0)
    sigma = np.array([[1.0, 0], [0.5, 0.3]])
    slopes = np.array([[[-3.0, 1], [0, -2]], [[-4, 1.5], [-0.3, -2]]])

    def law(slope):
        stationary = linalg.solve_continuous_lyapunov(slope, -sigma @ sigma.T)

        def after(x, t, dt):
            decay = linalg.expm(slope * dt)
            return stats.multivariate_normal(decay @ x, stationary - decay @ stationary @ decay.T)

        return after

    problem = kb.Problem([kb.Affine(slope) for slope in slopes], diffusion=sigma, x0=[0, 0], horizon=1)
    return _markov(problem, uneven(gaps, mean, rng), np.zeros(2), [law(slope) for slope in slopes], rng)


def prices(gaps=20, mean=2.0):
    rng = np.random.default_rng(0)
    growths = [0.0, 0.15]
    laws = [lambda x, t, dt, g=g: stats.lognorm(0.5 * dt**0.5, scale=x * np.exp((g - 0.125) * dt)) for g in growths]
    problem = kb.models.black_scholes(growth=growths, volatility=0.5, x0=100, horizon=1)
    return _markov(problem, uneven(gaps, mean, rng), 100.0, laws, rng)


def switching_trend(gaps=16, mean=0.7):
    """The trend switches twice a year, and the history runs far beyond the horizon."""
    rng = np.random.default_rng(0)

    def law(x, t, dt):
        summers = np.diff([s // 1 * 0.4 + min(s % 1, 0.4) for s in (t, t + dt)])[0]
        return stats.norm(x + 3 * summers, dt**0.5)

    experts = [lambda t, x: 1.2, lambda t, x: jnp.where(t % 1 < 0.4, 3.0, 0.0)]
    laws = [lambda x, t, dt: stats.norm(x + 1.2 * dt, dt**0.5), law]
    return _markov(kb.Problem(experts, diffusion=1, x0=0, horizon=1), uneven(gaps, mean, rng) - 3, 0.0, laws, rng)


def short_rates(gaps=60, mean=0.25, volatility=0.1, hidden=False):
    """If `hidden`, the drifts are written so that no proof finds them affine."""
    rng = np.random.default_rng(0)
    speeds = [2.0, 3.0]

    def law(speed):
        def after(x, t, dt):
            scale = volatility**2 * -np.expm1(-speed * dt) / (4 * speed)
            return stats.ncx2(4 * speed * 0.03 / volatility**2, x * np.exp(-speed * dt) / scale, scale=scale)

        return after

    problem = kb.models.cir(speed=speeds, level=0.03, volatility=volatility, x0=0.03, horizon=1)
    if hidden:
        experts = [lambda t, x, speed=speed: speed * (0.03 - jnp.abs(x)) for speed in speeds]
        problem = kb.Problem(experts, diffusion=problem.diffusion, x0=0.03, horizon=1, lower=0)
    return _markov(problem, uneven(gaps, mean, rng), 0.03, [law(speed) for speed in speeds], rng)


def _chain(problem, ts, states, start, generators, rng):
    """A Markov chain on these states. The last generator draws the path."""
    lengths, which = np.unique(np.diff(ts).round(9), return_inverse=True)
    laws = np.array([[linalg.expm(generator * dt) for dt in lengths] for generator in generators])
    places = [start]
    for index in which:
        chances = np.maximum(laws[-1, index, places[-1]], 0)
        places.append(rng.choice(len(states), p=chances / chances.sum()))
    return History(problem, ts, states[places], np.log(laws[:, which, places[:-1], places[1:]]).sum(axis=1))


def _generator(up, down):
    moves = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    return moves - np.diag(moves.sum(axis=1))


def _diffusing(drift, sigma, states):
    width = states[1] - states[0]
    return _generator(*(sigma**2 / (2 * width**2) + sign * drift(states) / (2 * width) for sign in (1, -1)))


def two_wells(gaps=30, length=0.5):
    states = np.linspace(-3, 3, 601)
    drifts = [lambda x: 1.2 * (x - x**3), lambda x: 2 * (x - x**3)]
    problem = kb.Problem([lambda t, x, f=f: f(x) for f in drifts], diffusion=0.8, x0=0, horizon=1)
    generators = [_diffusing(drift, 0.8, states) for drift in drifts]
    return _chain(problem, length * np.arange(gaps + 1), states, 300, generators, np.random.default_rng(0))


def reflected(gaps=30, length=0.5):
    states = (np.arange(600) + 0.5) / 100
    problem = kb.Problem([kb.Affine(0.0, -0.6), kb.Affine(0.0, -1.0)], diffusion=1, x0=0.5, horizon=1, lower=0)
    generators = [_diffusing(lambda x, pull=pull: 0 * x - pull, 1, states) for pull in (0.6, 1.0)]
    return _chain(problem, length * np.arange(gaps + 1), states, 50, generators, np.random.default_rng(0))


def contagion(gaps=8, length=1.0):
    states = np.arange(400.0)
    rates = [lambda t, n: 1 + n / 4, lambda t, n: 2 + n / 6]
    problem = kb.Problem([STILL] * 2, diffusion=0, x0=0, horizon=2, jumps=[kb.Jumps(rates, 1)])
    generators = [_generator(rate(0, states), 0 * states) for rate in rates]
    return _chain(problem, length * np.arange(gaps + 1), states, 0, generators, np.random.default_rng(0))


def queue(gaps=40, length=0.5):
    states = np.arange(60.0)
    jumps = [kb.Jumps([3.0, 4.0], 1), kb.Jumps(lambda t, n: n, -1)]
    problem = kb.Problem([STILL] * 2, diffusion=0, x0=3, horizon=2, jumps=jumps)
    generators = [_generator(rate + 0 * states, states) for rate in (3, 4)]
    return _chain(problem, length * np.arange(gaps + 1), states, 3, generators, np.random.default_rng(0))


def spikes(gaps=40, length=0.25):
    """Mean reversion, with diffusion and normal jumps."""
    states = np.linspace(-5, 7, 601)
    law = stats.norm(1, 0.5)
    landings = law.pdf(states - states[:, None]) * 0.02
    jumping = landings - np.diag(landings.sum(axis=1))
    problem = kb.Problem([kb.Affine(-2.0)] * 2, diffusion=0.7, x0=0, horizon=1, jumps=[kb.Jumps([1.0, 2.0], law)])
    generators = [_diffusing(lambda x: -2 * x, 0.7, states) + rate * jumping for rate in (1, 2)]
    return _chain(problem, length * np.arange(gaps + 1), states, 250, generators, np.random.default_rng(0))


def crashes(gaps=60, mean=1 / 12, rates=(3.0, 6.0), means=(-0.05, -0.03)):
    rng = np.random.default_rng(0)
    ts = uneven(gaps, mean, rng)
    dts = np.diff(ts)
    n = np.arange(80)[:, None]

    def given(counts, rate, size):
        drift = 0.05 - rate * np.expm1(size + 0.04**2 / 2) - 0.15**2 / 2
        return stats.norm(drift * dts + counts * size, np.sqrt(0.15**2 * dts + counts * 0.04**2))

    returns = given(rng.poisson(rates[1] * dts), rates[1], means[1]).rvs(random_state=rng)
    terms = [
        stats.poisson.logpmf(n, r * dts) + given(n, r, m).logpdf(returns) for r, m in zip(rates, means, strict=True)
    ]
    jumps = {"rate": list(rates), "jump_mean": list(means), "jump_volatility": 0.04}
    problem = kb.models.merton(growth=0.05, volatility=0.15, **jumps, x0=100, horizon=1)
    return History(problem, ts, 100 * np.exp(np.append(0, np.cumsum(returns))), special.logsumexp(terms, axis=1).sum(1))


def claims(gaps=24, mean=1 / 12, rates=(18.0, 24.0), scales=(1.3, 1.0), premium=0.0):
    rng = np.random.default_rng(0)
    ts = uneven(gaps, mean, rng)
    dts = np.diff(ts)
    totals = rng.gamma(2 * rng.poisson(rates[1] * dts), scales[1])
    n = np.arange(1, 100 + 3 * rates[1] * dts.max())[:, None]

    def log_likelihood(rate, scale):
        some = stats.poisson.logpmf(n, rate * dts) + stats.gamma.logpdf(totals, 2 * n, scale=scale)
        return np.where(totals > 0, special.logsumexp(some, axis=0), -rate * dts).sum()

    laws = [stats.gamma(2, scale=scale) for scale in scales]
    problem = kb.models.compound_poisson(rate=list(rates), size=laws, horizon=1, drift=-premium)
    xs = np.append(0, np.cumsum(totals)) - premium * ts
    return History(problem, ts, xs, np.array(list(map(log_likelihood, rates, scales))))


def heavy_claims(gaps=12):
    """Sums of Levy's stable law, which has no mean, are of that law too."""
    rng = np.random.default_rng(0)
    totals = np.maximum(rng.poisson(4, gaps), 1) ** 2 * stats.levy.rvs(size=gaps, random_state=rng)
    n = np.arange(1, 60)[:, None]
    terms = [stats.poisson.logpmf(n, rate) + stats.levy.logpdf(totals, scale=n**2) for rate in (3, 4)]
    problem = kb.models.compound_poisson(rate=[3, 4], size=stats.levy(), horizon=1)
    xs = np.append(0, np.cumsum(totals))
    return History(problem, np.arange(gaps + 1.0), xs, special.logsumexp(terms, axis=1).sum(axis=1))


def self_exciting(events=40):
    """An intensity that decays between its own jumps, each of which is seen at its own time."""
    rng = np.random.default_rng(0)
    ts = uneven(events, 0.4, rng)
    before = []
    after = [1.0]
    for dt in np.diff(ts):
        before.append(after[-1] * np.exp(-1.5 * dt))
        after.append(before[-1] + 1)
    rates = [lambda t, x: 2 + 0.3 * x, lambda t, x: 1 + x]

    def log_likelihood(rate):
        gaps = zip(after[:-1], np.diff(ts), strict=True)
        expected = sum(integrate.quad(lambda s, x=x: rate(0, x * np.exp(-1.5 * s)), 0, dt)[0] for x, dt in gaps)
        return np.log(rate(0, np.array(before))).sum() - expected

    problem = kb.Problem([kb.Affine(-1.5)] * 2, diffusion=0, x0=1, horizon=1, jumps=[kb.Jumps(rates, 1)])
    xs = np.append(1, np.column_stack([before, after[1:]]))
    return History(problem, np.repeat(ts, 2)[1:], xs, np.array([log_likelihood(rate) for rate in rates]))
