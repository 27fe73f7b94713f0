"""Random problems with known answers, written in many ways.

Each is a Gaussian model in disguise, so its divergence follows from a mean and a variance, found here in float64
with no code of the package's. A form fixes how the functions are written, and a seed draws the numbers.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import klbary_jax as kb


def _flat(rng, horizon):
    return (lambda t: 1.0), np.ones_like, []


def _spike(rng, horizon):
    start, height = horizon * rng.uniform(0.02, 0.95), rng.uniform(2, 10)
    end = start + horizon * 10 ** rng.uniform(-3.5, -1.5)
    shape = lambda t, xp=jnp: xp.where((t >= start) & (t < end), height, 1.0)
    return shape, lambda t: shape(t, np), [start, end]


def _searched(rng, horizon):
    dates, table = horizon * np.sort(rng.uniform(size=11)), rng.uniform(0.3, 2, 12)
    return lambda t: jnp.asarray(table)[jnp.searchsorted(dates, t)], lambda t: table[np.searchsorted(dates, t)], dates


def _interpolated(rng, horizon):
    dates, table = horizon * np.sort(rng.uniform(size=20)), rng.uniform(0.3, 2, 20)
    return lambda t: jnp.interp(t, dates, table), lambda t: np.interp(t, dates, table), dates


def _daily(rng, horizon):
    table = np.exp(0.4 * rng.standard_normal(252))
    day = lambda t: (t * 252 / horizon).astype(int).clip(0, 251)
    return lambda t: jnp.asarray(table)[day(t)], lambda t: table[day(t)], horizon * np.arange(252) / 252


def _weekly(rng, horizon):
    week, quiet = horizon / rng.integers(4, 14), rng.uniform(0.1, 0.6)
    shape = lambda t, xp=jnp: xp.where(t % week < week * 5 / 7, 1.0, quiet)
    return shape, lambda t: shape(t, np), np.add.outer(np.arange(14), [0, 5 / 7]).ravel() * week


def _bump(rng, horizon):
    centre, width = horizon * rng.uniform(0.1, 0.9), horizon * 10 ** rng.uniform(-3.3, -2)
    shape = lambda t, xp=jnp: 1 + 6 * xp.exp(-(((t - centre) / width) ** 2))
    return shape, lambda t: shape(t, np), centre + width * np.linspace(-6, 6, 25)


# Each gives a positive function of time for JAX, the same for NumPy, and dates between which it is smooth.
SHAPES = {shape.__name__[1:]: shape for shape in (_flat, _spike, _searched, _interpolated, _daily, _weekly, _bump)}

# Ways of writing x > k. `w` is a length on the scale of x.
TAILS = {
    "plain": lambda k, w: lambda x: x > k,
    "maximum": lambda k, w: lambda x: jnp.maximum(x - k, 0) > 0,
    "relu": lambda k, w: lambda x: jax.nn.relu(x - k) > 0,
    "checkpoint": lambda k, w: jax.checkpoint(lambda x: x > k),
    "cond": lambda k, w: lambda x: jax.lax.cond(x > k, lambda: 1.0, lambda: 0.0),
    "heaviside": lambda k, w: lambda x: jnp.heaviside(x - k, 0.0),
    "floor": lambda k, w: lambda x: jnp.floor((x - k) / w) >= 0,
    "digitize": lambda k, w: lambda x: jnp.digitize(x, jnp.array([k - w, k])) == 2,
    "argmax": lambda k, w: lambda x: jnp.argmax(jnp.stack([k + 0 * x, x])),
    "cubed": lambda k, w: lambda x: ((x - k) / w) ** 3 > 0,
    "loop": lambda k, w: lambda x: jax.lax.fori_loop(0, 2, lambda i, hit: hit | (x > k + i * w), False),
}
# Ways of writing |x - k| < w.
WINDOWS = {
    "abs": lambda k, w: lambda x: jnp.abs(x - k) < w,
    "between": lambda k, w: lambda x: (k - w < x) & (x < k + w),
    "squared": lambda k, w: lambda x: (x - k) ** 2 < w**2,
    "clipped": lambda k, w: lambda x: jnp.clip(x, k - w, k + w) == x,
}
BELIEFS = ["mean", "average", "second moment", "regimes", "call", *TAILS, *WINDOWS]


class Form(NamedTuple):
    belief: str
    volatility: str
    drift: str
    early: bool


def forms(count):
    """Every belief and every shape in turn, in changing company."""
    shapes = list(SHAPES)
    return [
        Form(belief, shapes[i % 7], shapes[(3 * i + i // 7) % 7] if i % 2 else "flat", i % 5 == 3)
        for i, belief in zip(range(count), itertools.cycle(BELIEFS))
    ]


class _Gaussian:
    """dX = (push(t) - speed (X - x0)) dt + sigma(t) dW, by Gauss's rule between the dates."""

    def __init__(self, push, sigma, speed, dates, horizon):
        nodes = np.unique(np.clip(np.append(dates, np.linspace(0, horizon, 401)), 0, horizon))
        points, weights = np.polynomial.legendre.leggauss(6)
        self.ts = (nodes[:-1, None] + np.diff(nodes)[:, None] * (points + 1) / 2).ravel()
        self.dts = (np.diff(nodes)[:, None] * weights / 2).ravel()
        self.push, self.sigma, self.speed = push(self.ts), sigma(self.ts), speed

    def law(self, response):
        return self.dts @ (response * self.push), np.sqrt(self.dts @ (response * self.sigma) ** 2)

    def at(self, date):
        return self.law(np.exp(-self.speed * (date - self.ts)) * (self.ts < date))

    def averaged(self, start, end):
        decay = lambda date: np.exp(-self.speed * np.maximum(date - self.ts, 0))
        return self.law((decay(start) - decay(end)) / (self.speed * (end - start)))


def _shares_divergence(believed, own):
    return float(np.sum(believed * np.log(np.divide(believed, own))))


def _call_divergence(strike, target):
    """For a standard normal z, with E max(z - strike, 0) believed."""
    log_mean = lambda s: np.log(stats.norm.cdf(strike) + np.exp(s * s / 2 - s * strike) * stats.norm.sf(strike - s))
    return -optimize.minimize_scalar(lambda s: log_mean(s) - s * target, bounds=(-40, 8), method="bounded").fun


def _belief(name, rng, mean, sd, at):
    """Beliefs about a normal state, and what they cost."""
    z, p = rng.uniform(-2, 2), rng.uniform(0.05, 0.9)
    k = float(mean + z * sd)
    if name == "mean":
        return [kb.Mean(equals=k, at=at)], z**2 / 2
    if name == "second moment":
        ratio = rng.uniform(0.4, 1.8)
        beliefs = [kb.Mean(equals=k, at=at), kb.Mean(lambda x: x**2, equals=k**2 + ratio * sd**2, at=at)]
        return beliefs, (z**2 + ratio - 1 - np.log(ratio)) / 2
    if name == "regimes":
        low, high, believed = k - 0.4 * float(sd), k + 0.4 * float(sd), rng.dirichlet([5, 5, 5])
        regimes = lambda x: jnp.stack([x < low, (low <= x) & (x < high), high <= x])
        own = np.diff(stats.norm.cdf([-np.inf, z - 0.4, z + 0.4, np.inf]))
        return [kb.Probability(regimes, equals=believed, at=at)], _shares_divergence(believed, own)
    if name == "call":
        target = (stats.norm.pdf(z) - z * stats.norm.sf(z)) * rng.uniform(0.5, 2)
        return [kb.Mean(lambda x: jax.nn.relu(x - k), equals=target * sd, at=at)], _call_divergence(z, target)
    half = 10 ** rng.uniform(-3, 0)
    if name in TAILS:
        event, own = TAILS[name](k, float(sd)), stats.norm.sf(z)
    else:
        event, own = WINDOWS[name](k, float(half * sd)), stats.norm.cdf(z + half) - stats.norm.cdf(z - half)
    return [kb.Terminal(event, equals=p, at=at)], _shares_divergence([p, 1 - p], [own, 1 - own])


def draw(form, seed):
    """A problem and its divergence."""
    rng = np.random.default_rng([seed, BELIEFS.index(form.belief)])
    scale, horizon = 10 ** rng.uniform(-4, 4), 5.0 if form.early else 10 ** rng.uniform(-2, 2.5)
    x0 = scale * rng.choice([-1, 0, 1]) * 10 ** rng.uniform(-1, 2.3)
    level, speed = scale / horizon**0.5, rng.uniform(0.05, 2) / horizon
    push, gap, weight = rng.uniform(-1, 1) * scale / horizon, rng.uniform(0, 0.5) * scale / horizon, rng.uniform()
    volatility, sigma, some = SHAPES[form.volatility](rng, horizon)
    trend, true_trend, more = SHAPES[form.drift](rng, horizon)
    # An early date is part of what is compiled, so it keeps to one horizon.
    date, window = horizon * (0.6 if form.early else 1), horizon * (rng.uniform(0, 0.9) + np.array([0, 0.02]))
    dates = np.concatenate([some, more, window, [date]])
    model = _Gaussian(lambda t: push * true_trend(t), lambda t: level * sigma(t), speed, dates, horizon)
    if form.belief == "average":
        (mean, sd), z, (start, end) = model.averaged(*window), rng.uniform(-2, 2), window.tolist()
        average = lambda t, x: jnp.where((start <= t) & (t < end), x / (end - start), 0)
        beliefs, cost = [kb.Running(average, equals=x0 + mean + z * sd)], z**2 / 2
    else:
        mean, sd = model.at(date)
        beliefs, cost = _belief(form.belief, rng, x0 + mean, sd, date)
    expert = lambda offset: lambda t, x: push * trend(t) - speed * (x - x0) + offset
    problem = kb.Problem(
        [expert((1 - weight) * gap), expert(-weight * gap)],
        [weight, 1 - weight],
        diffusion=lambda t, x: level * volatility(t),
        x0=x0,
        horizon=horizon,
        beliefs=beliefs,
    )
    return problem, cost + weight * (1 - weight) * gap**2 / 2 * model.dts @ model.sigma**-2
