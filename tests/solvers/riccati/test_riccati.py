import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from tests.cases import PAPER_EXPERTS, assert_within, brownian, case, identity, mix, near, paper, square

PINNED = kb.Terminal(identity, equals=1.0), kb.Terminal(lambda x: (x - 1) ** 2, equals=0.05)


def check_pure(tolerance):
    solution = kb.solve(paper())
    assert solution.solver == "Riccati"
    assert solution.divergence == near(1.175929, abs=tolerance)
    for x in (-0.5, 0.5):
        assert solution.value(0, x) == near(1.175929 + 0.117657 * x + 0.323754 * x**2 / 2, abs=tolerance)
    for t, x, drift in case("pure").drifts:
        assert solution.drift(t, x) == near(drift, abs=1e-4)
    return solution


@pytest.mark.slow
def test_pure_in_float32():
    assert check_pure(1e-5).divergence.dtype == np.float32


@pytest.mark.slow
def test_pure_in_float64(float64):
    assert check_pure(1e-6).divergence.dtype == np.float64
    assert (
        kb.Problem([kb.Affine(np.float32(-1))], diffusion=np.float32(1), x0=np.float32(0), horizon=1).x0.dtype
        == np.float64
    )


@pytest.mark.parametrize(("x0", "horizon", "sigma"), [(0, 1, 1), (100, 1e-6, 1e3), (-3e4, 252, 500), (1e-4, 2, 1e-5)])
def test_gaussian_closed_form_at_any_scale(x0, horizon, sigma):
    sd = sigma * horizon**0.5
    solution = kb.solve(brownian(kb.Volatility(equals=0.5 * sd, mean=x0 + sd), x0=x0, horizon=horizon, diffusion=sigma))
    assert solution.divergence == near((0.25 + 1 - 1 - np.log(0.25)) / 2, abs=2e-4)
    mean, variance = solution.moments(horizon / 2)
    assert_allclose([(mean - x0) / sd, variance / sd**2], [0.5, 0.25 + 0.25 / 4], atol=3e-4)


@pytest.mark.wide
def test_fifty_mixed_dimensions_agree_with_their_parts():
    part, mixed = kb.solve(paper(*PINNED)), mix([paper(*PINNED)], 50)
    whole = kb.solve(mixed.problem())
    assert whole.divergence == near(50 * part.divergence, rel=1e-4)
    assert_allclose(whole.eta, np.repeat(part.eta, 50), atol=2e-3)
    x = whole.problem.x0 + 0.3
    assert_allclose(whole.drift(0.7, x), mixed.drift([part.drift])(0.7, x), atol=2e-3)


def test_dated_and_running_beliefs_match_gaussian_algebra():
    """X_1/2, X_1 and the integral of X are jointly normal; the last belief is slack."""
    covariance, targets = (
        np.array([[1 / 2, 1 / 2, 3 / 8], [1 / 2, 1, 1 / 2], [3 / 8, 1 / 2, 1 / 3]]),
        np.array([1.0, 0.0, 0.4]),
    )
    beliefs = (
        kb.Mean(equals=1, at=0.5),
        kb.Mean(at_most=0),
        kb.TimeAverage(equals=0.4),
        kb.Mean(at_least=-9, at_most=9, at=0.25),
    )
    solution, eta = kb.solve(brownian(*beliefs)), -np.linalg.solve(covariance, targets)
    assert_allclose(solution.eta, [*eta, 0], atol=2e-3)
    assert solution.divergence == near(-eta @ targets / 2, abs=1e-4) and solution.eta[3] == 0
    assert solution.moments(0.5)[0] == near(1, abs=1e-4)
    assert solution.value(0, 0) == near(solution.divergence, abs=1e-4)
    paths = kb.sample(solution, key=jr.key(0), save_at=[0.5, 1])
    assert_within(paths.mean(), [1, 0], paths.standard_error())


@pytest.mark.slow
def test_running_quadratic_at_a_given_eta_is_cameron_martin():
    solution = kb.solve(brownian(kb.Running(kb.Quadratic(quadratic=1.0), equals=0.0)), eta=[2.0])
    assert solution.omega(0, 0) == near(np.cosh(2) ** -0.5, rel=1e-5)
    assert solution.achieved[0] == near(np.tanh(2) / 4, rel=1e-4)


@pytest.mark.slow
def test_blow_up_is_named_with_its_time():
    with pytest.raises(kb.SolveError, match=r"blew up.*beliefs\[0\].*t = 0\.[45]"):
        kb.solve(brownian(kb.Terminal(square, equals=1)), eta=[-1.0])


@pytest.mark.slow
@pytest.mark.parametrize("t", [-0.1, 2050])
def test_time_outside_the_horizon_is_refused(t):
    with pytest.raises(ValueError, match="`t` must lie"):
        kb.solve(paper()).drift(t, 0)


def test_soft_belief():
    solution = kb.solve(brownian(kb.Mean(equals=1, uncertainty=0.5)))
    assert_allclose([solution.achieved[0], solution.divergence], [0.8, 0.32], atol=1e-5)


@pytest.mark.slow
def test_stiff_experts_refine_the_grid():
    problem = kb.Problem([kb.Affine(-5.0)], diffusion=1, x0=0, horizon=252, beliefs=[kb.Mean(equals=0.5)])
    assert kb.solve(problem).divergence == near(0.25 / 2 / 0.1, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_order_of_experts_and_beliefs_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    experts = [kb.Affine(rng.normal(size=(2, 2)), rng.normal(size=2)) for _ in range(3)]
    beliefs = [kb.Terminal(kb.Quadratic(linear=rng.normal(size=2)), equals=rng.normal()) for _ in range(2)]
    weights, sigma = rng.dirichlet(np.ones(3)), np.eye(2) + 0.2 * rng.normal(size=(2, 2))
    one, other = (
        kb.solve(kb.Problem(experts[::s], weights[::s], diffusion=sigma, x0=[0, 1], horizon=1, beliefs=beliefs[::s]))
        for s in (1, -1)
    )
    assert_allclose(one.eta, other.eta[::-1], rtol=1e-3, atol=1e-4)
    assert_allclose(one.drift(0.3, [1, 0]), other.drift(0.3, [1, 0]), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experts", "weights", "divergence"),
    [
        ([PAPER_EXPERTS[0]] * 2, None, 0.0),
        ([lambda t, x: t, lambda t, x: -t], None, 1 / 6),
        ([PAPER_EXPERTS[0], lambda t, x: jnp.nan], [1, 0], 0.0),
    ],
)
def test_barycentre_is_the_average_when_disagreement_ignores_the_state(experts, weights, divergence):
    problem = kb.Problem(experts, weights, diffusion=1, x0=0, horizon=1)
    solution = kb.solve(problem)
    assert solution.divergence == near(divergence, abs=1e-6)
    assert solution.drift(0.3, 0.7) == near(kb.average_drift(problem, 0.3, 0.7), abs=1e-6)
