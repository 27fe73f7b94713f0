"""`make bench ONLY=coupled` runs more forms and dimensions, with both learners and three keys."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import klbary_jax as kb
from klbary_jax._problem import build
from klbary_jax._solvers.neural.training.continuity import seems_continuous
from tests.cases import ROOT, near, true_gap
from tests.coupled import coupled
from tests.hard import ring, scattered_peaks, value
from tests.saved import ridge


@pytest.mark.slow
def test_the_default_network_learns_a_coupled_problem(tmp_path):
    case = coupled(10)
    solution = kb.solve(case.problem, eta=[1.0, 1.0], key=jr.key(0))
    assert true_gap(case.problem, solution, case.drift, 256, 100) < 0.01
    assert solution.value(0, case.problem.x0) == near(case.value, abs=0.005)
    kb.save(tmp_path / "coupled", solution)
    point = 0.5, np.full(10, 0.3)
    assert np.all(kb.load(tmp_path / "coupled", case.problem).drift(*point) == solution.drift(*point))


@pytest.mark.wide
def test_scores_take_over_where_regression_breaks_down():
    """Between narrow peaks the pathwise derivatives explode."""
    problem, truth = scattered_peaks(9, 0.5, (0.6, 0.4))
    solution = kb.solve(problem, kb.LearnValue(tolerance=2e-3), eta=1.0, key=jr.key(0))
    assert value(solution) == near(truth, abs=0.03)


@pytest.mark.wide
def test_a_ring_is_covered_evenly():
    """Without a trust region on the Gauss-Newton steps, the effective sample is 90%."""
    (problem, truth), key = ring(), jr.key(0)
    solution = kb.solve(problem, kb.LearnValue(), eta=1.0, key=key)
    assert value(solution) == near(truth, abs=0.005)
    assert kb.sample(solution, key=jr.fold_in(key, 1), num_paths=2000, save_at=[1]).ess > 0.94


@pytest.mark.parametrize(
    "cost, continuous",
    [
        (lambda x: jax.nn.logsumexp(3 * x), True),
        (lambda x: jnp.where(x[0] > 0.3, (x[0] - 0.3) * x[1], 0), True),
        (lambda x: x @ x + jnp.where(x[0] > 1, 2.0, 0), False),
        (lambda x: x[0] / jnp.abs(x[0]), False),
    ],
)
def test_a_discontinuity_is_told_from_a_program_that_only_allows_one(cost, continuous):
    problem = kb.Problem([kb.Affine(0.0)], diffusion=1, x0=[0.1, 0], horizon=1, beliefs=[kb.Terminal(cost, equals=0)])
    system, xs = build(problem).system, np.random.default_rng(0).standard_normal((2, 32, 2), np.float32)
    assert not system.is_continuous and seems_continuous(system, jnp.array([0.5, 1]), xs) == continuous


@pytest.mark.wide
def test_the_error_covers_the_bias_of_long_steps():
    """The state is sinh(W / 2), whose steps Euler's rule skews."""
    belief, sigma = kb.Terminal(lambda x: 2 * jnp.arcsinh(x), equals=2), lambda t, x: jnp.sqrt(1 + x**2) / 2
    problem = kb.Problem([kb.Affine(1 / 8)], diffusion=sigma, x0=0, horizon=1, beliefs=[belief])
    solution = kb.solve(problem, kb.LearnDrift(num_steps=8), key=jr.key(0))
    assert 0.005 < abs(solution.divergence - 2) < solution.error


@pytest.mark.slow
def test_a_saved_convex_network_gives_its_drift():
    solution = kb.load(ROOT / "tests" / "saved" / "v3-convex.kb", ridge())
    assert_allclose(solution.drift(0.5, np.linspace(-1, 1, 9))[:2], [0.15123844, 0.5334449], atol=1e-5)
