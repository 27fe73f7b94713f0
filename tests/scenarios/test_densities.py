import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from tests.cases import assert_within, case, near, paper, solved, wells

KEY = jr.key(0)


@pytest.mark.slow
def test_average_and_disagreement_under_transforms():
    sigma, drifts = np.array([[2.0, 0.5], [-1.0, 1.0]]), np.array([[1.0, 0.0], [0.0, 3.0]])
    problem = kb.Problem(
        [kb.Affine(0.0, drifts[0]), kb.Affine(1.0, drifts[1])], [0.25, 0.75], diffusion=sigma, x0=[0, 0], horizon=1
    )
    xs, precision = jr.normal(KEY, (5, 2)), np.linalg.inv(sigma @ sigma.T)
    apart = xs + drifts[1] - drifts[0]
    assert_allclose(jax.vmap(lambda x: kb.average_drift(problem, 0, x))(xs), drifts[0] + 0.75 * apart, rtol=1e-5)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(kb.disagreement, 2), (None, None, 0)))(problem, 0.0, xs)
    assert_allclose(values, 0.25 * 0.75 / 2 * np.einsum("ni,ij,nj->n", apart, precision, apart), rtol=1e-5)
    assert_allclose(slopes, 0.25 * 0.75 * apart @ precision, rtol=1e-4, atol=1e-6)


def test_girsanov_of_a_function_is_the_ratio_of_euler_likelihoods():
    problem, ts, xs = wells(), np.array([0, 0.3, 0.5, 1]), np.array([0, 0.4, -0.2, 0.9])
    likelihoods = [
        stats.norm(expert(ts, xs)[:-1] * np.diff(ts), 0.8 * np.diff(ts) ** 0.5).logpdf(np.diff(xs)).sum()
        for expert in problem.experts
    ]
    found = kb.girsanov_log_density(problem, problem.experts[0], ts, xs, against=1)
    assert found == near(likelihoods[0] - likelihoods[1], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "against"), [("pure", None), ("moments", None), ("moments", 1)])
def test_optimal_density_is_the_optimal_drifts(name, against):
    solution = solved(name)
    paths = kb.sample(solution, key=KEY, num_paths=500)
    apart = lambda xs: (
        kb.log_density(solution, paths.ts, xs, against=against)
        - kb.girsanov_log_density(solution.problem, solution.drift, paths.ts, xs, against=against)
    )
    errors = jax.jit(jax.vmap(apart))(paths.xs)
    assert abs(errors.mean()) < 0.02 and errors.std() < 0.15


@pytest.mark.wide
def test_weighted_divergence_and_its_derivative():
    problem = kb.Problem([lambda t, x: 0.0, lambda t, x: 2.0], diffusion=2.0, x0=0, horizon=3)
    cost = lambda c: kb.weighted_divergence(problem, lambda t, x: c, key=KEY, num_paths=8, num_steps=10).value
    assert_allclose(jax.value_and_grad(cost)(3.0), (3 * (9 + 1) / 16, 3 * (3 + 1) / 8), rtol=1e-5)
    estimate = kb.weighted_divergence(paper(), solved("pure").drift, key=KEY)
    assert_within(estimate.value, case("pure").divergence, estimate.error)


class Spoiled(eqx.Module):
    """Off by `size` volatilities at all times, so that its true gap is size^2 / 2."""

    solution: kb.Solution
    size: jax.Array
    turn: jax.Array

    def __call__(self, t, x):
        return self.solution.drift(t, x) + 0.8 * self.size * jnp.sign(x - self.turn)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.1, 0.4, 0.8])
@pytest.mark.parametrize("turn", [-100.0, 0.2])
def test_certified_gap_tracks_the_true_gap(size, turn):
    report = kb.diagnose(solved("wells"), key=KEY, drift=Spoiled(solved("wells"), jnp.asarray(size), jnp.asarray(turn)))
    assert_within(report.gap, size**2 / 2, report.gap_error, bias=0.001)


@pytest.mark.wide
def test_report_on_interval():
    report = kb.diagnose(solved("interval"), key=KEY)
    assert_within(report.weighted.value, [0.2, 0.9], report.weighted.error)
    assert_allclose(report.raw.value, [0.2, 0.9], atol=0.012)
    assert_within(report.divergence.value, case("interval").divergence, report.divergence.error, bias=0.005)
    assert report.gap < 0.01 and report.ess > 0.97 and not report.warnings
    hopeless = kb.diagnose(solved("interval"), key=KEY, num_paths=500, drift=lambda t, x: -x)
    assert "too hopeful" in str(hopeless)


@pytest.mark.slow
def test_divergence_to_each_expert_and_escaped_names():
    belief = kb.Mean(equals=3.0, name="<b>$x$\n")
    problem = kb.Problem([kb.Affine(0.0, 0.0), kb.Affine(0.0, 2.0)], diffusion=1, x0=0, horizon=1, beliefs=[belief])
    report = kb.diagnose(kb.solve(problem), key=KEY, num_paths=1000)
    assert_allclose(report.expert_divergences.value, [4.5, 0.5], atol=2e-3)
    assert "<b>$x$\\n" in str(report) and "&lt;b&gt;" in report._repr_html_() and "$" not in report._repr_html_()
