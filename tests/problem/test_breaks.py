"""Coefficients that switch, bend or burst in time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import klbary_jax as kb
from tests.cases import assert_within, event_divergence, near, single

KEY = jr.key(0)
SPIKE = lambda t, x: jnp.where((t >= 21 / 252) & (t < 22 / 252), 1.6, 0.2)  # a total variance of 0.05
WEEK = kb.Running(lambda t, x: 52 * x * ((t >= 22 / 52) & (t < 23 / 52)), equals=0.5)
WEEK_DIVERGENCE = 0.5**2 / 2 / ((22 + 1 / 3) / 52)
DAYS = np.exp(0.5 * np.random.default_rng(0).standard_normal(252))


@pytest.mark.wide
def test_one_volatile_day():
    assert kb.solve(single(kb.Mean(equals=0.2), diffusion=SPIKE)).divergence == near(0.4, abs=2e-5)
    tail = kb.solve(single(kb.Probability(lambda x: x < -0.5, equals=0.05), diffusion=SPIKE))
    assert tail.divergence == near(event_divergence(0.05, norm.cdf(-0.5 / 0.05**0.5)), abs=2e-5)


@pytest.mark.wide
def test_average_over_one_week():
    solution = kb.solve(single(WEEK))
    assert solution.divergence == near(WEEK_DIVERGENCE, abs=2e-5)
    assert solution.moments(1.0)[0] == near(0.5 * 22.5 / (22 + 1 / 3), abs=1e-4)
    report = kb.diagnose(solution, key=KEY, num_steps=50)
    assert_within(report.weighted.value, 0.5, report.weighted.error)
    assert_within(report.divergence.value, WEEK_DIVERGENCE, report.divergence.error, 1e-3)


@pytest.mark.wide_cases("drift", "value")
@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [kb.FiniteDifference(), kb.LearnDrift(), kb.LearnValue()], ids=["grid", "drift", "value"]
)
def test_every_solver_steps_on_them(solver):
    for problem, truth in ((single(kb.Mean(equals=0.2), diffusion=SPIKE), 0.4), (single(WEEK), WEEK_DIVERGENCE)):
        assert kb.solve(problem, solver, key=KEY).divergence == near(truth, abs=3e-3)


@pytest.mark.slow
@pytest.mark.parametrize("grid", ["graded", "even", [0, 0.5, 1]], ids=["graded", "even", "own"])
def test_the_sampler_steps_on_them(grid):
    paths = kb.sample(single(diffusion=SPIKE).average(), key=KEY, num_steps=10, grid=grid, num_paths=40_000)
    assert_within(np.var(paths.xs[:, -1]), 0.05, 0.05 * (2 / 40_000) ** 0.5)
    assert np.all(np.diff(paths.ts) > 0)
    if grid == "even":
        assert_allclose(paths.ts, np.linspace(0, 1, 11), atol=1e-6)


@pytest.mark.slow
def test_a_drift_of_ones_own_has_them_too():
    dividend = lambda t, x: jnp.where(jnp.abs(t - 0.37) < 5e-4, -1000.0, 0.0)
    paths = kb.sample(kb.Model(single(), dividend), key=KEY, num_steps=8)
    assert_within(paths.mean()[-1], -1, 0.01)
    assert kb.weighted_divergence(single(), dividend, key=KEY, num_paths=8, num_steps=8).value == near(500, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "table",
    [
        lambda t: jnp.asarray(DAYS)[(252 * t).astype(int)],
        lambda t: jnp.asarray(DAYS)[jnp.searchsorted(np.arange(1, 252) / 252, t, side="right")],
        pytest.param(lambda t: jnp.asarray(DAYS)[jnp.sum(t >= np.arange(1, 252) / 252)], marks=pytest.mark.slow),
        pytest.param(
            lambda t: jnp.asarray(DAYS)[jnp.argmin(abs(t - (np.arange(252) + 0.5) / 252))], marks=pytest.mark.slow
        ),
    ],
    ids=["day", "searchsorted", "count", "nearest"],
)
def test_daily_tables(table):
    solution = kb.solve(single(kb.Mean(equals=1), diffusion=lambda t, x: table(t)))
    assert solution.divergence == near(0.5 / np.mean(DAYS**2), abs=2e-4)


@pytest.mark.slow
def test_switch_hidden_in_a_loop_or_mixed_with_the_state():
    hidden = lambda t, x: jax.lax.while_loop(lambda n: n * 0.31 < t, lambda n: n + 1, 0.0)  # 1, 2, 3, then 4
    mixed = lambda t, x: jnp.where(t + 0 * x < 0.003, 100.0, 0.0)
    for drift, mean in ((hidden, 0.31 * 6 + 0.07 * 4), (mixed, 0.3)):
        paths = kb.sample(single(drift=drift, diffusion=1e-4).average(), key=KEY, num_paths=8, num_steps=4)
        assert paths.mean()[-1] == near(mean, abs=1e-3)


@pytest.mark.slow
def test_a_date_changed_by_tree_at_is_found_again():
    class Late(eqx.Module):
        date: jax.Array

        def __call__(self, t, x):
            return jnp.where(t < self.date, 0.0, 1.0)

    problem = eqx.tree_at(
        lambda p: p.experts[0].date, single(kb.Mean(equals=1), drift=Late(jnp.array(0.2))), jnp.array(0.613)
    )
    assert_allclose([kb.solve(problem).divergence, jax.jit(kb.solve)(problem).divergence], 0.613**2 / 2, atol=1e-5)


@pytest.mark.wide
def test_what_is_not_found_shows_in_the_error():
    """Under jit a smooth burst gets no steps of its own."""
    burst = lambda height: lambda t, x: jnp.sqrt(1 + height * jnp.exp(-(((t - 0.4) / 5e-4) ** 2)))
    solve = lambda height: kb.solve(single(kb.Mean(equals=1), diffusion=burst(height)), throw=False)
    truth = lambda height: 0.5 / (1 + height * 5e-4 * np.pi**0.5)
    assert solve(300.0).divergence == near(truth(300), abs=1e-4)
    for height in (1.0, 10.0, 300.0):
        traced = jax.jit(solve)(height)
        assert abs(traced.divergence - truth(height)) < traced.error < 0.01 * height
    assert traced.result != kb.RESULTS.successful


@pytest.mark.wide
def test_in_float64(float64):
    assert kb.solve(single(kb.Mean(equals=0.2), diffusion=SPIKE)).divergence == near(0.4, abs=1e-10)


@pytest.mark.wide
def test_dates_that_differ_by_rounding_are_one():
    solution = kb.solve(single(kb.Mean(equals=0.3, at=0.3), kb.Mean(lambda x: x**2, equals=0.39, at=0.1 * 3)))
    paths = kb.sample(solution, key=KEY, num_steps=20)
    assert solution.divergence == near(0.15, abs=1e-5) and np.all(np.diff(paths.ts) > 0)
    assert_within(paths.at(0.3).mean()[0], 0.3, 0.006)
