"""Series that trend, experts that would explode, regimes that are only noise, and last rows with blanks."""

import equinox as eqx
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import klbary_jax as kb
from klbary_jax.estimate import fit_affine
from klbary_jax.estimate._series import as_moves
from klbary_jax.estimate._trends import find_trending, random_walk_chances

from .test_transition import fitted_step, regression


def monthly(values, names=None):
    return pd.DataFrame(values, pd.date_range(end="2024-12-31", periods=len(values), freq="ME"), names)


def autoregression(count, persistence, seed=0):
    shocks = np.random.default_rng(seed).standard_normal((count, len(persistence)))
    shocks += 0.6 * shocks[:, :1]
    for i in range(1, count):
        shocks[i] += persistence * shocks[i - 1]
    return shocks


def growth_rates(experts):
    return np.array([np.linalg.eigvals(np.atleast_2d(drift.matrix)).real.max() for drift in experts.drifts])


@pytest.mark.parametrize("seed", range(3))
def test_prices_are_forecast_by_each_periods_mean_return(seed):
    log_prices = 4 + 0.04 * autoregression(241, np.ones(12), seed) + np.arange(241)[:, None] * 0.004
    names = [f"stock {j}" for j in range(12)]
    experts = fit_affine(monthly(log_prices, names), periods=3)
    assert experts.trending == tuple(names) and "Took 'stock 0', 'stock 1'," in "".join(experts.notes)
    for drift, returns in zip(experts.drifts, np.split(np.diff(log_prices, axis=0), 3), strict=True):
        assert_allclose(drift(0, experts.last), 12 * returns.mean(axis=0), atol=1e-5)
        assert not np.any(drift.matrix)


def test_a_trending_level_is_left_out_of_the_regression_and_the_others_stay():
    values = autoregression(400, np.array([0.6, 1.0, 0.8]))
    experts = fit_affine(monthly(values, ["gap", "price", "rate"]), periods=1)
    assert experts.trending == ("price",)
    design = np.c_[values[:-1, [0, 2]], np.ones(399)]
    expected = np.linalg.lstsq(design, np.diff(values, axis=0))[0].T
    step = fitted_step(experts, 1 / 12)[0] - np.eye(3, 4)
    assert_allclose(step, np.insert(expected, 1, 0, axis=1), atol=1e-5)


@pytest.mark.parametrize("periods", [1, 2])
def test_the_user_may_name_the_trending_columns(periods, tmp_path):
    frame = monthly(autoregression(300, np.array([0.6, 1.0])), ["gap", "price"])
    for given, expected in (("gap", ("gap",)), ([1], ("price",)), (True, ("gap", "price")), ([], ()), (False, ())):
        experts = fit_affine(frame, periods=periods, trending=given)
        assert experts.trending == expected
        assert list(np.any(experts.drifts[-1].matrix, axis=0)) == [name not in expected for name in frame]
    kb.estimate.save(tmp_path / "experts", fit_affine(frame, periods=periods))
    assert kb.estimate.load(tmp_path / "experts").trending == ("price",)
    with pytest.raises(ValueError, match=r"names among \['gap', 'price'\], not 'oil'"):
        fit_affine(frame, trending=["oil"])


@pytest.mark.parametrize("seed", range(5))
def test_stationary_months_give_the_least_squares_var(seed):
    values = autoregression(200, np.array([0.5, 0.85, 0.7, 0.8]), seed)
    for found, expected in zip(fitted_step(fit_affine(monthly(values), periods=1), 1 / 12), regression(values)):  # noqa: B905
        assert_allclose(found, expected, atol=1e-5)


def test_few_short_stationary_histories_are_taken_to_trend():
    histories = (as_moves(np.arange(75), autoregression(75, np.array([0.8]), seed), None) for seed in range(200))
    assert sum(find_trending(moves, 1)[0] for moves in histories) <= 15


def test_the_chance_of_a_random_walk_is_uniform_for_random_walks():
    rng = np.random.default_rng(0)
    times = np.cumsum(rng.uniform(0.5, 2, 300))
    walks = np.cumsum(rng.standard_normal((300, 1000)) * np.sqrt(np.diff(times, prepend=0))[:, None], axis=0)
    assert stats.kstest(random_walk_chances(as_moves(times, walks, None)), "uniform").pvalue > 0.01


def test_a_business_cycle_does_not_trend():
    shocks = np.random.default_rng(0).standard_normal(200)
    for i in range(2, 200):
        shocks[i] += 1.6 * shocks[i - 1] - 0.66 * shocks[i - 2]
    assert fit_affine(monthly(shocks), periods=1).trending == ()


def test_no_expert_explodes_and_each_keeps_its_mean_move():
    values = 0.2 * autoregression(300, np.array([0.5, 0.7]))
    values[260:, 0] += 0.3 * np.exp(np.arange(40) / 10)  # rates take off at the end
    frame = monthly(values, ["rate", "spread"])
    free, experts = (fit_affine(frame, periods=[frame.index[260]], trending=each) for each in (False, []))
    assert growth_rates(free)[1] > 0.1 and np.all(growth_rates(experts) < 0)
    assert "period 1 would explode" in "".join(experts.notes)
    centre = values[260:-1].mean(axis=0)
    assert_allclose(experts.drifts[1](0, centre), free.drifts[1](0, centre), atol=1e-4)
    assert np.all(growth_rates(fit_affine(frame, periods=5)) <= 0)


@pytest.mark.parametrize("size", [1, 12, pytest.param(20, marks=pytest.mark.slow)])
def test_random_walks_seldom_seem_to_have_regimes(size):
    walks = np.cumsum(np.random.default_rng(0).standard_normal((20, 160, size)), axis=1)
    assert sum("more than noise" in fit_affine(np.arange(160), walk).notes[-1] for walk in walks) <= 2


def test_a_change_in_growth_is_a_regime():
    moves = np.random.default_rng(0).standard_normal((240, 3)) + np.repeat([0.5, 0, -0.3], 80)[:, None]
    assert "more than noise" in fit_affine(np.arange(240), np.cumsum(moves, axis=0)).notes[-1]


def conditional_last(experts, first, later, dt):
    """The mean of the last of the rows `later`, given those of their cells that are known, from their joint law."""
    count, d = later.shape
    step, noise = fitted_step(experts, dt)
    means = [first]
    for _ in range(count):
        means.append(step @ np.append(means[-1], 1))
    loadings = np.linalg.inv(np.eye(count * d) - np.kron(np.eye(count, k=-1), step[:, :d]))
    joint = loadings @ linalg.block_diag(*[noise] * count) @ loadings.T
    mean, seen = np.ravel(means[1:]), np.isfinite(later.ravel())
    return (mean + joint[:, seen] @ np.linalg.solve(joint[np.ix_(seen, seen)], (later.ravel() - mean)[seen]))[-d:]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_ragged_edge_starts_at_its_last_row_with_conditional_means(seed):
    values = autoregression(150, np.array([0.5, 0.8, 0.7]), seed) * [1e-4, 1, 1e4]
    later = values[-5:]
    later[np.random.default_rng(seed).uniform(size=later.shape) < 0.4] = np.nan
    later[np.arange(5), np.arange(5) % 2] = np.nan
    later[-2] = [np.nan, np.nan, 1e4]
    later[-1] = np.nan
    experts = fit_affine(monthly(values), periods=1)
    assert experts.problem(horizon=1).start == np.datetime64("2024-11-30")
    assert_allclose(experts.last, conditional_last(experts, values[-6], later[:-1], 1 / 12), rtol=1e-4)


@pytest.mark.parametrize("month", [1, 3])
def test_a_monthly_series_beside_a_quarterly_one(month):
    index = pd.date_range(end=f"2025-{month + 2:02}-01", periods=450, freq="MS")
    frame = pd.DataFrame(autoregression(450, np.array([0.9, 0.85])), index, ["jobs", "output"])
    frame.loc[index.month % 3 != month % 3, "output"] = np.nan
    with pytest.warns(UserWarning, match="Most rows were lost"):
        experts = fit_affine(frame, periods=1)
    values = frame.to_numpy()
    assert_allclose(experts.last, conditional_last(experts, values[-3], values[-2:], 1 / 12), rtol=1e-4)
    assert experts.problem(horizon="2025 Q2").horizon == np.float32(1 / 12)
    assert experts.problem(horizon=f"2025-{month + 4:02}").horizon == np.float32(2 / 12)


def test_a_score_reads_the_columns_by_name():
    frame = monthly(autoregression(100, np.array([0.5, 0.8])), ["a", "b"])
    experts = fit_affine(frame, periods=1)
    assert_allclose(experts.score(frame[["b", "a"]]).log_likelihood, experts.score(frame).log_likelihood)


@pytest.mark.slow
def test_a_neural_drift_does_not_see_a_trending_level():
    frame = monthly(autoregression(300, np.array([0.6, 1.0])), ["gap", "price"])
    frame.iloc[-1, 1] = np.nan
    experts = kb.estimate.fit_neural(frame, periods=1, key=jr.key(0), max_steps=10, width=4, depth=1)
    assert experts.trending == ("price",)
    assert_allclose(experts.last, fit_affine(frame, periods=1).last, rtol=1e-6)
    # Training may have left the last layer at zero, which would hide what the network sees.
    drift = eqx.tree_at(lambda drift: drift.network.layers[-1][0], experts.pooled, replace_fn=lambda layer: layer + 1)
    low, high = (drift(0.0, np.array([0.5, price])) for price in (-5.0, 5.0))
    assert np.all(low == high) and np.all(low != experts.pooled(0.0, np.array([0.5, -5.0])))
