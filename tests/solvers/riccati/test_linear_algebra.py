"""Means at many dates, and tight beliefs, against Gaussian algebra in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import klbary_jax as kb
from klbary_jax._problem import build
from klbary_jax._solvers import Request, run_solver
from tests.cases import brownian, near, paper, single

TS = np.arange(1, 121) / 12


def normal_divergence(mean, variance, own_mean, own_variance):
    ratio = variance / own_variance
    return (ratio - 1 - np.log(ratio) + (mean - own_mean) ** 2 / own_variance) / 2


def least_cost(covariance, lower, upper):
    """The least y' C^-1 y / 2 within the bounds."""
    whitener = linalg.inv(linalg.cholesky(covariance, lower=True))
    return optimize.lsq_linear(whitener, np.zeros(lower.size), (lower, upper), method="bvls", max_iter=5000).cost


def band(belief, lower, upper, uncertainty=0.0):
    stated = belief(at=TS.tolist(), at_least=lower, at_most=upper, uncertainty=np.full(TS.size, uncertainty))
    return kb.solve(single(stated, horizon=TS[-1]))


def targets(seed):
    rng = np.random.default_rng(seed)
    return np.sin(rng.uniform(0.3, 2) * TS) + seed * 0.1 * rng.standard_normal(TS.size)


@pytest.mark.parametrize("seed", range(3))
def test_hard_soft_and_one_sided_means_at_many_dates(seed):
    covariance = np.minimum.outer(TS, TS)
    path = targets(seed)
    for uncertainty in (0.0, 0.3):
        eta = -np.linalg.solve(covariance + uncertainty**2 * np.eye(TS.size), path)
        solution = band(kb.Mean, path, path, uncertainty)
        assert solution.divergence == near(eta @ covariance @ eta / 2, rel=2e-5)
        assert_allclose(solution.eta, eta, atol=2e-3)
    for width in (0.3, np.inf):
        solution = band(kb.Mean, path, path + width)
        assert solution.divergence == near(least_cost(covariance, path, path + width), rel=2e-5)


@pytest.mark.slow
def test_running_means_at_many_dates():
    """Their covariance has a condition number of about 1e9."""
    earlier = np.minimum.outer(TS, TS)
    covariance = earlier**2 * (3 * np.maximum.outer(TS, TS) - earlier) / 6 / np.outer(TS, TS)
    path = targets(0)
    assert band(kb.TimeAverage, path, path).divergence == near(path @ np.linalg.solve(covariance, path) / 2, rel=5e-5)
    solution = band(kb.TimeAverage, path, path + 0.1)
    assert solution.divergence == near(least_cost(covariance, path, path + 0.1), rel=5e-5)


@pytest.mark.slow
def test_what_is_compiled_does_not_grow_with_the_dates():
    def operations(dates):
        system = build(single(kb.Mean(at=TS[:dates].tolist(), equals=0.5), horizon=11)).system
        traced = jax.make_jaxpr(lambda system: run_solver(kb.Riccati(), system, Request()))(system)
        return str(traced).count(" = ")

    assert operations(120) <= 1.02 * operations(12)


@pytest.mark.slow
def test_the_average_of_a_position_that_only_its_velocity_moves():
    """The integral of Brownian motion's integral has the variance 1/20."""
    belief = kb.TimeAverage(of="position", equals=1)
    expert = kb.Affine(np.array([[0.0, 1], [0, 0]]))
    problem = kb.Problem([expert], diffusion=[0, 1], x0=[0, 0], horizon=1, beliefs=[belief], names=["position", "v"])
    assert kb.solve(problem).divergence == near(10, rel=1e-5)


@pytest.mark.parametrize(
    ("x0", "sigma", "spread"), [(0, 1, 1e-3), (0, 1, 1e-6), (100, 1, 1e-3), (0.03, 0.01, 1e-6), (0, 1, 50)]
)
def test_a_pin_is_a_brownian_bridge(x0, sigma, spread):
    end = x0 + 0.4 * sigma
    solution = kb.solve(brownian(kb.Volatility(equals=spread, mean=end), x0=x0, diffusion=sigma))
    truth = normal_divergence(end, spread**2, x0, sigma**2)
    assert solution.divergence == near(truth, rel=1e-5)
    assert solution.value(0, x0) == near(truth, rel=1e-5)
    assert solution.eta[0] == near(-0.4 / sigma, rel=1e-3)
    assert solution.moments(1.0)[1] == near(spread**2, rel=1e-3)
    assert solution.moments(0.5)[1] == near((sigma**2 + spread**2) / 4, rel=1e-3)
    # On its mean path the drift is constant, and off it the pull is that of a bridge.
    pull = (sigma**2 - spread**2) / (0.1 * sigma**2 + 0.9 * spread**2)
    assert solution.drift(0.9, x0) == near(0.4 * sigma * (1 + 0.9 * pull), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_pin_on_a_portfolio_leaves_the_rest_as_conditioning_does(seed):
    rng = np.random.default_rng(seed)
    matrix = 0.4 * rng.standard_normal((4, 4)) - np.eye(4)
    noise = 0.3 * rng.standard_normal((4, 4)) + np.eye(4)
    x0 = rng.standard_normal(4)
    weights = rng.uniform(size=4)
    spread = 10.0 ** -(2 + seed % 3)
    belief = kb.Volatility(lambda x: weights @ x, equals=spread, mean=0.4, at=0.6)
    solution = kb.solve(kb.Problem([kb.Affine(matrix)], diffusion=noise, x0=x0, horizon=1, beliefs=[belief]))

    flow = linalg.expm(0.6 * np.block([[-matrix, noise @ noise.T], [0 * matrix, matrix.T]]))
    mean = flow[4:, 4:].T @ x0
    covariance = flow[4:, 4:].T @ flow[:4, 4:]
    variance = weights @ covariance @ weights
    gain = covariance @ weights / variance
    assert solution.divergence == near(normal_divergence(0.4, spread**2, weights @ mean, variance), abs=1e-4)
    assert_allclose(solution.moments(0.6)[0], mean + gain * (0.4 - weights @ mean), atol=2e-5)
    assert_allclose(solution.moments(0.6)[1], covariance - np.outer(gain, gain) * (variance - spread**2), atol=2e-5)


@pytest.mark.wide
def test_a_pin_under_two_experts_with_its_mean_free():
    barycentre = kb.solve(paper())
    mean, variance = map(float, barycentre.moments(1.0))
    solution = kb.solve(paper(kb.Volatility(equals=1e-4)))
    assert solution.divergence == near(1.175929 + normal_divergence(mean, 1e-8, mean, variance), abs=1e-4)
    assert solution.achieved[0] == near(mean, abs=1e-3)


@pytest.mark.wide
def test_the_derivative_in_a_pin():
    def divergence(mean, spread):
        return kb.solve(brownian(kb.Volatility(equals=spread, mean=mean))).divergence

    assert_allclose(jax.jit(jax.grad(divergence, (0, 1)))(0.4, 1e-4), [0.4, -1e4], rtol=1e-3)


@pytest.mark.wide
def test_a_running_square_that_blows_up_is_not_stepped_over():
    """The mean of exp(a^2 int W^2 dt / 2) is cos(a T)^(-1/2) up to a T = pi / 2. At 2 pi that is finite again."""
    problem = brownian(kb.Running(lambda t, x: x**2, equals=0.0))
    assert kb.solve(problem, eta=[-0.5]).omega(0, 0) == near(jnp.cos(1.0) ** -0.5, rel=1e-5)
    with pytest.raises(kb.SolveError, match=r"blew up.*t = 0\.7[45]"):
        kb.solve(problem, eta=[-2 * np.pi**2])


@pytest.mark.wide
def test_variances_at_many_dates_are_a_chain_of_bridges():
    ts = TS[:12]
    solution = kb.solve(brownian(kb.Variance(at=ts.tolist(), equals=ts / 2, mean=0.3 * ts)))
    later = ts / 2
    earlier = later - ts[0] / 2
    cross = np.sqrt(ts[0] ** 2 / 4 + earlier * later) - ts[0] / 2  # the cheapest covariance of neighbours
    unexplained = later - cross**2 / np.where(earlier > 0, earlier, 1)
    steps = (earlier + later - 2 * cross) / ts[0] - 1 - np.log(unexplained / ts[0])
    assert solution.divergence == near((steps.sum() + 0.3**2) / 2, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("speed", [1.0, 30.0, 1e3, 1e5])
def test_a_fast_reversion_to_a_moving_level(speed):
    def mean(t):
        return speed * (speed * np.sin(t) - np.cos(t) + np.exp(-speed * t)) / (speed**2 + 1)

    spread = np.sqrt(-np.expm1(-20 * speed) / (2 * speed))
    belief = kb.Mean(at_least=-9)
    free = kb.solve(single(belief, drift=lambda t, x: speed * (jnp.sin(t) - x), horizon=10))
    assert free.moments(3.3)[0] == near(mean(3.3), abs=0.01 * spread)
    belief = kb.Mean(at_least=mean(10) + spread)
    pushed = kb.solve(single(belief, drift=lambda t, x: speed * (jnp.sin(t) - x), horizon=10))
    assert pushed.divergence == near(0.5, abs=1e-3)
