"""Exact steps, compound jumps, and scenarios that are right as they come."""

import functools

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from tests.cases import ROOT, assert_within, compilations, near, solved
from tests.solvers.test_monte_carlo import FEW, tail, walk

KEY = jr.key(0)
YIELDS = ROOT.parent / "shared" / "data" / "treasury_yields.csv"


def assert_follows(values, cdf):
    assert stats.kstest(np.asarray(values, float), cdf).pvalue > 1e-4


def reverting(speed, *beliefs):
    return kb.Problem([kb.Affine(-speed)], diffusion=1, x0=1, horizon=100, beliefs=beliefs)


@pytest.mark.parametrize("speed", [0.01, 1.0, 5000.0])
def test_one_step_is_exact_at_any_speed(speed):
    xs = kb.sample(reverting(speed).average(), key=KEY, save_at=[30, 100]).xs
    assert_follows(xs[:, 0], stats.norm(np.exp(-30 * speed), np.sqrt(-np.expm1(-60 * speed) / (2 * speed))).cdf)
    assert_follows(
        xs[:, 1] - np.exp(-70 * speed) * xs[:, 0], stats.norm(0, np.sqrt(-np.expm1(-140 * speed) / (2 * speed))).cdf
    )


def test_new_counts_of_paths_and_dates_compile_nothing(programs_kept):
    model = reverting(1.0).average()
    kb.sample(model, key=KEY, num_paths=1000, save_at=np.arange(1, 41))
    with compilations() as compiled:
        paths = kb.sample(model, key=KEY, num_paths=937, save_at=np.arange(1, 36))
    assert not compiled and paths.xs.shape == (937, 35)


def test_a_gaussian_optimum_has_equal_weights_and_its_exact_mean():
    paths = kb.sample(kb.solve(reverting(0.05, kb.Mean(equals=4.0))), key=KEY, save_at=[90, 100])
    variances = -np.expm1([-9, -10]) / 0.1
    shift = (4 - np.exp(-5)) * np.exp(-0.5) * variances[0] / variances[1]
    assert np.ptp(paths.log_weights) == 0
    assert_allclose(paths.xs.mean(axis=0), [np.exp(-4.5) + shift, 4], atol=1e-4)
    assert_within(paths.xs.var(axis=0), variances, variances * 2**0.5 / 100)


@pytest.mark.slow
def test_a_recorded_integral_has_its_joint_law():
    paths = kb.sample(walk().average(), key=KEY, num_paths=100_000, save_at=[1], statistics=[kb.Integral()])
    assert paths.memory_names == ("integral",)
    assert_allclose(np.cov(paths.xs[:, 0], paths.memory[:, 0, 0]), [[1, 1 / 2], [1 / 2, 1 / 3]], rtol=0.02)


@pytest.mark.slow
def test_a_price_and_its_minimum_take_one_step():
    stock = kb.models.black_scholes(growth=0.07, volatility=1.0, x0=1, horizon=30)
    paths = kb.sample(stock.average(), key=KEY, save_at=[30], statistics=[kb.Minimum()])
    law = stats.norm(-0.43 * 30, 30**0.5)
    assert_follows(np.log(paths.xs[:, 0]), law.cdf)
    assert_follows(np.log(paths.memory[:, 0, 0]), lambda low: law.cdf(low) + np.exp(-0.86 * low) * law.sf(-low))


def test_weights_meet_a_belief_exactly_and_bare_scenarios_within_their_noise():
    for seed in range(5):
        paths = kb.sample(tail(), key=jr.key(seed), save_at=[0.5, 1])
        assert paths.mean(lambda xs: xs[-1] < -2) == near(0.1, abs=1e-5) and paths.ess > 0.99
        assert_within(np.mean(paths.xs[:, -1] < -2), 0.1, 0.003)
    assert_follows(paths.xs[:, 0] - paths.xs[:, 1] / 2, stats.norm(0, 0.5).cdf)


@functools.cache
def value_at_risk():
    """The fall lies so far out that hardly any scenario ends between it and a fall of 3."""
    return kb.solve(walk(kb.Quantile(level=0.005, equals=-4.5)), FEW, key=KEY)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [True, False])
def test_a_stated_value_at_risk_is_read_back_from_either_side(weighted):
    for seed in range(8):
        paths = kb.sample(value_at_risk(), key=jr.key(seed), save_at=[0.5, 1], weighted=weighted)
        assert paths.quantile(0.005, lambda xs: xs[-1]) == near(-4.5, abs=0.06)
        assert paths.quantile(0.995, lambda xs: -xs[-1]) == near(4.5, abs=0.06)
        assert len(np.unique(paths.xs, axis=0)) == 10_000 and (weighted or np.ptp(paths.log_weights) == 0)


@pytest.mark.slow
def test_a_report_shows_the_quantile_and_the_spreads():
    report = kb.diagnose(value_at_risk(), key=KEY)
    assert report.quantiles[0] == near(-4.5, abs=0.03) and "achieved" in str(report)
    assert_allclose(report.spreads[:, 0], [1, np.sqrt(0.995 + 0.005 * 4.7**2)], atol=0.04)


@pytest.mark.slow
def test_equal_scenarios_from_a_drift_meet_each_belief_in_themselves():
    paths = kb.sample(solved("moments"), key=KEY, num_paths=2000, weighted=False, statistics=[kb.Maximum()])
    ts, xs = np.asarray(paths.ts), np.asarray(paths.xs)
    below = np.trapezoid(1.0 * (xs < 1 - (0.5 - ts) ** 2), ts)
    assert_allclose([below.mean(), xs[:, -1].mean(), np.mean((xs[:, -1] - 1) ** 2)], [0.8, 1, 0.05], atol=3e-4)
    assert len(np.unique(xs[:, -1])) > 1990
    assert np.all(paths.memory[:, -1, 0] >= xs.max(axis=1)) and np.mean(paths.memory[:, -1, 0] - xs.max(axis=1)) < 0.05


def compound_cdf(rate, cdf, top, cells=2**18):
    """By a damped Fourier transform."""
    edges = (np.arange(cells) + 0.5) * top / cells
    damping = np.exp(-20 * np.arange(cells) / cells)
    masses = np.fft.irfft(np.exp(rate * (np.fft.rfft(np.diff(cdf(edges), prepend=0) * damping) - 1))) / damping
    return lambda x: np.interp(x, edges[: cells // 2], np.cumsum(masses)[: cells // 2])


CLAIMS = {
    "few": (12, stats.gamma(2), 300),
    "hundreds": (200, stats.gamma(2), 2000),
    "thousands": (20_000, stats.gamma(2), 100_000),
    "heavy": (300, stats.pareto(1.5), 400_000),
    "nearly fixed": (100, stats.norm(1, 0.005), 400),
}


@pytest.mark.slow_cases(*(set(CLAIMS) - {"hundreds"}))
@pytest.mark.parametrize("name", CLAIMS)
def test_a_year_of_claims_has_its_compound_law(name):
    rate, law, top = CLAIMS[name]
    book = kb.models.compound_poisson(rate=rate, size=law, horizon=1)
    assert_follows(
        kb.sample(book.average(), key=KEY, num_paths=100_000, save_at=[1]).xs[:, 0],
        compound_cdf(rate, law.cdf, top, 2**21),
    )


@pytest.mark.slow
@pytest.mark.parametrize("rate", [40, 3000])
def test_many_counts_stay_whole_numbers(rate):
    book = kb.models.compound_poisson(rate=rate, size=1, horizon=1)
    counts = np.asarray(kb.sample(book.average(), key=KEY, num_paths=100_000, save_at=[1]).xs[:, 0])
    assert np.all(counts % 1 == 0)
    levels = stats.poisson.ppf([0.01, 0.3, 0.5, 0.99], rate)
    chances = stats.poisson.cdf(levels, rate)
    assert_within(np.mean(counts[:, None] <= levels, axis=0), chances, np.sqrt(chances * (1 - chances) / 1e5))


@pytest.mark.slow
def test_a_season_and_a_renewal_place_each_jump_in_time():
    source = kb.Jumps(lambda t, x: jnp.where(t < 0.3, 1.0, 10.0), 1, lambda t, x, z: jnp.where(t < 0.5, z, 100 * z))
    problem = kb.Problem([kb.Affine(0.0)], diffusion=0, x0=0, horizon=1, jumps=[source])
    totals = np.asarray(kb.sample(problem.average(), key=KEY, save_at=[1]).xs[:, 0])
    assert_within([np.mean(totals % 100), np.mean(totals // 100)], [2.3, 5], np.sqrt([2.3, 5]) / 100)


@pytest.mark.slow
def test_spikes_fade_exactly_under_vmap():
    def spread(speed):
        spikes = [kb.Jumps(12.0, stats.expon(scale=0.8))]
        problem = kb.Problem([lambda t, x: -speed * x], diffusion=1.5, x0=0, horizon=10, jumps=spikes)
        return kb.sample(problem.expert(0), key=KEY, num_paths=40_000, save_at=[5.0]).xs[:, 0].std()

    speeds = np.array([5.0, 30.0, 60.0])
    assert_allclose(jax.vmap(spread)(speeds), np.sqrt((1.5**2 + 12 * 2 * 0.64) / (2 * speeds)), rtol=0.04)


@pytest.mark.slow
def test_too_few_steps_fail_their_member_of_a_batch():
    def ends(speed):
        problem = kb.Problem([lambda t, x: -speed * jnp.tanh(x)], diffusion=1, x0=0, horizon=10)
        return kb.sample(problem.average(), key=KEY, num_paths=100, save_at=[5.0], throw=False).xs

    assert np.isnan(jax.vmap(ends)(jnp.array([1.0, 60.0]))).all(axis=(1, 2)).tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.skipif(not YIELDS.exists(), reason="the Treasury's yields are not part of the project")
def test_a_file_of_hull_white_scenarios_reprices_the_curve():
    latest = pd.read_csv(YIELDS).iloc[0]
    years = np.arange(1, 31)
    quoted = [1, 2, 3, 5, 7, 10, 20, 30]
    rates = np.interp(years, quoted, [latest[f"{year} Yr"] / 100 for year in quoted])
    bonds = kb.Mean(
        lambda total: jnp.exp(-total), of=kb.Integral("rate"), at=years.tolist(), equals=np.exp(-years * rates)
    )
    problem = kb.models.hull_white(
        speed=[0.03, 0.15], volatility=0.01, curve=(years, rates), horizon=30, beliefs=[bonds]
    )
    solution = kb.solve(problem, kb.MonteCarlo(), key=KEY)
    paths = kb.sample(solution, key=jr.key(1), save_at=np.arange(1, 361) / 12, weighted=False)
    prices = np.exp(-np.asarray(paths.memory[:, 11::12, 0], float)).mean(axis=0)
    assert_allclose(-np.log(prices) / years, rates, atol=1e-5)
    assert np.diff(paths.xs, axis=1).std() == near(0.01 / 12**0.5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.3, 1e-3, 1e-5])
def test_scenarios_hold_a_portfolio_as_tightly_as_it_is_believed(spread):
    pin = kb.Volatility(lambda x: 0.6 * x[0] + 0.8 * x[1], equals=spread, mean=0.4, at=0.5)
    problem = kb.Problem([kb.Affine(0.0)], diffusion=1, x0=[0, 0], horizon=1, beliefs=[pin])
    xs = np.asarray(kb.sample(kb.solve(problem), key=KEY, save_at=[0.25, 0.5, 1]).xs, float)
    held, free = xs @ [0.6, 0.8], xs @ [0.8, -0.6]
    variances = [0.125 + spread**2 / 4, spread**2, 0.5 + spread**2]
    assert_allclose(held.std(axis=0), np.sqrt(variances), rtol=0.03, atol=1e-6)
    assert_allclose(free.std(axis=0), np.sqrt([0.25, 0.5, 1]), rtol=0.03)
    assert_within(held.mean(axis=0), [0.2, 0.4, 0.4], held.std(axis=0) / 100)
