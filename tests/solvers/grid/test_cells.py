"""Edges in the state, however they are written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import klbary_jax as kb
from tests.cases import event_divergence, near, single

SLOW = pytest.mark.slow


@pytest.mark.slow
@pytest.mark.wide_cases("circle", "maximum", "strip")
@pytest.mark.parametrize(
    ("event", "x0", "own", "tolerance"),
    [
        (jax.checkpoint(lambda x: x > 1), 0, norm.sf(1), 1e-4),
        (lambda x: abs(x - 1) < 0.002, 0, norm.cdf(1.002) - norm.cdf(0.998), 2e-4),
        pytest.param(lambda x: jnp.round(x) == 1, 0, norm.cdf(1.5) - norm.cdf(0.5), 1e-4, marks=SLOW),
        pytest.param(lambda x: jnp.maximum(x[0] - 1, 0) > 0, [0, 0], norm.sf(1), 5e-4, marks=SLOW),
        pytest.param(lambda x: jnp.sum(x**2) > 4, [0, 0], 0.1353353, 2e-3, marks=SLOW),
        pytest.param(lambda x: abs(x[0] - x[1] / 3) < 0.01, [0, 0], 2 * norm.cdf(0.03 / 10**0.5) - 1, 5e-3, marks=SLOW),
    ],
    ids=["checkpoint", "narrow", "rounded", "maximum", "circle", "strip"],
)
def test_probability_of_one_half(event, x0, own, tolerance):
    solution = kb.solve(single(kb.Probability(event, equals=0.5), x0=x0))
    assert solution.divergence == near(event_divergence(0.5, own), abs=tolerance)


@SLOW
def test_a_start_on_a_step_in_the_volatility():
    """From the step, an oscillating Brownian motion ends above it with probability below / (below + above)."""
    problem = single(kb.Probability(lambda x: x > 0, equals=0.5), diffusion=lambda t, x: jnp.where(x > 0, 2.0, 0.5))
    solution = kb.solve(problem)
    assert solution.divergence == near(event_divergence(0.5, 0.2), abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("below", "above", "x0"), [(1.0, 5.0, 0.3), (0.2, 1.0, -0.1), (3.0, 0.3, -1.0)])
def test_a_belief_may_share_its_edge_with_the_volatility(below, above, x0):
    """Oscillating Brownian motion: once at the edge, it is above it with a chance of below / (below + above)."""
    edge, share, own = 0.37, below / (below + above), above if x0 > 0 else below
    sigma = lambda t, x: jnp.where(x > edge, above, below)
    beliefs = [kb.Probability(lambda x: x > edge, equals=0.6), kb.Running(lambda t, x: x > edge, equals=0.6)]
    problem = kb.Problem([kb.Affine(0.0)], diffusion=sigma, x0=edge + x0, horizon=1, beliefs=beliefs)
    chance = lambda t: (x0 > 0) + (share - (x0 > 0)) * 2 * norm.sf(abs(x0) / own / t**0.5)
    truths = chance(1), np.mean(chance((np.arange(10_000) + 0.5) / 10_000))
    np.testing.assert_allclose(kb.solve(problem, kb.FiniteDifference(), eta=[0.0, 0.0]).achieved, truths, atol=5e-4)
