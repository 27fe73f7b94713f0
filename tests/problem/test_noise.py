"""Volatilities of any shape and rank."""

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from klbary_jax._checks import check_beliefs
from klbary_jax._problem import build
from klbary_jax._solve.dispatch import pick
from tests.cases import assert_within, event_divergence, near
from tests.reference import langevin

KEY = jr.key(0)
STILL = lambda t, x: 0 * x


@pytest.mark.slow
@pytest.mark.parametrize(("d", "m", "rank"), [(1, 3, 1), (3, 2, 2), (4, 4, 2), (12, 5, 3)])
def test_disagreement_takes_the_shortest_control(d, m, rank):
    rng = np.random.default_rng(d)
    sigma = rng.standard_normal((d, rank)) @ rng.standard_normal((rank, m))
    push, units = rng.standard_normal(m), np.logspace(-4, 4, d)[:, None]
    experts = [STILL, lambda t, x: units[:, 0] * (sigma @ push)]
    problem = kb.Problem(experts, diffusion=units * sigma, x0=np.zeros(d), horizon=1)
    shortest = np.linalg.pinv(sigma, rcond=1e-9) @ sigma @ push
    assert kb.disagreement(problem, 0.5, np.ones(d)) == near(shortest @ shortest / 8, rel=1e-4)


@pytest.mark.wide
def test_riccati_paths_and_densities_with_fewer_noises_than_coordinates():
    sigma = np.array([[1.0, 0], [1, 2], [2, 2]])
    experts = [STILL, lambda t, x: sigma @ jnp.array([1.0, -1])]
    problem = kb.Problem(
        experts, diffusion=sigma, x0=np.zeros(3), horizon=1, beliefs=[kb.Mean(lambda x: x[0], equals=1)]
    )
    solution = kb.solve(problem)
    assert solution.solver == "Riccati" and solution.divergence == near(0.25 + 0.125, abs=1e-5)
    report = kb.diagnose(solution, key=KEY, num_paths=2000, num_steps=20)
    assert_allclose(report.expert_divergences.value, [0.625, 0.125], atol=1e-3)
    paths = kb.sample(solution, key=KEY, num_paths=1, num_steps=20)
    first, second = np.linalg.lstsq(sigma, paths.xs[0, -1], rcond=None)[0]
    assert kb.girsanov_log_density(problem, 1, paths.ts, paths.xs[0], against=0) == near(first - second - 1, abs=1e-4)
    assert kb.weighted_divergence(problem, lambda t, x: x + 1, key=KEY, num_paths=8, num_steps=4).value == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    ("other", "diffusion", "where"),
    [
        (lambda t, x: jnp.stack([x[1], 0]), [[0.0], [1.0]], "position"),  # they agree at x0
        (lambda t, x: jnp.array([1.0, 0]) * (t > 0.5), [0.0, 1.0], "position"),
        (lambda t, x: jnp.ones(2), lambda t, x: jnp.array([[1.0], [2.0]]), "(position|velocity)"),
    ],
)
def test_experts_who_differ_without_noise_are_named(other, diffusion, where):
    build = lambda weights: kb.Problem(
        [STILL, STILL, other], weights, diffusion=diffusion, x0=[0, 0], horizon=1, names=["position", "velocity"]
    )
    with pytest.raises(ValueError, match=rf"`experts\[0\]` and `experts\[2\]` differ in the drift of {where}"):
        build(None)
    assert kb.disagreement(build([0.5, 0.5, 0]), 0.7, jnp.ones(2)) == 0


@pytest.mark.slow
def test_a_disagreement_made_later_is_refused_by_the_solve():
    drift = kb.Affine([[0.0, 1], [0, 0]])
    problem = kb.Problem([drift, drift], diffusion=[0.0, 1.0], x0=[0, 0], horizon=1)
    with pytest.raises(kb.SolveError, match="experts differ where there is no noise"):
        kb.solve(eqx.tree_at(lambda p: p.experts[1].matrix, problem, 2 * drift.matrix))


@pytest.mark.slow
def test_a_belief_that_no_noise_moves_is_named():
    beliefs = lambda gap: [
        kb.Mean(lambda x: x[0], equals=1),
        kb.Mean(lambda x: x[1] - 3 * x[0], equals=gap, name="gap"),
    ]
    with pytest.raises(kb.SolveError, match=r"no noise moves.*At fault: gap\."):
        kb.solve(kb.Problem([STILL], diffusion=[[0.1], [0.3]], x0=[0, 0], horizon=1, beliefs=beliefs(0.01)))


def test_a_clock_is_named_and_a_bump_that_no_path_met_is_not():
    bump = kb.Mean(lambda x: jnp.exp(-1e4 * (x[0] - 3) ** 2), equals=0.001)
    late = kb.Probability(lambda x: x[1] > 2, equals=0.5, name="late")
    problem = kb.Problem([lambda t, x: jnp.arange(2.0)], diffusion=[1, 0], x0=[0, 0], horizon=1, beliefs=[bump, late])
    assert check_beliefs(build(problem).system, True).culprits.tolist() == [False, True]


@pytest.mark.wide
def test_the_grid_takes_an_event_on_an_integral():
    problem = langevin(kb.Probability(lambda x: x > 0.5, of="x", equals=0.4))
    assert isinstance(pick(build(problem).system), kb.Riccati)
    solution = kb.solve(problem, kb.FiniteDifference())
    assert solution.divergence == near(event_divergence(0.4, stats.norm.sf(0.5 * 3**0.5)), abs=5e-4)
    report = kb.diagnose(solution, key=KEY)
    assert_within(report.weighted.value, 0.4, report.weighted.error)


@pytest.mark.slow
def test_a_learner_has_no_derivative_in_a_drift_without_noise():
    def divergence(gain):
        drift, belief = lambda t, x: jnp.stack([gain * x[1], 0]), kb.Mean(lambda x: x[0], equals=1)
        problem = kb.Problem([drift], diffusion=[0.0, 1.0], x0=[0, 0], horizon=1, beliefs=[belief])
        return kb.solve(problem, solver, key=KEY).divergence

    solver = kb.Riccati()
    assert jax.grad(divergence)(1.0) == near(-3, rel=1e-3)
    solver = kb.LearnDrift()
    with pytest.raises(ValueError, match="a drift that has no noise"):
        jax.grad(divergence)(1.0)
