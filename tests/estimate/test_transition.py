"""Histories whose rows lie far apart, or within a day."""

import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import klbary_jax as kb
from klbary_jax.estimate import fit_affine
from klbary_jax.estimate._transition import transition
from tests.cases import ROOT, near

MATRIX, OFFSET, ROOT_OF_SIGMA = np.array([[-6.0, 2], [-1, -2]]), np.array([3.0, 1]), np.array([[2.0, 0], [0.5, 0.4]])


def one_step(matrix, offset, root, dt):
    """[Phi c] and the covariance, by Van Loan's exponential."""
    matrix, root, d = np.asarray(matrix, float), np.asarray(root, float), len(offset)
    blocks = linalg.expm(dt * np.block([[matrix, root @ root.T], [0 * matrix, -matrix.T]]))
    return linalg.expm(dt * np.vstack([np.c_[matrix, offset], np.zeros(d + 1)]))[:d], blocks[:d, d:] @ blocks[:d, :d].T


def fitted_step(experts, dt):
    return one_step(experts.pooled.matrix, experts.pooled.offset, experts.diffusion, dt)


def history(dts, seed=0, shifts=(0,)):
    rng, xs = np.random.default_rng(seed), [np.zeros(2)]
    for own, shift in zip(np.array_split(dts, len(shifts)), shifts, strict=True):
        steps = {dt: one_step(MATRIX, OFFSET + shift, ROOT_OF_SIGMA, dt) for dt in set(own)}
        for mean, covariance in map(steps.get, own):
            xs.append(mean @ np.append(xs[-1], 1) + np.linalg.cholesky(covariance) @ rng.standard_normal(2))
    return np.append(0, np.cumsum(dts)), np.array(xs)


def regression(xs):
    design = np.c_[xs[:-1], np.ones(len(xs) - 1)]
    fit = np.linalg.lstsq(design, xs[1:])[0]
    shocks = xs[1:] - design @ fit
    return fit.T, shocks.T @ shocks / (len(shocks) - design.shape[1])


@pytest.mark.parametrize("scale", [1e-4, 1, 1e5])
def test_one_period_with_even_spacing_is_the_least_squares_var(scale):
    ts, xs = history(np.full(300, 0.25))
    xs = xs * [scale, 1] + [0, 50]
    for found, expected in zip(fitted_step(fit_affine(ts, xs, 1), 0.25), regression(xs), strict=True):
        assert_allclose(found, expected, rtol=2e-4)


@pytest.mark.slow_cases("all")
@pytest.mark.parametrize("spacing", ["few", "all"])
def test_any_spacing_and_several_periods(spacing):
    rng = np.random.default_rng(1)
    dts = rng.choice([0.05, 0.25, 0.5], 6000) if spacing == "few" else rng.uniform(0.02, 0.5, 6000)
    ts, xs = history(dts, shifts=(0, 2))
    experts = fit_affine(ts, xs, 2)
    assert_allclose(experts.diffusion, ROOT_OF_SIGMA, atol=0.07)
    for drift, shift in zip(experts.drifts, (0, 2), strict=True):
        assert_allclose(np.diag(drift.matrix), np.diag(MATRIX), rtol=0.15)
        assert_allclose(np.linalg.solve(drift.matrix, drift.offset), np.linalg.solve(MATRIX, OFFSET + shift), atol=0.05)
    assert "differ by more than noise" in experts.notes[-1]


@pytest.mark.slow
def test_scores_use_the_exact_transition():
    ts, xs = history(np.full(300, 0.25))
    mean, covariance = regression(xs)
    expected = stats.multivariate_normal(cov=covariance).logpdf(xs[1:] - np.c_[xs[:-1], np.ones(300)] @ mean.T)
    assert_allclose(fit_affine(ts, xs, 1).score(ts, xs).log_likelihood, expected, atol=1e-3)


def test_a_negative_autocorrelation_gives_the_nearest_diffusion_and_is_named():
    noise = np.random.default_rng(0).standard_normal((2, 1001))
    frame = pd.DataFrame({"level": np.cumsum(noise[0, 1:]), "zigzag": noise[1, 1:] - 0.5 * noise[1, :-1]})
    experts = fit_affine(np.arange(1000), frame, 1)
    mean, covariance = fitted_step(experts, 1)
    assert "'zigzag'" in experts.notes[-1] and "'level'" not in experts.notes[-1]
    assert abs(mean[1, 1]) < 0.02
    assert_allclose(np.diag(covariance), [1, frame.zigzag.var()], rtol=0.1)


def bars(days, start, count, step, zone=None):
    moments = days.repeat(count) + pd.Timedelta(start) + np.tile(np.arange(count), len(days)) * pd.Timedelta(step)
    return moments.tz_localize(zone)


WEEKDAYS = pd.bdate_range("2024-01-08", periods=250)


@pytest.mark.parametrize(
    ("times", "in_a_year"),
    [
        (bars(WEEKDAYS, "9h30min", 13, "30min"), 252 * 13),
        (bars(WEEKDAYS, "9h30min", 78, "5min", "America/New_York"), 252 * 78),
        (bars(WEEKDAYS, "10h", 7, "1h", "Australia/Sydney"), 252 * 7),
        (bars(WEEKDAYS, "9h", 30, "5min").append(bars(WEEKDAYS, "12h30min", 30, "5min")).sort_values(), 252 * 60),
        (bars(WEEKDAYS, "0h", 24, "1h"), 365 * 24 * 5 / 7),
        (bars(pd.date_range("2024", periods=300), "8h", 12, "1h"), 365 * 12),
    ],
)
def test_a_year_holds_only_the_trading_hours(times, in_a_year):
    walk = np.cumsum(np.random.default_rng(0).standard_normal(len(times))) * 0.2 / in_a_year**0.5
    experts = fit_affine(times, walk, 1)
    assert experts.diffusion == near(0.2, rel=3 / (2 * len(times)) ** 0.5 + 0.005)
    assert experts.score(times, walk).pit_ks[0] < 0.04


@pytest.mark.slow
def test_the_neural_fit_starts_from_the_exact_one():
    ts, xs = history(np.full(400, 0.25))
    experts = kb.estimate.fit_neural(ts, xs, 1, key=jr.key(0))
    assert_allclose(experts.diffusion(0.0, xs.mean(axis=0)), fit_affine(ts, xs, 1).diffusion, atol=0.02)


def test_the_federal_reserves_history_keeps_its_risk():
    if not (path := ROOT.parent / "shared" / "data" / "fed_history.csv").exists():
        pytest.skip("the Federal Reserve's history is not distributed with the package")
    frame = kb.estimate.read_series(path, ["Real GDP growth", "Unemployment rate", "CPI inflation rate"])
    covariances = fitted_step(fit_affine(frame, periods=1), 0.25)[1], regression(frame.to_numpy())[1]
    assert_allclose(*(np.diag(each) ** 0.5 for each in covariances), rtol=0.03)


@pytest.mark.parametrize("speed", [0, 0.01, 1, 300])
def test_the_transition_and_its_slopes_at_any_speed(speed):
    rng = np.random.default_rng(0)
    drift = np.c_[speed * (0.3 * rng.standard_normal((3, 3)) - np.eye(3)), rng.standard_normal(3)]
    sigma = np.cov(rng.standard_normal((3, 9)))
    dts = np.array([0.1, 2])
    moves, spreads, pull_back = transition(drift, sigma, dts)
    for dt, move, spread in zip(dts, moves, spreads, strict=True):
        flow = linalg.expm(dt * np.vstack([drift, np.zeros(4)]))
        np.testing.assert_allclose(move, (flow - np.eye(4))[:3], atol=1e-9)
        # Q solves A Q + Q A' = exp(A t) Sigma exp(A' t) - Sigma.
        pulled = drift[:, :3] @ spread
        np.testing.assert_allclose(pulled + pulled.T, flow[:3, :3] @ sigma @ flow[:3, :3].T - sigma, atol=1e-8)

    of_drift, of_sigma = pull_back(np.ones_like(moves), np.ones_like(spreads))
    along = 1e-6 * rng.standard_normal(drift.shape), 1e-6 * np.cov(rng.standard_normal((3, 9)))
    above = transition(drift + along[0], sigma + along[1], dts)
    below = transition(drift - along[0], sigma - along[1], dts)
    change = (np.sum(above[0] - below[0]) + np.sum(above[1] - below[1])) / 2
    assert np.sum(of_drift * along[0]) + np.sum(of_sigma * along[1]) == pytest.approx(change, rel=1e-5)
