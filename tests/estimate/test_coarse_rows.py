"""Neural fits to histories whose rows lie too far apart for Euler's likelihood."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax._base import replace
from klbary_jax.estimate import _training
from klbary_jax.estimate._networks import Layers, NeuralDiffusion, NeuralDrift, NeuralSDE, Units
from klbary_jax.estimate._one_row import Moments, simulate_rows
from klbary_jax.estimate._series import as_moves
from tests.estimate.test_transition import MATRIX, OFFSET, ROOT_OF_SIGMA, one_step

SPACING = 0.5


def well_drift(t, x):
    return 2 * (x - x**3)


def well_volatility(t, x):
    return 0.9 + 0.35 * jnp.tanh(2 * x)


def one_row_on(drift, volatility, xs, key):
    """Where scalar states are one row later, by 100 of Euler's steps."""
    dt = SPACING / 100

    def step(x, shock):
        return x + drift(0.0, x) * dt + volatility(0.0, x) * shock * dt**0.5, None

    return jax.lax.scan(jax.vmap(step), xs, jr.normal(key, (100, len(xs))))[0]


def true_moments(drift, volatility, starts):
    """Of the moves from these states, each from 4,000 paths."""
    xs = np.repeat(starts, 4000).astype(np.float32)
    moves = np.asarray(one_row_on(drift, volatility, xs, jr.key(0)) - xs, float).reshape(len(starts), -1)
    return Moments(moves.mean(axis=1)[:, None], moves.std(axis=1)[:, None, None])


def by_hand(matrix, offset, root, slope=0.0):
    """A neural SDE whose networks give `slope` times the sum of the standardised state."""
    d = len(offset)
    units = Units(jnp.zeros(d), jnp.ones(d), jnp.asarray(root, float), jnp.asarray(SPACING))

    def network(outputs):
        return Layers(((jnp.full((outputs, d), slope, float), jnp.zeros(outputs)),))

    drift = NeuralDrift(kb.Affine(matrix, offset), units, network(d))
    return NeuralSDE(drift, NeuralDiffusion(units, network(d * (d + 1) // 2 + 1)))


def test_an_affine_model_is_simulated_without_error():
    rng = np.random.default_rng(0)
    xs = rng.standard_normal((3, 2))
    dts = np.array([0.01, 0.25, 1.0])
    moving = simulate_rows(by_hand(MATRIX, OFFSET, ROOT_OF_SIGMA), xs, dts, rng).moving
    for x, dt, mean, root in zip(xs, dts, moving.means, moving.roots, strict=True):
        carry, covariance = one_step(MATRIX, OFFSET, ROOT_OF_SIGMA, dt)
        assert_allclose(x + mean, carry @ np.append(x, 1), atol=1e-5)
        assert_allclose(root @ root.T, covariance, rtol=1e-4)


def test_the_simulation_follows_the_networks_within_a_row():
    model = by_hand(-np.eye(1), np.zeros(1), np.eye(1), slope=-0.6)
    starts = np.linspace(-1.5, 1.5, 5)
    truth = true_moments(*model, starts)
    xs = np.tile(starts, 200)[:, None]
    simulation = simulate_rows(model, xs, np.full(len(xs), SPACING), np.random.default_rng(0))
    held_still, moving = (Moments(each.means[:5], each.roots[:5]) for each in simulation)
    assert truth.divergence_from(moving) / 5 < 0.003
    assert truth.divergence_from(held_still) / 5 > 0.015


def test_a_score_follows_the_networks_within_a_row():
    model = by_hand(-np.eye(1), np.zeros(1), np.eye(1), slope=-0.6)
    xs = np.tile([-1.5, 1.5, 0.0], 200)
    truth = true_moments(*model, xs[:3])
    experts = kb.estimate.Experts((model.drift,), *model, jnp.zeros(()), None)
    scores = experts.score(np.arange(xs.size) * SPACING, xs).log_likelihood[:597].reshape(-1, 3).mean(axis=0)
    assert_allclose(scores, truth.log_likelihood(np.diff(xs[:4])[:, None]), rtol=0.1)


def test_a_model_that_its_simulation_does_not_bear_out_is_dropped(monkeypatch):
    rng = np.random.default_rng(0)
    walk = np.cumsum(rng.standard_normal(400)) * SPACING**0.5
    moves = as_moves(np.arange(400) * SPACING, walk, None)
    right = by_hand(np.zeros((1, 1)), np.zeros(1), np.eye(1))
    wrong = right._replace(drift=replace(right.drift, network=Layers(((jnp.zeros((1, 1)), jnp.full(1, 3.0)),))))
    training = _training.Training(moves, np.arange(399), jnp.zeros(()), 1, jr.key(0))
    for start, trained in ((right, wrong), (wrong, right)):
        monkeypatch.setattr(_training, "_train", lambda *arguments, trained=trained: trained)
        assert training.improved(start, [_training.DRIFT]) is right


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_double_well_is_recovered_from_rows_two_time_constants_apart():
    """Without the correction of its defects the fit is about 0.02 nats a row from the truth, and the affine fit 0.2."""

    def next_row(x, key):
        x = one_row_on(well_drift, well_volatility, x, key)
        return x, x[0]

    xs = np.asarray(jax.lax.scan(next_row, jnp.zeros(1), jr.split(jr.key(1), 6000))[1])
    experts = kb.estimate.fit_neural(np.arange(len(xs)) * SPACING, xs, 1, key=jr.key(0))
    starts = np.quantile(xs, (np.arange(20) + 0.5) / 20)
    truth = true_moments(well_drift, well_volatility, starts)
    fitted = true_moments(experts.pooled, experts.diffusion, starts)
    assert truth.divergence_from(fitted) / len(starts) < 0.006
