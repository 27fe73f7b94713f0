"""The models that users bring, with known answers, and closed forms for other parameters."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, stats

import klbary_jax as kb


class Known(NamedTuple):
    problem: kb.Problem
    quantity: object  # of the final states
    own: float
    divergence: float
    eta: float


def _price(target, volatility=0.2, horizon=1):
    belief = kb.Mean(of="price", equals=target)
    return kb.models.black_scholes(growth=0.05, volatility=volatility, x0=100, horizon=horizon, beliefs=[belief])


def _cir(volatility, speed=0.3, level=0.03):
    belief = kb.Probability(lambda rate: rate > 0.06, of="rate", equals=0.25)
    problem = kb.models.cir(speed=speed, level=level, volatility=volatility, x0=0.02, horizon=5, beliefs=[belief])
    return problem, lambda x: x > 0.06


def _heston(volatility):
    belief = kb.Probability(lambda price: price < 80, of="price", equals=0.2)
    parameters = dict(growth=0.05, speed=2, level=0.04, correlation=-0.7, x0=[100, 0.04], horizon=1)
    return kb.models.heston(volatility=volatility, beliefs=[belief], **parameters), lambda x: x[:, 0] < 80


def langevin(*beliefs):
    drift = lambda t, x: jnp.stack([x[1], 0.0])
    return kb.Problem([drift], diffusion=[[0.0], [1.0]], x0=[0, 0], horizon=1, beliefs=beliefs, names=["x", "v"])


def wall(*beliefs):
    return kb.Problem([kb.Affine(0.0)], diffusion=1, x0=0, horizon=1, lower=0, beliefs=beliefs)


def discount(*beliefs):
    drift = lambda t, x: jnp.stack([0.1 * (0.04 - x[0]), x[0]])
    return kb.Problem([drift], diffusion=[[0.01], [0]], x0=[0.03, 0], horizon=10, beliefs=beliefs, names=["r", "area"])


_PAIR = dict(speed=[0.3, 0.5], level=[0.03, 0.04])
_CASES = {
    "price": lambda: (_price(110), lambda x: x, 105.127, 0.0251368, -0.010083),
    "langevin": lambda: (langevin(kb.Mean(of="x", equals=1)), lambda x: x[:, 0], 0, 1.5, -3),
    "wall": lambda: (wall(kb.Probability(lambda x: x > 2, equals=0.2)), lambda x: x > 2, 0.0455, 0.154859, -1.657175),
    "cir": lambda: (*_cir(0.08), 0.045929, 0.243091, -1.93502),
    "cir-zero": lambda: (*_cir(0.2), 0.144110, 0.038670, -0.68295),
    "cir-pair": lambda: (*_cir(0.08, **_PAIR), 0.075050, 0.324095, -1.41298),
    "cir-pair-zero": lambda: (*_cir(0.2, **_PAIR), 0.282376, 0.806804, 0.16591),
    "heston": lambda: (*_heston(0.3), 0.111674, 0.032765, -0.68746),
    "heston-zero": lambda: (*_heston(0.7), 0.099585, 0.044866, -0.81555),
    "discount": lambda: (
        discount(kb.Mean(lambda area: jnp.exp(-area), of="area", equals=0.75)),
        lambda x: np.exp(-x[:, 1]),
        *(0.720087, 0.048852, -3.2003),
    ),
}
NAMES = list(_CASES)


@functools.cache
def known(name):
    return Known(*_CASES[name]())


def wild():
    return _price(190, volatility=0.6, horizon=5)


def cir_barycentre(speeds, levels, volatility, x0, horizon, weights=None):
    """The divergence of CIR experts' barycentre, and the chance that it ends above a level.

    With omega = r^p exp(-b r) times a mean under another CIR model, both follow from a noncentral chi-square law.
    """
    speeds, s = np.asarray(speeds, float), volatility**2
    pulls, mean = speeds * levels, lambda values: np.average(values, weights=weights)
    a, k = mean(pulls), mean(speeds)
    c, cross, slope = mean((pulls - a) ** 2) / 2 / s, -mean((pulls - a) * (speeds - k)) / s, mean((speeds - k) ** 2) / s
    p = (s / 2 - a + np.sqrt((s / 2 - a) ** 2 + 2 * s * c)) / s if c > 1e-20 else 0
    b = (np.sqrt(k**2 + s * slope) - k) / s
    a, speed = a + s * p, k + s * b
    scale = -s * np.expm1(-speed * horizon) / (4 * speed)
    law = stats.ncx2(4 * a / s, x0 * np.exp(-speed * horizon) / scale + 1e-12, scale=scale)
    tilt = lambda r: b * r - p * np.log(r)
    usual = tilt(law.mean())
    density = lambda z: 2 * z * law.pdf(z * z) * np.exp(tilt(z * z) - usual)
    top, bulk = 2 * law.isf(1e-12) ** 0.5, law.ppf([1e-9, 0.5, 1 - 1e-9]) ** 0.5
    mass = lambda level: integrate.quad(density, level**0.5, top, points=bulk, epsabs=0, limit=400)[0]
    divergence = b * x0 + (cross + k * p + b * a) * horizon - np.log(mass(0)) - usual - (p * np.log(x0) if p else 0)
    return divergence, lambda level: mass(level) / mass(0)


def heston_below(ratio, growth, speed, level, volatility, correlation, variance, horizon):
    """P(S_T < ratio S_0), by inverting the characteristic function."""

    def integrand(u):
        beta = speed - 1j * correlation * volatility * u
        root = np.sqrt(beta**2 + volatility**2 * (1j * u + u**2))
        g, decay = (beta - root) / (beta + root), np.exp(-root * horizon)
        exponent = speed * level * ((beta - root) * horizon - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent += variance * (beta - root) * (1 - decay) / (1 - g * decay)
        return np.exp(exponent / volatility**2 + 1j * u * (growth * horizon - np.log(ratio))).imag / u

    return 0.5 - integrate.quad(integrand, 0, np.inf, limit=1000)[0] / np.pi


def lognormal_tilt(rows, targets, growth, volatility, horizon, cut):
    """The divergence of beliefs on a price from 100, with its noise cut at this many standard deviations."""
    z = np.linspace(-cut, cut, 200_001)
    values = np.atleast_2d(rows(100 * np.exp((growth - volatility**2 / 2) * horizon + volatility * horizon**0.5 * z)))
    base = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    values = values - np.reshape(targets, (-1, 1))
    values /= np.sqrt(values**2 @ base)[:, None]
    dual = lambda eta: np.logaddexp.reduce(np.log(base) - eta @ values)
    return -optimize.minimize(dual, np.zeros(len(values)), method="Nelder-Mead", tol=1e-10).fun


def misses(case, solution, key, count=100_000):
    """In standard deviations: the weighted and raw scenarios' from the target, and the expert's from its own value."""
    ends = lambda model: kb.sample(model, key=key, num_paths=count, save_at=[case.problem.horizon])
    paths, target = ends(solution), float(case.problem.beliefs[0].lower)
    values, weights = np.asarray(case.quantity(paths.xs[:, 0]), float), np.asarray(paths.weights, float)
    weighted, raw = ((np.average(values, weights=w) - target) / values.std() for w in (weights, None))
    # The own value of several experts is their barycentre's.
    alone = len(case.problem.experts) == 1
    paths = ends(case.problem.expert(0) if alone else kb.solve(case.problem, eta=0.0))
    values, weights = np.asarray(case.quantity(paths.xs[:, 0]), float), np.asarray(paths.weights, float)
    return weighted, raw, (np.average(values, weights=weights) - case.own) / values.std()


def generator(rate_volatility=0.06, variance_volatility=0.3):
    """A CIR rate, a Heston stock that grows at that rate plus a premium, and the rate's integral, over 30 years."""

    def expert(premium, level):
        return lambda t, x: jnp.stack([0.3 * (level - x[0]), (x[0] + premium) * x[1], 2 * (0.04 - x[2]), x[0]])

    def diffusion(t, x):
        rate, stock, variance = (
            rate_volatility * jnp.sqrt(x[0]),
            x[1] * jnp.sqrt(x[2]),
            variance_volatility * jnp.sqrt(x[2]),
        )
        return jnp.array([[rate, 0, 0], [0, stock, 0], [0, -0.7 * variance, 0.51**0.5 * variance], [0, 0, 0]])

    beliefs = [
        kb.Mean(lambda price, area: price * jnp.exp(-area), of=("price", "area"), equals=100, name="discounted price"),
        kb.Probability(lambda rate: rate < 0.01, of="rate", at=10, equals=0.1, name="rate below 1%"),
    ]
    return kb.Problem(
        [expert(0.02, 0.025), expert(0.04, 0.03), expert(0.05, 0.04)],
        diffusion=diffusion,
        x0=[0.03, 100, 0.04, 0],
        horizon=30,
        beliefs=beliefs,
        names=["rate", "price", "variance", "area"],
        lower=[0, 0, 0, -np.inf],
    )


def repricing_errors(maturities, rates, key, speed=0.1, volatility=0.01, count=20_000):
    """Of Hull-White scenarios at each maturity, in standard errors, which float32's rounding keeps above 1e-7."""
    problem = kb.models.hull_white(
        speed=speed, volatility=volatility, curve=(maturities, rates), horizon=maturities[-1]
    )
    paths = kb.sample(problem.expert(0), key=key, num_paths=count)
    ts, xs = np.asarray(paths.ts, float), np.asarray(paths.xs, float)
    nodes = [np.argmin(np.abs(ts - maturity)) for maturity in maturities]
    prices = np.exp(-integrate.cumulative_trapezoid(xs, ts, initial=0)[:, nodes])
    return (prices.mean(axis=0) - np.exp(-np.multiply(maturities, rates))) / (prices.std(axis=0) / count**0.5 + 1e-7)
