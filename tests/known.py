"""Random problems with known answers, and the verdict on what the package makes of them.

A form fixes how the functions are written, and a seed draws the numbers. Each truth comes from a closed form, in
float64 and with no code of the package's. The forms here are the awkward ones; `gaussians` has the rest.
"""

import functools
import warnings
from typing import NamedTuple

import jax.numpy as jnp
import jax.random as jr
import numpy as np
from scipy import stats

import klbary_jax as kb
from tests import gaussians
from tests.cases import event_divergence
from tests.jumps import insurance, truths

PATHS = 4000


def _units(rng):
    """A length, a horizon, and the volatility that covers the one in the other."""
    scale, horizon = 10 ** rng.uniform(-3, 3), 10 ** rng.uniform(-1.5, 2)
    return scale, horizon, scale / horizon**0.5


def _event(rng, own, event, drift, diffusion, x0, horizon, of=None, **options):
    believed = rng.uniform(0.1, 0.8)
    belief = kb.Probability(event, equals=believed, of=of)
    problem = kb.Problem([drift], diffusion=diffusion, x0=x0, horizon=horizon, beliefs=[belief], **options)
    return problem, event_divergence(believed, own)


def plain_wall(rng):
    scale, horizon, sigma = _units(rng)
    wall, start, z = scale * rng.uniform(-20, 20), rng.uniform(0, 1.5), rng.uniform(0.1, 3)
    own, level = stats.norm.sf(z - start) + stats.norm.sf(z + start), wall - z * scale
    return _event(rng, own, lambda x: x < level, kb.Affine(0.0), sigma, wall - start * scale, horizon, upper=wall)


def root_wall(rng):
    """A CIR process that hangs below a wall away from zero."""
    scale, horizon, _ = _units(rng)
    speed, degrees, wall = rng.uniform(0.2, 3) / horizon, 10 ** rng.uniform(-0.5, 1.2), scale * rng.uniform(0.5, 5)
    slope, start = 4 * speed * scale / degrees, scale * rng.uniform(0.3, 2)
    unit, own = slope * -np.expm1(-speed * horizon) / (4 * speed), rng.uniform(0.02, 0.6)
    level = wall - unit * stats.ncx2.isf(own, degrees, start * np.exp(-speed * horizon) / unit)
    drift, sigma = lambda t, x: speed * (wall - scale - x), lambda t, x: jnp.sqrt(slope * (wall - x))
    return _event(rng, own, lambda x: x < level, drift, sigma, wall - start, horizon, upper=wall)


def absorbing_wall(rng):
    """Feller's branching diffusion, which is a Poisson sum of exponentials, below a wall away from zero."""
    scale, horizon, _ = _units(rng)
    families, z, wall = rng.uniform(0.4, 4), rng.uniform(0.1, 3), scale * rng.uniform(1, 10)
    counts, level = np.arange(1, 60), wall - z * scale
    own, slope = stats.poisson.pmf(counts, families) @ stats.gamma.sf(z, counts), 2 * scale / horizon
    sigma = lambda t, x: jnp.sqrt(slope * (wall - x))
    return _event(rng, own, lambda x: x < level, kb.Affine(0.0), sigma, wall - families * scale, horizon, upper=wall)


def _reaches(distance, push):
    """The chance that a unit Brownian motion with this drift gets so far by time 1."""
    return stats.norm.sf(distance - push) + np.exp(2 * push * distance) * stats.norm.sf(distance + push)


def barrier(rng):
    horizon, spread, distance = 10 ** rng.uniform(-1, 1.3), rng.uniform(0.1, 0.6), 10 ** rng.uniform(-3, 0.4)
    push, sigma, x0 = rng.uniform(-2, 1), spread / horizon**0.5, 10 ** rng.uniform(-2, 3)
    level, growth = x0 * np.exp(-distance * spread), sigma**2 / 2 - push * spread / horizon
    model = lambda t, x: growth * x, lambda t, x: sigma * x, x0, horizon
    return _event(rng, _reaches(distance, push), lambda low: low < level, *model, kb.Minimum(), lower=0)


def near_miss(rng):
    scale, horizon, sigma = _units(rng)
    distance, radius, push = rng.uniform(0.3, 2.5), 10 ** rng.uniform(-4, -1), rng.uniform(-1, 1)
    point, within = distance * scale, radius * scale
    model = kb.Affine(0.0, push * scale / horizon), sigma, 0, horizon, kb.Minimum(lambda x: jnp.abs(x - point))
    return _event(rng, _reaches(distance - radius, push), lambda least: least < within, *model)


def drawdown(rng):
    """Without drift it has the law of the largest absolute value."""
    scale, horizon, sigma = _units(rng)
    z, odd = rng.uniform(0.7, 3), 2 * np.arange(50) + 1
    own, level = 1 - 4 / np.pi * np.sum((-1) ** (odd // 2) / odd * np.exp(-((odd * np.pi / z) ** 2) / 8)), z * scale
    return _event(rng, own, lambda fall: fall > level, kb.Affine(0.0), sigma, 0, horizon, kb.Drawdown())


def _far_bins(rng, bend):
    scale, horizon, sigma = _units(rng)
    edges = np.array([-rng.uniform(3, 7), rng.uniform(-1.5, 0), rng.uniform(0.2, 1.5), rng.uniform(4, 10)])
    believed = rng.dirichlet([20, 20, 20])
    believed = np.r_[10 ** rng.uniform(-3, -2), believed, 10 ** rng.uniform(-3, -2)]
    believed /= believed.sum()
    own = np.append(np.diff(stats.norm.cdf(edges), prepend=0), stats.norm.sf(edges[-1]))
    if bend:
        sigma *= 0.2 / scale
        model = dict(experts=[kb.Affine(sigma**2 / 2)], diffusion=lambda t, x: sigma * x, x0=scale, lower=0)
    else:
        model = dict(experts=[kb.Affine(0.0)], diffusion=sigma, x0=0)
    belief = kb.Histogram(edges=scale * (np.exp(0.2 * edges) if bend else edges), probabilities=believed)
    return kb.Problem(**model, horizon=horizon, beliefs=[belief]), believed @ np.log(believed / own)


def far_bins(rng):
    return _far_bins(rng, False)


def far_bins_of_a_price(rng):
    return _far_bins(rng, True)


def long_reversion(rng):
    """The exponential of an Ornstein-Uhlenbeck process, over tens or hundreds of its time constants."""
    horizon, spread, z = 10 ** rng.uniform(0, 2.5), rng.uniform(0.1, 0.5), rng.uniform(-2, 2.5)
    speed = 10 ** rng.uniform(1.3, 2.3) / horizon
    sigma, level = spread * (2 * speed) ** 0.5, np.exp(z * spread)
    model = lambda t, x: x * (sigma**2 / 2 - speed * jnp.log(x)), lambda t, x: sigma * x, 1.1, horizon
    return _event(rng, stats.norm.sf(z), lambda x: x > level, *model, lower=0)


def long_queue(rng):
    """Long enough to be stationary, and so exponential."""
    scale, horizon, _ = _units(rng)
    relaxation, z = horizon / rng.uniform(20, 60), rng.uniform(0.3, 3)
    drift, sigma, level = kb.Affine(0.0, -2 * scale / relaxation), 2 * scale / relaxation**0.5, z * scale
    return _event(rng, np.exp(-z), lambda x: x > level, drift, sigma, scale, horizon, lower=0)


def fast_cycle(rng):
    scale, horizon, _ = _units(rng)
    speed, turn, z = rng.uniform(5, 40) / horizon, 2 * np.pi * rng.uniform(50, 365) / horizon, rng.uniform(-2, 2)
    force = rng.uniform(0.5, 3) * scale * turn
    waves = speed * np.sin(turn * horizon) - turn * np.cos(turn * horizon) + turn * np.exp(-speed * horizon)
    level = force * waves / (speed**2 + turn**2) + z * scale * np.sqrt(-np.expm1(-2 * speed * horizon))
    model = lambda t, x: force * jnp.sin(turn * t) - speed * x, scale * (2 * speed) ** 0.5, 0, horizon
    return _event(rng, stats.norm.sf(z), lambda x: x > level, *model)


def _two_portfolios(rng, d, m):
    """A model, and two combinations of its state that end as standard normals with the correlation that is given."""
    _, horizon, sigma = _units(rng)
    loadings = sigma * (rng.standard_normal((d, m)) + np.eye(d, m))
    books = rng.standard_normal((2, d))
    books /= np.linalg.norm(books @ loadings, axis=1, keepdims=True) * horizon**0.5
    model = kb.Affine(0.0), loadings, np.zeros(d), horizon
    return model, books, horizon * (books[0] @ loadings) @ (books[1] @ loadings)


def _box(rng, d):
    model, books, correlation = _two_portfolios(rng, d, d)
    while abs(correlation) > 0.9:
        model, books, correlation = _two_portfolios(rng, d, d)
    low = rng.uniform(-1, 0.5, 2) * (1 - abs(correlation))
    high, (nodes, weights) = low + 10 ** rng.uniform(-1.3, 0.2, 2), np.polynomial.legendre.leggauss(40)
    first = low[0] + (high[0] - low[0]) * (nodes + 1) / 2
    second = stats.norm(correlation * first, (1 - correlation**2) ** 0.5)
    own = (high[0] - low[0]) / 2 * weights @ (stats.norm.pdf(first) * (second.cdf(high[1]) - second.cdf(low[1])))
    return _event(rng, own, lambda x: jnp.all((low < books @ x) & (books @ x < high)), *model)


def box_in_the_plane(rng):
    return _box(rng, 2)


def box_on_portfolios(rng):
    return _box(rng, 6)


def one_factor(rng):
    (model, books, correlation), levels = _two_portfolios(rng, 4, 1), rng.uniform(-2, 1, 2)
    books[1] *= np.sign(correlation)
    return _event(rng, stats.norm.cdf(levels.min()), lambda x: jnp.all(books @ x < levels), *model)


def claims(rng):
    """Gamma claims, from rare to hundreds, against a premium."""
    scale, horizon, _ = _units(rng)
    count, shape, z, premium = (
        10 ** rng.uniform(-0.7, 2.3),
        10 ** rng.uniform(-0.2, 0.8),
        rng.uniform(0, 3),
        rng.random(),
    )
    level = count * shape + z * np.sqrt(count * shape * (shape + 1))
    jumps = [kb.Jumps(count / horizon, stats.gamma(shape, scale=scale))]
    drift, net = kb.Affine(0.0, -premium * level * scale / horizon), (1 - premium) * level * scale
    return _event(
        rng, truths.gamma_sum_above(level, count, shape), lambda x: x > net, drift, 0, 0, horizon, jumps=jumps
    )


def counts(rng):
    """Two sources on one lattice, and a threshold on one of its sites."""
    horizon, step, (ups, downs) = _units(rng)[1], 2.0 ** rng.integers(-3, 8), 10 ** rng.uniform(-0.5, 1.7, 2)
    law, start = stats.skellam(ups, downs), rng.integers(-20, 20)
    site, jumps = law.isf(rng.uniform(0.01, 0.5)), [kb.Jumps(ups / horizon, step), kb.Jumps(downs / horizon, -step)]
    level, model = (start + site) * step, (kb.Affine(0.0), 0, start * step, horizon)
    return _event(rng, law.sf(site - 1), lambda x: x >= level, *model, jumps=jumps)


def crashes(rng):
    horizon, x0, spread = 10 ** rng.uniform(-1.5, 1.3), 10 ** rng.uniform(-2, 3), rng.uniform(0.05, 0.4)
    count, sigma = 10 ** rng.uniform(-1.5, 1.5), spread / horizon**0.5
    mean, deviation = np.array([rng.uniform(-0.5, 0.1), rng.uniform(0.02, 0.3)]) / max(count, 1) ** 0.5
    level = count * mean - rng.uniform(0, 2.5) * np.sqrt(spread**2 + count * (mean**2 + deviation**2))
    jumps = [kb.Jumps(count / horizon, stats.norm(mean, deviation), lambda t, x, z: x * jnp.expm1(z))]
    own, strike = truths.normal_sum_below(level, spread**2, count, mean, deviation), x0 * np.exp(level)
    model = kb.Affine(sigma**2 / 2), lambda t, x: sigma * x, x0, horizon
    return _event(rng, own, lambda x: x < strike, *model, lower=0, jumps=jumps)


class Table(NamedTuple):
    values: np.ndarray
    belief: kb.Quantile


def tied_losses(rng):
    values = np.sort(rng.choice(100, 8, replace=False)) * 10.0 ** rng.integers(-2, 5)
    losses, level = rng.choice(values, 5000, p=rng.dirichlet([8] * 8)), rng.uniform(0.5, 0.95)
    target, side = values[rng.integers(1, 7)], rng.choice(["equals", "at_least", "at_most"])
    below, up_to = np.mean(losses < target), np.mean(losses <= target)
    own = below if side != "at_most" and below >= level else up_to if side != "at_least" and up_to < level else level
    return Table(losses, kb.Quantile(level=level, **{side: target})), event_divergence(level, own)


AWKWARD = {
    form.__name__: form
    for form in (
        *(plain_wall, root_wall, absorbing_wall, barrier, near_miss, drawdown, far_bins, far_bins_of_a_price),
        *(long_reversion, long_queue, fast_cycle, box_in_the_plane, box_on_portfolios, one_factor, tied_losses),
        *(claims, counts, crashes),
        *insurance.FORMS,
    )
}
GAUSSIAN = {form.belief: functools.partial(gaussians.draw, form) for form in gaussians.forms(len(gaussians.BELIEFS))}


def draw(name, seed):
    """A problem and its divergence."""
    if name in GAUSSIAN:
        return GAUSSIAN[name](seed)
    return AWKWARD[name](np.random.default_rng([seed, list(AWKWARD).index(name)]))


class Verdict(NamedTuple):
    word: str  # "right", "poor scenarios", "refused" or "wrong"
    error: float
    detail: object


def _judge_table(table, truth):
    found = kb.reweight(table.values, beliefs=[table.belief], throw=False)
    if found.message:
        return Verdict("refused", np.nan, found.message)
    read = kb.Paths(jnp.zeros(1), jnp.asarray(table.values)[:, None], found.log_weights).quantile(table.belief.level)[0]
    low, high, error = table.belief.lower, table.belief.upper, abs(float(found.divergence) - truth)
    holds = (low is None or read >= low) and (high is None or read <= high)
    return Verdict("right" if holds and error < 1e-3 else "wrong", error, (read, found.divergence, truth))


def _judge_scenarios(solution, key):
    """What is wrong with the unweighted scenarios, if anything."""
    with warnings.catch_warnings(record=True) as alarms:
        warnings.simplefilter("always", kb.AccuracyWarning)
        paths = kb.sample(solution, key=key, num_paths=PATHS, throw=False)
    if alarms:
        return alarms[0].message
    if not paths.ess > 0.9:
        return f"The effective sample is {paths.ess}."
    # Twice the paths times the divergence that it takes to meet the beliefs is a chi-squared statistic.
    mended = kb.reweight(paths, beliefs=solution.problem.beliefs, prior=np.ones(PATHS), throw=False)
    statistic = 2 * PATHS * float(mended.divergence)
    return None if statistic < stats.chi2.isf(1e-6, solution.eta.size) else f"Chi-squared is {statistic}."


def judge(name, seed):
    """Right is within 0.001, or five times the solution's own error up to 1% of the divergence and 0.01 nats; with no
    false alarm; and with unweighted scenarios that meet the beliefs within their noise."""
    problem, truth = draw(name, seed)
    if isinstance(problem, Table):
        return _judge_table(problem, truth)
    solution = kb.solve(problem, throw=False)
    if solution.message:
        return Verdict("refused", np.nan, (solution, truth))
    error = abs(float(solution.divergence) - truth)
    if error > max(1e-3, min(5 * solution.error, 0.01 * truth, 0.01)):
        return Verdict("wrong", error, (solution, solution.error, truth))
    fault = _judge_scenarios(solution, jr.key(seed))
    return Verdict("right" if fault is None else "poor scenarios", error, fault)
