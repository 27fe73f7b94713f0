import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import klbary_jax as kb
from klbary_jax._tracing import combinations
from tests.hard import assets, deviation, portfolio
from tests.held import entropy, tilted

KEY = jr.key(0)
Z = np.linspace(-9, 9, 18_000)
MASSES = stats.norm.pdf(Z) / stats.norm.pdf(Z).sum()


@pytest.fixture(scope="module")
def solution():
    return kb.solve(portfolio())


def test_a_portfolio_needs_no_key(solution):
    assert solution.solver == "Riccati" and solution.divergence == pytest.approx(0.133154, abs=2e-5)
    assert solution.eta[0] == pytest.approx(-3.66194, abs=1e-3)
    gain, root, z = np.expm1(3.66194), 0.5**0.5, -1 / 0.5**0.5
    slope = -gain * stats.norm.pdf(z) / root / (1 + gain * stats.norm.cdf(z))
    np.testing.assert_allclose(solution.drift(0.5, np.full(20, -2 * deviation(20))), slope * deviation(20), rtol=3e-3)
    assert solution.value(0, np.zeros(20)) == pytest.approx(0.133154, abs=5e-4)


def test_a_comparison_of_two_coordinates_sees_only_their_difference():
    seen = combinations(lambda t, x: x[4] < x[2], jnp.zeros(()), jnp.zeros(5))
    np.testing.assert_array_equal(seen, [[0, 0, -1, 0, 1]])


def test_it_takes_the_options_of_a_learner(solution, tmp_path):
    again = kb.solve(portfolio(), key=KEY, start=solution, checkpoint=tmp_path / "run.kb")
    assert again.history is None
    loaded, x = kb.load(tmp_path / "run.kb", portfolio()), np.full(20, -0.2)
    assert np.array_equal(loaded.drift(0.7, x), solution.drift(0.7, x))


@pytest.mark.parametrize("seed", range(3))
def test_any_threshold(seed):
    chance, depth = np.random.default_rng(seed).uniform([0.01, -2], [0.99, 6]).tolist()
    assert kb.solve(portfolio(20, chance, depth)).divergence == pytest.approx(
        entropy(chance, stats.norm.sf(depth)), 2e-4
    )


@pytest.mark.slow
def test_what_it_cannot_prove_is_refused():
    for beliefs in (
        [kb.Probability(lambda x: jnp.sum(x**2) > 1, equals=0.5)],
        [kb.Probability(lambda x: x[:4] > 0, equals=0.6)],
        [kb.Mean(lambda x: jnp.where(x[0] > 9, jnp.sum(jnp.sin(x)), 0), equals=0)],
        [kb.Probability(lambda x: x[0] > 0, equals=0.6, at=at) for at in (0.5, 1)],
    ):
        with pytest.raises(ValueError, match="three linear combinations"):
            kb.solve(assets(5, *beliefs), kb.Riccati())


@pytest.mark.slow
class TestSlow:
    @pytest.mark.wide
    def test_three_signs_under_two_experts_at_an_earlier_date(self):
        """Opposite drifts leave the average one at zero, and cost a constant."""
        turn, pull = stats.ortho_group.rvs(6, random_state=1), np.full(6, 0.2)
        belief = kb.Probability(lambda x: jnp.all(turn[:3] @ x > 0.3), equals=0.5, at=0.5)
        experts = [kb.Affine(0.0, pull), kb.Affine(0.0, -pull)]
        solution = kb.solve(kb.Problem(experts, diffusion=1, x0=np.zeros(6), horizon=1, beliefs=[belief]))
        assert solution.divergence == pytest.approx(0.12 + entropy(0.5, stats.norm.sf(0.3 * 2**0.5) ** 3), abs=3e-3)
        report = kb.diagnose(solution, key=KEY)
        assert report.ess > 0.9 and report.raw.value[0] == pytest.approx(0.5, abs=0.025)

    @pytest.mark.wide
    def test_a_payoff_beside_quadratic_beliefs(self):
        scaled = lambda x: jnp.mean(x) / deviation(5)
        beliefs = kb.Mean(lambda x: jnp.maximum(scaled(x) - 1, 0), equals=0.2), kb.Variance(scaled, mean=0, equals=1.2)
        solution = kb.solve(assets(5, *beliefs))
        assert solution.divergence == pytest.approx(
            tilted([np.maximum(Z - 1, 0), Z, Z**2], [0.2, 0, 1.2], MASSES), abs=1e-4
        )
        assert kb.diagnose(solution, key=KEY).gap < 0.002

    def test_derivatives_under_jit(self):
        def divergence(weights, chance):
            return kb.solve(assets(4, kb.Probability(lambda x: weights @ x < -0.3, equals=chance))).divergence

        weights, covariance = np.array([0.4, 0.3, 0.2, 0.1]), 0.04 * (0.7 * np.eye(4) + 0.3)
        truth = lambda w, chance=0.1: entropy(chance, stats.norm.sf(0.3 / np.sqrt(w @ covariance @ w)))
        slopes = jax.jit(jax.grad(divergence, (0, 1)))(weights, 0.1)
        np.testing.assert_allclose(
            slopes[0], [(truth(weights + e) - truth(weights - e)) / 2e-4 for e in 1e-4 * np.eye(4)], rtol=5e-3
        )
        assert slopes[1] == pytest.approx((truth(weights, 0.1001) - truth(weights, 0.0999)) / 2e-4, 2e-3)
