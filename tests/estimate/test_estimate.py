import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from klbary_jax.estimate._experts import pit_distance
from klbary_jax.estimate._networks import NeuralSDE
from klbary_jax.estimate._one_row import simulate_rows
from tests.cases import assert_within, near


def simulate(drift, volatility, count, dt, seed=0, d=1):
    rng, xs = np.random.default_rng(seed), np.zeros((count, d))
    for i in range(1, count):
        xs[i] = xs[i - 1] + drift(i, xs[i - 1]) * dt + np.dot(volatility(xs[i - 1]), rng.standard_normal(d)) * dt**0.5
    return np.arange(count) * dt, xs


@pytest.mark.slow
def test_affine_recovers_each_period_and_the_shared_covariance():
    matrices, root = ([np.array([[-2.0, 1.0], [0.0, -1.0]]), -4 * np.eye(2)], np.array([[1.0, 0.0], [0.5, 0.3]]))
    # Ten of Euler's steps between two rows, so that the history is the diffusion's.
    ts, xs = simulate(lambda i, x: matrices[i // 200_000] @ x + 1, lambda x: root, 400_000, 0.002, d=2)
    ts, xs = ts[::10], xs[::10]
    experts = kb.estimate.fit_affine(ts, xs, [400.0])
    for drift, matrix, rows in zip(experts.drifts, matrices, np.split(xs, 2), strict=True):
        assert_within(
            drift.matrix,
            matrix,
            np.sqrt(np.outer(np.diag(root @ root.T), np.diag(np.linalg.inv(np.cov(rows.T)))) / 400),
        )
    assert_allclose(experts.diffusion, root, atol=0.015)
    assert isinstance(experts.drifts[0], kb.Affine) and kb.solve(experts.problem(horizon=0.1)).solver == "Riccati"


def test_gaps_in_the_dates_are_not_one_day_moves():
    rng, dates = np.random.default_rng(0), np.busday_offset("2001-01-01", np.arange(6000))
    walk = np.cumsum(rng.standard_normal(6000)) * 0.2 / 252**0.5
    walk[3000:] += 50
    kept = (rng.uniform(size=6000) < 0.5) & (np.abs(np.arange(6000) - 3000) > 100)
    assert_within(kb.estimate.fit_affine(dates[kept], walk[kept], 1).diffusion, 0.2, 0.2 / np.sqrt(2 * kept.sum()))


@pytest.mark.parametrize(
    ("times", "values", "message"),
    [
        (np.arange(99) // 2, np.sin(np.arange(99)), "twice"),
        (np.arange(20), np.sin(np.arange(20)), "fewer `periods`"),
        (np.arange(99), np.ones(99), "does not move"),
        (np.arange(99), np.outer(np.sin(np.arange(99) ** 2), [1, 2]), "lockstep"),
    ],
)
def test_bad_series(times, values, message):
    with pytest.raises(ValueError, match=message):
        kb.estimate.fit_affine(times, values)


@pytest.mark.slow
def test_pit_distance_is_the_reflected_kernel_integral():
    pit, us = np.random.default_rng(0).beta(0.6, 1.5, 300), (np.arange(4000) + 0.5) / 4000
    density = sum(stats.norm(image, 0.01).pdf(us[:, None]).mean(1) for image in (pit, -pit, 2 - pit))
    assert pit_distance(jnp.asarray(pit)[:, None])[0] == near(np.mean((density - 1) ** 2), rel=1e-3)


@pytest.mark.wide
def test_neural_sde_recovers_a_nonlinear_model():
    drift, volatility = lambda x: 2 * (x - x**3), lambda x: 0.9 + 0.35 * np.tanh(2 * x)
    ts, xs = simulate(lambda i, x: drift(x), lambda x: volatility(x)[0], 30_000, 0.02)
    experts, xs = kb.estimate.fit_neural(ts, xs[:, 0], key=jr.key(0)), xs[:, 0]
    at = lambda fn: np.asarray(jax.vmap(lambda x: fn(0.0, x))(xs))
    assert np.sqrt(np.mean((at(experts.diffusion) / volatility(xs) - 1) ** 2)) < 0.04
    # Fitting p numbers costs about p / 2 nats over the whole history; the affine fit loses over 300.
    # The history took one of Euler's steps a row, so `drift` gives its mean move over a row.
    model = NeuralSDE(experts.pooled, experts.diffusion)
    simulation = simulate_rows(model, xs[:, None], np.full(len(xs), 0.02), np.random.default_rng(0))
    rates = simulation.moving.means[:, 0] / 0.02
    assert np.sum(((rates - drift(xs)) / volatility(xs)) ** 2) * 0.02 / 2 < 15
    # Far from the history it is the affine fit's, not an extrapolation.
    assert experts.diffusion(0.0, 30.0) == near(kb.estimate.fit_affine(ts, xs, 1).diffusion, rel=0.01)
    assert experts.score(ts, xs).pit_ks[0] < 1.95 / np.sqrt(len(xs))


@pytest.mark.wide
def test_experts_differ_by_regime_and_not_by_noise():
    def disagreement(levels):
        ts, xs = simulate(lambda i, x: 3 * (levels[i // 1000] - x), lambda x: np.eye(2), 3000, 0.05, d=2)
        problem = kb.estimate.fit_neural(ts, xs, key=jr.key(0)).problem(horizon=1)
        return jax.vmap(lambda x: kb.disagreement(problem, 0, x))(xs).mean()

    assert disagreement([0, 0, 0]) < 0.02 and disagreement([-1, 0, 1]) > 0.2
