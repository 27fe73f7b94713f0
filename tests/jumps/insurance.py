"""Random problems of insurance with known answers, for `tests.known`. Each has two experts, who differ on a rate."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special, stats

import klbary_jax as kb
from tests.cases import event_divergence
from tests.jumps import truths

JUST_BELOW = 1 - 1e-9


def _units(rng):
    """An amount that float32 holds exactly, and a horizon."""
    return 2.0 ** rng.integers(-8, 16), 10 ** rng.uniform(-1, 1.3)


def _rates(rng, count, horizon):
    """Two rates whose geometric mean expects this count, and their disagreement over the horizon."""
    ratio = np.exp(rng.uniform(0, 0.7) / max(count, 1) ** 0.5)
    return [count / horizon * ratio, count / horizon / ratio], count * ((ratio + 1 / ratio) / 2 - 1)


def _problem(jumps, horizon, *beliefs, premium=0.0, x0=0.0):
    experts = [kb.Affine(0.0, premium)] * 2
    return kb.Problem(experts, diffusion=0, x0=x0, horizon=horizon, jumps=jumps, beliefs=beliefs)


def _event(rng, own, event, count, size, effect, horizon, *others, of=None, **model):
    believed = rng.uniform(0.05, 0.6)
    rates, apart = _rates(rng, count, horizon)
    belief = kb.Probability(event, equals=believed, of=of)
    problem = _problem([kb.Jumps(rates, size, effect), *others], horizon, belief, **model)
    return problem, apart + event_divergence(believed, own)


def _layer(rng, scale):
    """A law of claims, a layer's effect and limit, and the cdf of what the layer pays for one claim."""
    law = stats.genpareto(rng.uniform(0.1, 1.2), scale=scale)
    deductible = scale * rng.integers(0, 9) / 2
    limit = scale * rng.integers(1, 40) / 4

    def paid(amounts):
        return np.where(amounts >= limit, 1, law.cdf(amounts + deductible))

    return law, lambda t, x, z: jnp.clip(z - deductible, 0, limit), limit, paid


def layer(rng):
    """Whether a layer pays a whole number of limits or more, which is an atom of its law."""
    scale, horizon = _units(rng)
    law, effect, limit, paid = _layer(rng, scale)
    count = 10 ** rng.uniform(-0.7, 0.5) / (1 - paid(0.0))
    level = limit * rng.integers(1, 3)
    own = 1 - truths.masses_below(level * JUST_BELOW, [(count, paid)]).sum()
    return _event(rng, own, lambda x: x >= level, count, law, effect, horizon)


def event_table(rng):
    """Five events of any size. The level is the sum of two of them that are round numbers."""
    scale, horizon = _units(rng)
    sizes = scale * np.append(rng.choice(np.arange(1, 9), 2, replace=False), rng.uniform(0.5, 8, 3).astype(np.float32))
    count = 10 ** rng.uniform(-0.5, 0.5)
    level = sizes[0] + sizes[1]
    numbers = np.array(list(itertools.product(*(range(int(level / size) + 1) for size in sizes))))
    own = 1 - np.sum(stats.poisson.pmf(numbers[numbers @ sizes < level], count / 5).prod(axis=1))
    return _event(rng, own, lambda x: x >= level, count, sizes, None, horizon)


def heavy_claims(rng):
    """Pareto claims, often with no mean."""
    scale, horizon = _units(rng)
    law = stats.pareto(rng.uniform(0.4, 2.5), scale=scale)
    count = 10 ** rng.uniform(-0.5, 2)
    level = 2 * count * scale + law.isf(min(10 ** rng.uniform(-3, -0.7) / count, 0.5))
    own = 1 - truths.masses_below(level, [(count, law.cdf)]).sum()
    return _event(rng, own, lambda x: x > level, count, law, None, horizon)


def heavy_both_ways(rng):
    """A sum of n Cauchy jumps is n times one."""
    scale, horizon = _units(rng)
    count = 10 ** rng.uniform(-0.5, 1.5)
    level = max(count, 1) * 10 ** rng.uniform(-0.5, 2)
    numbers = np.arange(1, 200)
    own = stats.poisson.pmf(numbers, count) @ stats.cauchy.sf(level / numbers)
    return _event(rng, own, lambda x: x > level * scale, count, stats.cauchy(0, scale), None, horizon)


def _changing_sizes(rng, factor, times, weights):
    """Gamma claims times a `factor` of the share of the horizon. `times` and `weights` integrate over that share."""
    scale, horizon = _units(rng)
    law = stats.gamma(rng.uniform(0.7, 4), scale=scale)
    count = 10 ** rng.uniform(0, 1.7)
    factors = factor(times, np)
    level = law.mean() * (weights @ factors) * (count + rng.uniform(0.5, 3) * count**0.5)
    sources = [(count, lambda amounts: weights @ law.cdf(amounts / factors[:, None]))]
    own = 1 - truths.masses_below(level, sources, 2**13).sum()
    return _event(rng, own, lambda x: x > level, count, law, lambda t, x, z: z * factor(t / horizon, jnp), horizon)


def seasonal_sizes(rng):
    depth = rng.uniform(0.2, 0.8)
    seasons = rng.integers(1, 17)
    times = (np.arange(32) + 0.5) / 32 / seasons
    return _changing_sizes(rng, lambda t, xp: 1 + depth * xp.cos(2 * np.pi * seasons * t), times, np.full(32, 1 / 32))


def renewal(rng):
    """The share that is kept of each claim changes at a date."""
    date = rng.uniform(0.05, 0.95)
    share = 10 ** rng.uniform(-1, 0.5)
    weights = np.array([date, 1 - date])
    return _changing_sizes(rng, lambda t, xp: xp.where(t < date, 1, share), np.array([0, 1]), weights)


def many_claims(rng):
    scale, horizon = _units(rng)
    count = 10 ** rng.uniform(2.5, 5)
    shape = rng.uniform(0.5, 5)
    level = count * shape + rng.uniform(-1, 3.5) * np.sqrt(count * shape * (shape + 1))
    own = truths.gamma_sum_above(level, count, shape)
    return _event(rng, own, lambda x: x > level * scale, count, stats.gamma(shape, scale=scale), None, horizon)


def catastrophes(rng):
    """Many small exponential claims, and a few that are thousands of times as large."""
    scale, horizon = _units(rng)
    count = 10 ** rng.uniform(2, 4)
    rare = 10 ** rng.uniform(-2, -0.3)
    law = stats.pareto(rng.uniform(0.8, 2.5), scale=count * 10 ** rng.uniform(-1, 0.5))
    level = count + law.isf(rng.uniform(0.05, 0.9))
    large = truths.masses_below(level, [(rare, law.cdf)], 2**13)
    rooms = level * (1 - np.arange(large.size) / (large.size - 0.5))
    knots = count + np.linspace(-9, 12, 400) * (2 * count) ** 0.5
    small = np.interp(rooms, knots, [1 - truths.gamma_sum_above(max(knot, 0), count, 1) for knot in knots])
    storms = kb.Jumps(rare / horizon, law, lambda t, x, z: scale * z)
    size = stats.expon(scale=scale)
    return _event(rng, 1 - large @ small, lambda x: x > level * scale, count, size, None, horizon, storms)


def layer_at_two_dates(rng):
    """Whether it has paid anything after a quarter of the horizon, and a full limit by the end."""
    scale, _ = _units(rng)
    law, effect, limit, paid = _layer(rng, scale)
    count = 10 ** rng.uniform(-0.3, 0.5) / (1 - paid(0.0))
    untouched = np.exp(-count / 4 * (1 - paid(0.0)))
    below, later = (truths.masses_below(limit * JUST_BELOW, [(each * count, paid)]).sum() for each in (1, 0.75))
    own = np.array([untouched * later, untouched * (1 - later), below - untouched * later, 0])
    own[-1] = 1 - own.sum()
    events = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    believed = rng.uniform(0.15, 0.7, 2)
    dual = optimize.minimize(lambda eta: special.logsumexp((believed - events) @ eta, b=own), np.zeros(2), tol=1e-10)
    rates, apart = _rates(rng, count, 2.0)
    touched = kb.Probability(lambda x: x > 0, equals=believed[0], at=0.5)
    used_up = kb.Probability(lambda x: x >= limit, equals=believed[1])
    return _problem([kb.Jumps(rates, law, effect)], 2.0, touched, used_up), apart - dual.fun


def means_at_two_dates(rng):
    """Each period's exponential claims are tilted on their own, by up to a dozen standard deviations."""
    scale, _ = _units(rng)
    count = 10 ** rng.uniform(0, 4)
    counts = count * np.array([0.25, 0.75])
    growths = np.exp(rng.uniform(-1, 1, 2) * np.minimum(0.5, 12 / counts**0.5))
    first, second = scale * np.cumsum(counts * growths)
    rates, apart = _rates(rng, count, 2.0)
    beliefs = kb.Mean(equals=first, at=0.5), kb.Mean(equals=second)
    problem = _problem([kb.Jumps(rates, stats.expon(scale=scale))], 2.0, *beliefs)
    return problem, apart + counts @ (growths**0.5 - 1) ** 2


def ruin(rng):
    """From a few claims to hundreds, against a premium with a loading."""
    scale, horizon = _units(rng)
    count = 10 ** rng.uniform(0.5, 2.7)
    premium = count + rng.uniform(0, 1.5) * count**0.5
    capital = rng.uniform(0.5, 2.5) * count**0.5
    own = truths.ruin_by(1, capital, premium, count)
    model = {"premium": premium * scale / horizon, "x0": capital * scale, "of": kb.Minimum()}
    return _event(rng, own, lambda low: low < 0, count, stats.expon(scale=scale), lambda t, x, z: -z, horizon, **model)


FORMS = (
    *(layer, event_table, heavy_claims, heavy_both_ways, seasonal_sizes, renewal, many_claims, catastrophes),
    *(layer_at_two_dates, means_at_two_dates, ruin),
)
