"""Quantiles and shortfalls of models whose laws have atoms, and relative ones from an exact solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import klbary_jax as kb
from tests.cases import near
from tests.jumps.cases import poisson


def binary(p, q):
    return special.rel_entr(p, q) + special.rel_entr(1 - p, 1 - q)


def cost_of_quantile(law, level, value):
    """That of the nearest law with P(X < v) <= level <= P(X <= v)."""
    below = law.cdf(value - 0.5)
    return binary(level, np.clip(level, below, law.cdf(value)))


@pytest.mark.slow_cases("2.0-4", "2.0-6", "2.0-3")
@pytest.mark.wide_cases("30.0-42", "0.05-0", "0.05-1")
@pytest.mark.parametrize(("rate", "value"), [(2.0, 4), (2.0, 6), (2.0, 3), (30.0, 42), (0.05, 0), (0.05, 1)])
def test_a_counts_quantile_is_two_inequalities(rate, value):
    solution = kb.solve(poisson(rate, 1, kb.Quantile(level=0.9, equals=value)))
    assert solution.divergence == near(cost_of_quantile(stats.poisson(rate), 0.9, value), abs=1e-4)
    assert solution.eta.shape == (1,)


@pytest.mark.slow
def test_the_side_of_a_tie_is_saved(tmp_path):
    problem = poisson(2.0, 1, kb.Quantile(level=0.9, equals=6))
    kb.save(tmp_path / "tied", kb.solve(problem))
    loaded = kb.load(tmp_path / "tied", problem)
    # A path that ends on the quantile is among those that were made likelier.
    expected = np.log(0.1 / stats.poisson.sf(5, 2))
    assert kb.log_density(loaded, [0, 1], [0, 6]) == near(expected, abs=1e-3)


@pytest.mark.slow_cases("2.0-1")
@pytest.mark.wide_cases("30.0-1", "0.05-1", "2.0-0.37")
@pytest.mark.parametrize(("rate", "size"), [(2.0, 1), (30.0, 1), (0.05, 1), (2.0, 0.37)])
def test_a_counts_own_quantile_costs_nothing(rate, size):
    solution = kb.solve(poisson(rate, size, kb.Quantile(level=0.9, equals=kb.Relative())))
    assert solution.problem.beliefs[0].lower == near(size * stats.poisson.ppf(0.9, rate), abs=1e-5)
    assert solution.divergence == near(0, abs=1e-5)


def cost_of_shortfall(rate, level, target):
    """The shortfall is the least over v of v + E (N - v)^+ / (1 - level), so each v must give at least the target."""
    n = np.arange(150)
    rows = np.array([v + np.maximum(n - v, 0) / (1 - level) - target for v in range(int(target) + 1)])
    log_masses = stats.poisson.logpmf(n, rate)

    def dual(multipliers):
        exponents = log_masses + multipliers @ rows
        return special.logsumexp(exponents), rows @ special.softmax(exponents)

    return -optimize.minimize(dual, np.zeros(len(rows)), jac=True, bounds=[(0, 1)] * len(rows), tol=1e-13).fun


@pytest.mark.wide
@pytest.mark.parametrize(("rate", "target"), [(3.0, 8.5), (3.0, 7.6), (0.5, 3.2), (20.0, 33.0)])
def test_a_free_value_at_risk_may_end_on_an_atom(rate, target):
    solution = kb.solve(poisson(rate, 1, kb.Shortfall(level=0.95, equals=target)))
    assert solution.divergence == near(cost_of_shortfall(rate, 0.95, target), abs=2e-4)


@pytest.mark.wide
def test_a_counts_own_shortfall_costs_nothing():
    belief = kb.Shortfall(level=0.95, equals=kb.Relative(), value_at_risk=kb.Relative())
    solution = kb.solve(poisson(3.0, 1, belief))
    n = np.arange(60)
    assert solution.problem.beliefs[0].lower == near(
        6 + stats.poisson.pmf(n, 3) @ np.maximum(n - 6, 0) / 0.05, abs=1e-3
    )
    assert solution.divergence == near(0, abs=1e-5)


@pytest.mark.wide
def test_a_payoff_has_an_atom_at_zero():
    belief = kb.Quantile(lambda x: jnp.maximum(x - 1, 0), level=0.5, equals=0)
    problem = kb.Problem([kb.Affine(0.0)], diffusion=1, x0=0, horizon=1, beliefs=[belief])
    assert kb.solve(problem).divergence == near(0, abs=1e-5)


@pytest.mark.wide
def test_a_relative_quantile_is_exact_and_has_derivatives():
    def target(sigma):
        belief = kb.Quantile(level=0.999, equals=kb.Relative(scale=1.1))
        problem = kb.Problem([kb.Affine(0.0)], diffusion=sigma, x0=0, horizon=1, beliefs=[belief])
        return kb.solve(problem, kb.Riccati()).problem.beliefs[0].lower[0]

    expected = 1.1 * stats.norm.ppf(0.999)
    np.testing.assert_allclose(jax.value_and_grad(target)(2.0), [2 * expected, expected], rtol=1e-3)
