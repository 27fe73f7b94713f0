import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import klbary_jax as kb
from tests.cases import assert_within, near

Z = np.random.default_rng(0).standard_normal((4000, 3))
X = Z[:, 0]


def by_scipy(values, lower, upper, prior):
    """The primal problem, by a general solver."""
    means = optimize.LinearConstraint(np.vstack([values.T, np.ones(len(values))]), [*lower, 1], [*upper, 1])
    divergence = lambda w: special.rel_entr(w, prior).sum()
    return optimize.minimize(
        divergence,
        prior,
        bounds=[(1e-12, 1)] * len(prior),
        constraints=means,
        method="SLSQP",
        tol=1e-13,
        options={"maxiter": 500},
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_mixed_bounds_agree_with_the_primal(seed):
    rng = np.random.default_rng(seed)
    values, prior = (
        rng.standard_normal((40, 4)) @ (np.eye(4) + 0.5 * rng.standard_normal((4, 4))),
        rng.dirichlet(np.full(40, 5.0)),
    )
    inside = rng.dirichlet(np.full(40, 0.7)) @ values
    lower, upper = inside - [0, np.inf, 0.02, 0.05], inside + [0, 0.02, np.inf, 0.05]
    found, truth = (
        kb.reweight(values, at_least=lower, at_most=upper, prior=prior),
        by_scipy(values, lower, upper, prior),
    )
    assert_allclose(found.weights, truth.x, atol=2e-4)
    assert found.divergence == near(truth.fun, abs=1e-4)


@pytest.mark.slow
def test_slack_belief_changes_nothing():
    found = kb.reweight(Z, at_least=[-1, -np.inf, -1], at_most=[np.inf, 1e9, 1])
    assert_array_equal(found.eta, 0)
    assert_allclose(found.weights, 1 / len(Z), rtol=1e-5)


@pytest.mark.slow
def test_soft_beliefs_that_conflict_meet_in_between():
    found = kb.reweight(np.stack([X, X, 0 * X], 1), equals=[1, -0.2, 0], uncertainty=[0.5, 0.25, 0])
    assert found.achieved[0] == near((4 * 1 - 16 * 0.2 + X.mean()) / (1 + 4 + 16), abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "targets"),
    [
        ([X, X, 2 * X + 1], [0.5, 0.5, 2.0]),
        ([X, 0 * X + 0.1, 0 * X], [0.5, 0.1, 0.0]),
        ([1e-6 * X, 1e9 * Z[:, 1], 1e4 + Z[:, 2]], [5e-7, -3e8, 1e4 + 0.5]),
        ([X < -3, X, X**2], [0.02, 0.0, 1.5]),
    ],
)
def test_awkward_but_consistent_beliefs_are_met(columns, targets):
    values = np.stack(columns, 1).astype(float)
    weights = np.asarray(kb.reweight(values, equals=targets).weights, float)
    assert_within(weights @ values / weights.sum(), targets, 1e-3 * values.std(0) + 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "targets", "result", "at_fault"),
    [
        ([X, Z[:, 1], Z[:, 2]], [0, 9, 0], "infeasible", "b"),
        ([X > 0, Z[:, 1], Z[:, 2]], [1.2, 0, 0], "infeasible", "a"),
        ([X, Z[:, 1], X**2], [2, 0, 1], "infeasible", "a, c"),
        ([X, X, Z[:, 1]], [0.1, 0.3, 0], "infeasible", "a, b"),
        ([X, 0 * X + 1, Z[:, 1]], [0, 2, 0], "infeasible", "b"),
        ([X > 0, X > 1, Z[:, 2]], [0, 1, 0], "infeasible", "a, b"),
        ([X, 0 * X, 0 * X], [X.max() - 0.2, 0, 0], "few_effective_scenarios", "a"),
    ],
)
def test_failures_name_the_beliefs(columns, targets, result, at_fault):
    with pytest.raises(kb.SolveError) as caught:
        kb.reweight(np.stack(columns, 1), equals=targets, names="abc")
    found = caught.value.solution
    assert found.result == getattr(kb.RESULTS, result) and np.all(np.isfinite(found.weights))
    assert f"At fault: {at_fault}" in str(caught.value)


@pytest.mark.slow
def test_zero_prior_and_step_limit():
    found = kb.reweight(X, equals=1.0, prior=X > 0)
    assert_array_equal(found.weights[X <= 0], 0)
    assert found.weights @ X == near(1, abs=1e-4)
    short = kb.reweight(X, equals=2.0, max_steps=2, throw=False)
    assert short.result == kb.RESULTS.not_converged and short.achieved[0] > 1


@pytest.mark.slow
def test_one_failure_under_vmap_leaves_the_others():
    found = jax.jit(jax.vmap(lambda target: kb.reweight(X, equals=target, throw=False)))(
        jnp.array([0.3, 50, jnp.nan, -1])
    )
    assert_array_equal(jax.vmap(lambda one: one.result == kb.RESULTS.successful)(found), [True, False, False, True])
    assert_allclose((found.weights @ X)[::3], [0.3, -1], atol=1e-4)
    with pytest.raises(Exception, match="infeasible"):
        eqx.filter_jit(lambda target: kb.reweight(X, equals=target).eta)(jnp.asarray(50.0))


@pytest.mark.slow
def test_derivatives_match_finite_differences(float64):
    def outputs(p):
        found = kb.reweight(Z * jnp.array([1, p[2], 1]), at_least=jnp.array([p[0], p[1], -5]), prior=jnp.exp(p[3] * X))
        return jnp.array([found.divergence, *found.eta, found.weights @ X**2])

    point, run = jnp.array([0.4, 0.3, 1.2, 0.1]), jax.jit(outputs)
    differences = np.stack([(run(point + 1e-5 * e) - run(point - 1e-5 * e)) / 2e-5 for e in np.eye(4)], 1)
    assert_allclose(jax.jit(jax.jacrev(outputs))(point), differences, atol=1e-5)


@pytest.mark.slow
def test_a_long_table_with_empty_stretches_is_its_possible_rows():
    values = np.random.default_rng(0).standard_normal((70_001, 2))
    possible, targets = np.arange(70_001) >= 45_000, [0.3, -0.2]
    whole, part = kb.reweight(values, equals=targets, prior=possible), kb.reweight(values[possible], equals=targets)
    np.testing.assert_allclose(whole.weights[possible], part.weights, rtol=1e-4)
    assert not whole.weights[~possible].any()
