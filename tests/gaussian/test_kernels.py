"""Gaussian kernels against SciPy, and the proofs that choose them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import klbary_jax as kb
from klbary_jax._base import compiled
from klbary_jax._gaussian import Linearity, LinearModel, linearity_holds, linearity_of, step_kernels
from klbary_jax._problem import build


@compiled
def kernels_of(model, ts):
    return step_kernels(model, ts, jnp.diff(ts), jnp.zeros(ts.size - 1, int))


@pytest.mark.parametrize(("fast", "unit"), [(1.0, 1.0), (3000.0, 1.0), (2.0, 1e5)])
def test_a_step_has_the_law_of_the_matrix_exponential(fast, unit):
    units = np.array([1, unit])
    matrix = np.array([[-fast, 0.3], [0.2, -0.1]]) * units[:, None] / units
    noise = units[:, None] * np.array([[1, 0], [0.5, 0.7]])
    problem = kb.Problem([kb.Affine(matrix)], diffusion=noise, x0=[0, 0], horizon=3)
    kernels = kernels_of(LinearModel(build(problem).system.dynamics), np.float32([0, 1, 1, 3]))
    flow = linalg.expm(2 * matrix)
    stationary = linalg.solve_continuous_lyapunov(matrix, -noise @ noise.T)
    assert_allclose((kernels.matrix[2] - flow) / units[:, None] * units, 0, atol=2e-6)
    assert_allclose(kernels.covariance[2], stationary - flow @ stationary @ flow.T, rtol=2e-5)
    assert not np.any(kernels.covariance[1])


def test_the_papers_experts_disagree_by_their_known_amount():
    experts = [lambda t, x: 4 * t - 0.7 * x, lambda t, x: 3 * (t + jnp.sin(4 * np.pi * t + np.pi / 12) - x)]
    dynamics = build(kb.Problem(experts, diffusion=1, x0=0, horizon=1)).system.dynamics
    log_mass = kernels_of(LinearModel(dynamics, weighted=True), np.float32([0, 1])).log_mass
    assert_allclose([part.item() for part in log_mass], [-1.175929, -0.117657, -0.323754], atol=5e-6)


def test_a_price_is_gaussian_in_its_logarithm_across_a_switch():
    def volatility(t):
        return jnp.where(t < 0.37, 0.1, 0.4)

    problem = kb.Problem([lambda t, x: 0.1 * t * x], diffusion=lambda t, x: volatility(t) * x, x0=50, horizon=1)
    dynamics = build(problem).system.dynamics
    assert linearity_of(dynamics).logarithmic == (True,)
    kernels = kernels_of(LinearModel(dynamics, (True,)), np.float32([0, 1]))
    variance = integrate.quad(lambda t: float(volatility(t)) ** 2, 0, 1, points=[0.37])[0]
    assert_allclose([kernels.offset.item(), kernels.covariance.item()], [0.05 - variance / 2, variance], atol=1e-6)


def price(drift, **options):
    return kb.Problem([drift], diffusion=lambda t, x: 0.2 * x, x0=100, horizon=1, **options)


CRASHES = {"rate": 0.5, "jump_mean": -0.1, "jump_volatility": 0.1, "growth": 0.05, "horizon": 1}
PROOFS = {
    "reverting log": (lambda: price(lambda t, x: x * (4.6 - jnp.log(x))), Linearity((True,))),
    "cash dividend": (lambda: price(lambda t, x: 0.05 * x - 2 * ((t > 0.5) & (t < 0.501))), Linearity()),
    "floor": (lambda: price(lambda t, x: 0.05 * x, lower=50), Linearity()),
    "logistic": (lambda: price(lambda t, x: x * (1 - x / 200)), Linearity()),
    "merton": (lambda: kb.models.merton(volatility=0.2, x0=100, **CRASHES), Linearity((True,), True, (True,))),
    "spikes": (
        lambda: kb.Problem([kb.Affine(-3.0)], diffusion=1, x0=0, horizon=1, jumps=[kb.Jumps(2.0, stats.expon())]),
        Linearity((False,), False, (False,)),
    ),
    "resets": (
        lambda: kb.Problem(
            [kb.Affine(0.0)], diffusion=1, x0=0, horizon=1, jumps=[kb.Jumps(2, 1, lambda t, x, z: z - x)]
        ),
        Linearity((False,), True, None),
    ),
}


@pytest.mark.slow_cases("merton", "spikes", "resets", "cash dividend")
@pytest.mark.parametrize("name", PROOFS)
def test_what_is_proved(name):
    make, expected = PROOFS[name]
    assert linearity_of(build(make()).system.dynamics) == expected


@pytest.mark.slow
def test_a_hidden_number_that_switches_the_form_is_caught():
    def holds(level):
        dynamics = build(price(lambda t, x: 0.05 * x + jnp.maximum(level - 2, 0))).system.dynamics
        return linearity_holds(dynamics, linearity_of(dynamics))

    assert jax.vmap(holds)(jnp.array([1.0, 3.0])).tolist() == [True, False]
