"""SABR, whose volatility has a natural wall and gives the forward fat tails."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import klbary_jax as kb
from tests.cases import near


def chance_below(strike, alpha, nu, rho, horizon):
    """Given the volatility's path, the forward is lognormal. The volatility's end is stratified."""
    paths = 400_000
    steps = 50
    dt = horizon / steps
    rng = np.random.default_rng(0)
    end = horizon**0.5 * stats.norm.ppf((np.arange(paths) + 0.5) / paths)
    w = np.zeros(paths)
    volatility = np.full(paths, alpha)
    variance = 0
    for step in range(steps):
        left = steps - step
        w += (end - w) / left + (dt * (left - 1) / left) ** 0.5 * rng.standard_normal(paths)
        after = alpha * np.exp(nu * w - nu**2 * (step + 1) * dt / 2)
        variance += (volatility**2 + after**2) / 2 * dt
        volatility = after
    mean = rho * (volatility - alpha) / nu - variance / 2
    return stats.norm.cdf(np.log(strike), mean, np.sqrt((1 - rho**2) * variance)).mean()


@pytest.mark.wide
@pytest.mark.parametrize(
    ("strike", "alpha", "nu", "rho", "horizon"),
    [(0.75, 0.2, 0.8, -0.6, 1), (0.6, 0.3, 0.4, 0.3, 2), (0.9, 0.15, 1.2, -0.3, 0.25), (0.7, 0.2, 0.1, -0.8, 1)],
)
def test_lognormal_sabr(strike, alpha, nu, rho, horizon):
    own = (1 - rho**2) ** 0.5

    def sigma(t, x):
        return x[1] * jnp.array([[x[0], 0], [nu * rho, nu * own]])

    belief = kb.Probability(lambda x: x[0] < strike, equals=0.25)
    model = {"diffusion": sigma, "x0": [1, alpha], "horizon": horizon, "lower": 0}
    solution = kb.solve(kb.Problem([kb.Affine(0.0)], **model, beliefs=[belief]), kb.FiniteDifference())
    chance = chance_below(strike, alpha, nu, rho, horizon)
    expected = special.rel_entr(0.25, chance) + special.rel_entr(0.75, 1 - chance)
    assert solution.divergence == near(expected, abs=1e-3)
