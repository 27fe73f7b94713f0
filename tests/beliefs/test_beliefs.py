import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import klbary_jax as kb
from tests.cases import brownian, near


def binary_divergence(q, p):
    return special.rel_entr([q, 1 - q], [p, 1 - p]).sum()


@pytest.mark.slow
def test_relative_targets():
    beliefs = (
        kb.Mean(equals=kb.Relative(deviations=1), at=1.0),
        kb.Variance(equals=kb.Relative(scale=0.5), mean=kb.Relative(shift=1)),
    )
    solution = kb.solve(brownian(*beliefs, x0=3.0, horizon=4.0, diffusion=2.0))
    assert_allclose([solution.moments(1)[0], *solution.moments(4)], [5, 4, 8], rtol=1e-4)


@pytest.mark.slow
def test_correlation():
    belief = kb.Correlation(equals=0.6, means=kb.Relative(), volatilities=kb.Relative())
    solution = kb.solve(brownian(belief, x0=[1, 2], diffusion=[2, 3]))
    assert_allclose(solution.moments(1)[1], [[4, 3.6], [3.6, 9]], rtol=1e-3)
    assert solution.divergence == near(-np.log(1 - 0.36) / 2, abs=1e-4)


@pytest.mark.wide
def test_quantile_bounds_and_probability_at_a_date():
    """Only the last of these binds, and it is the plain tilt of one event."""
    beliefs = (kb.Quantile(level=0.9, at_least=0.1, at_most=3), kb.Probability(lambda x: x > 1, at_least=0.2, at=0.5))
    solution = kb.solve(brownian(*beliefs))
    assert_array_equal(solution.eta[:2], 0)
    assert solution.divergence == near(binary_divergence(0.2, stats.norm.sf(2**0.5)), abs=1e-4)
    assert solution.drift(0.6, 1.0) == near(0, abs=1e-3)


@pytest.mark.slow
def test_value_at_risk_with_shortfall():
    belief = kb.Shortfall(lambda x: -x, level=0.95, value_at_risk=kb.Relative(scale=1.2), equals=2.6)
    paths = kb.sample(kb.solve(brownian(belief)), key=jr.key(0), num_paths=100_000, num_steps=100, save_at=[1.0])
    loss = lambda xs: -xs[-1]
    assert_allclose(
        [paths.quantile(0.95, loss), paths.shortfall(0.95, loss)], [1.2 * stats.norm.ppf(0.95), 2.6], atol=0.04
    )


def test_time_below_follows_the_arcsine_law():
    solution = kb.solve(brownian(kb.TimeBelow(barrier=0.0, equals=0.7)))
    eta = float(solution.eta[0])
    assert 0.5 - special.i1(eta / 2) / special.i0(eta / 2) / 2 == near(0.7, abs=2e-4)


@pytest.mark.wide
def test_awkward_but_consistent_beliefs_are_solved():
    beliefs = [
        kb.Terminal(lambda x: jnp.array([1e-6 * x, 1e9 * x**2, 2e-6 * x, 0.1]), equals=[1e-6, 1.25e9, 2e-6, 0.1]),
        kb.Running(lambda t, x: 0.3, equals=0.3),
    ]
    for solver in (kb.Riccati(), kb.FiniteDifference()):
        assert kb.solve(brownian(*beliefs), solver).divergence == near((0.25 - np.log(0.25)) / 2, abs=1e-3)


@pytest.mark.parametrize("target", [{"equals": 40}, {"at_most": 5}, {"at_least": -0.1}, {"equals": [0.5, 50]}])
def test_probability_in_percent_is_refused_at_once(target):
    with pytest.raises(ValueError, match="40% as 0.4"):
        kb.Probability(lambda x: x > 0, **target)


def test_quadratic_reads_a_vector_as_a_diagonal():
    assert kb.Quadratic(quadratic=[1, 2])(np.array([3.0, 4.0])) == 41


@pytest.mark.parametrize("kind", [kb.Volatility, kb.Variance])
def test_relative_spread_must_settle_above_zero(kind):
    problem = brownian(kind(mean=0, equals=kb.Relative(shift=-1.5)))
    with pytest.raises(ValueError, match="settle above 0"):
        kb.solve(problem)


@pytest.mark.slow
def test_report_gives_a_quantile_its_threshold_and_date():
    solution = kb.solve(brownian(kb.Quantile(level=0.9, equals=1.25, at=0.5)), kb.FiniteDifference(256, 32))
    assert "threshold 1.25, t = 0.5" in str(kb.diagnose(solution, key=jr.key(0), num_paths=200, num_steps=8))
