"""Posterior weights and densities on observed paths, against the true transitions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from tests.cases import near
from tests.scenarios import histories

# Each history, and the error allowed in its log likelihood ratio.
CASES = {
    "prices": (histories.prices, 1e-4),
    "autoregression": (histories.autoregression, 1e-4),
    "switching": (histories.switching_trend, 0.01),
    "cir": (histories.short_rates, 1e-3),
    "cir-at-zero": (lambda: histories.short_rates(volatility=0.6), 1e-3),
    "cir-daily": (lambda: histories.short_rates(2000, 1 / 252), 1e-3),
    "claims": (histories.claims, 0.02),
    "premium": (lambda: histories.claims(premium=50), 0.02),
    "many-claims": (lambda: histories.claims(24, 1.0, (19_900.0, 20_000.0), (1.004, 1.0)), 0.02),
    "heavy-claims": (histories.heavy_claims, 0.02),
    "crashes": (histories.crashes, 1e-3),
    "crashes-daily": (lambda: histories.crashes(2500, 1 / 252), 1e-3),
    "wells": (histories.two_wells, 0.01),
    "root": (lambda: histories.short_rates(hidden=True), 0.01),
    "reflected": (histories.reflected, 0.01),
    "contagion": (histories.contagion, 1e-3),
    "queue": (histories.queue, 1e-3),
    "spikes": (histories.spikes, 0.02),
}


@pytest.mark.slow_cases("switching", "wells", "queue")
@pytest.mark.wide_cases("autoregression", "cir-daily", "heavy-claims", "crashes-daily", "root", "reflected")
@pytest.mark.wide_cases("crashes", "contagion", "spikes")
@pytest.mark.parametrize("name", CASES)
def test_posterior_weights_follow_the_true_transitions(name):
    make, tolerance = CASES[name]
    history = make()
    first, second = kb.posterior_weights(history.problem, history.ts, history.xs)
    assert np.log(first / second) == near(history.log_ratio, abs=tolerance)


def test_densities_follow_the_true_transitions():
    problem, ts, xs, _ = history = histories.prices()
    assert kb.girsanov_log_density(problem, 0, ts, xs, against=1) == near(history.log_ratio, abs=1e-4)


@pytest.mark.slow
def test_the_barycentres_density_on_a_coarse_path():
    """Drifts of 0 and -2 x have a barycentre whose density against Brownian motion is known by Mehler's formula."""
    problem = kb.Problem([kb.Affine(0.0), kb.Affine(-2.0)], diffusion=1, x0=0, horizon=1)
    solution = kb.solve(problem)
    speed = 2**0.5
    precision = speed / np.tanh(speed) + 1
    expected = stats.norm.logpdf(1.5, scale=precision**-0.5) - stats.norm.logpdf(1.5)
    assert kb.log_density(solution, [0, 1], [0, 1.5], against=0) == near(expected, abs=1e-4)
    reverting = stats.norm.logpdf(1.5, scale=(-np.expm1(-4) / 4) ** 0.5) - stats.norm.logpdf(1.5)
    found = kb.girsanov_log_density(problem, lambda t, x: -2 * x, [0, 1], [0, 1.5], against=0)
    assert found == near(reverting, abs=1e-4)


@pytest.mark.wide
def test_guided_paths_serve_under_vmap():
    problem, ts, xs, _ = history = histories.two_wells(10, 0.25)
    found = jax.vmap(lambda xs: kb.posterior_weights(problem, ts, xs))(np.stack([xs, -xs]))
    assert_allclose(found, [history.posterior] * 2, atol=0.02)


@pytest.mark.slow
def test_guided_paths_read_rates_along_the_flow():
    problem, ts, xs, _ = history = histories.self_exciting(12)
    assert kb.girsanov_log_density(problem, 0, ts, xs, against=1) == near(history.log_ratio, abs=0.1)


@pytest.mark.wide
def test_guided_paths_have_derivatives():
    history = histories.two_wells(10, 0.1)

    def weight(depth):
        experts = [lambda t, x: depth * (x - x**3), lambda t, x: 2 * (x - x**3)]
        return kb.posterior_weights(kb.Problem(experts, diffusion=0.8, x0=0, horizon=1), history.ts, history.xs)[0]

    assert jax.jit(jax.grad(weight))(1.2) == near((weight(1.3) - weight(1.1)) / 0.2, abs=0.01)


@pytest.mark.wide
def test_a_likelihood_that_does_not_settle_is_refused():
    problem, ts, xs, _ = histories.short_rates(volatility=0.5, hidden=True)
    with pytest.raises(ValueError, match="did not settle"):
        kb.girsanov_log_density(problem, 0, ts, xs, against=1)
