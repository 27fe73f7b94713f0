import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb

from .cases import assert_within, case, near, paper, solved, wells


@pytest.mark.slow
def test_distorting_the_barycentre_is_solving_directly():
    known, distorted = case("moments"), kb.distort(solved("pure"), case("moments").problem.beliefs)
    assert distorted.divergence == near(0.5052, abs=1e-3)
    assert_allclose(distorted.eta, known.eta, atol=0.01)
    assert_allclose(
        [distorted.drift(t, x) for t, x, _ in known.drifts], [drift for *_, drift in known.drifts], atol=0.01
    )


def test_distorting_one_expert():
    problem = kb.Problem([kb.Affine(0.0, 1.0), kb.Affine(-5.0)], diffusion=2, x0=0, horizon=1)
    assert kb.distort(problem.expert(0), [kb.Mean(equals=4)]).divergence == near(9 / 8, abs=1e-5)


@pytest.mark.wide_cases("wells")
@pytest.mark.parametrize("base", [paper(), wells()], ids=["affine", "wells"])
@pytest.mark.slow
def test_expansion_error_falls_as_epsilon_squared(base):
    def error(epsilon):
        problem = eqx.tree_at(lambda p: p.weights, base, jnp.array([1 - epsilon, epsilon]))
        full, expansion = kb.solve(problem), kb.two_expert_expansion(problem)
        return np.abs(
            [full.value(0.2, 0.4) - expansion.value(0.2, 0.4), full.drift(0.2, 0.4) - expansion.drift(0.2, 0.4)]
        )

    assert_allclose(np.log2(error(0.04) / error(0.02)), 2, atol=0.15)


@pytest.mark.slow
def test_disagreement_on_volatility():
    """With no drift the disagreement is constant, so the divergence is its rate times the horizon."""
    build = lambda epsilon, *beliefs: kb.volatility_problem(
        [kb.Affine(0.0)] * 2, [0.2, lambda t, x: 0.3], epsilon=epsilon, x0=0.0, horizon=1, noise=0.5, beliefs=beliefs
    )
    assert kb.disagreement(build(0.1), 0, [0, -1]) == near((np.log(1.5) / 2 / 0.1 / 0.5) ** 2 / 2, rel=1e-4)
    solution = kb.solve(build(0.25, kb.Probability(lambda x: x < -0.3, equals=0.2)))
    paths = kb.sample(solution, key=jr.key(0), save_at=[1.0])
    event = lambda xs: xs[-1, 0] < -0.3
    assert_within(paths.mean(event), 0.2, paths.standard_error(event))
