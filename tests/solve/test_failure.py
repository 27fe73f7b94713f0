import jax
import jax.numpy as jnp
import jax.random as jr
import optax
import pytest

import klbary_jax as kb
from tests.cases import brownian, identity, near, square

KEY = jr.key(0)
GRID, LEARNER = kb.FiniteDifference(), kb.LearnDrift()
POSITIVE = lambda x: x > 0
GEOMETRIC = lambda t, x: 0.2 * x


def fails(problem, solver, result, message):
    with pytest.raises(kb.SolveError, match=message) as caught:
        kb.solve(problem, solver, key=KEY)
    assert caught.value.solution.result == getattr(kb.RESULTS, result)
    return caught.value.solution


@pytest.mark.parametrize("solver", [GRID, pytest.param(LEARNER, marks=pytest.mark.slow)], ids=["grid", "learner"])
class TestEverySolver:
    @pytest.mark.slow
    def test_impossible_probability(self, solver):
        fails(brownian(kb.Terminal(POSITIVE, equals=1.2, name="up")), solver, "infeasible", "At fault: up")

    def test_a_time_of_zero_is_on_the_edge(self, solver):
        fails(brownian(kb.TimeBelow(barrier=-1, equals=0, name="low")), solver, "infinite_multiplier", "Minimum.*low")

    @pytest.mark.slow
    def test_negative_variance(self, solver):
        problem = brownian(kb.Terminal(identity, equals=2), kb.Terminal(square, equals=1))
        fails(problem, solver, "infeasible", r"beliefs\[0\], beliefs\[1\]")

    @pytest.mark.slow
    @pytest.mark.wide_cases("learner")
    def test_geometric_mean_can_fall_with_no_cut(self, solver):
        solution = kb.solve(brownian(kb.Mean(equals=0.97), x0=1.0, diffusion=GEOMETRIC), solver, key=KEY)
        assert solution.eta[0] == near(0.77, abs=0.03) and not solution.notes

    @pytest.mark.slow
    @pytest.mark.wide_cases("learner")
    def test_volatility_that_reaches_zero(self, solver):
        fails(
            brownian(x0=0.05, diffusion=lambda t, x: jnp.sqrt(x)), solver, "singular_diffusion", r"`lower=0`.*t = 0\.0"
        )

    @pytest.mark.wide_cases("grid")
    @pytest.mark.slow
    def test_drift_that_fails(self, solver):
        problem = kb.Problem([lambda t, x: jnp.sqrt(0.5 - t) * jnp.cos(x)], diffusion=1, x0=0, horizon=1)
        fails(problem, solver, "nonfinite_drift", r"t = 0\.5")


@pytest.mark.slow
def test_negative_variance_by_riccati():
    fails(
        brownian(kb.Terminal(identity, equals=2), kb.Terminal(square, equals=1)),
        None,
        "infeasible",
        r"beliefs\[0\], beliefs\[1\]",
    )


def test_belief_that_gives_nan():
    fails(brownian(kb.Terminal(jnp.log, equals=0, name="log"), x0=1.0), GRID, "nonfinite_belief", "At fault: log")


@pytest.mark.wide
def test_step_limit_keeps_the_best_so_far():
    problem = brownian(kb.Terminal(identity, equals=2), kb.Terminal(square, equals=4.1))
    assert 0.2 < fails(problem, kb.Riccati(max_steps=4), "not_converged", "max_steps").achieved[0] < 2.5
    short = fails(problem, kb.LearnDrift(max_steps=3), "not_converged", "max_steps")
    assert len(short.history.loss) == 3 and short.drift(0, 0) > 0.2


@pytest.mark.slow
def test_one_failure_under_vmap_leaves_the_others():
    def solve(target, weight):
        beliefs = [kb.Terminal(identity, equals=2), kb.Terminal(square, equals=target)]
        return kb.solve(
            kb.Problem([kb.Affine(0.0)] * 2, jnp.array([weight, 0.5]), diffusion=1, x0=0, horizon=1, beliefs=beliefs),
            throw=False,
        )

    batch = jax.jit(jax.vmap(solve))(jnp.array([5.0, 1, 5]), jnp.array([0.5, 0.5, 0.9]))
    results = [jax.tree.map(lambda a, i=i: a[i], batch).result for i in range(3)]
    assert results == [kb.RESULTS.successful, kb.RESULTS.infeasible, kb.RESULTS.invalid_input]
    assert batch.divergence[0] == near(2, abs=1e-4)


@pytest.mark.wide_cases("1000000.0")
@pytest.mark.slow
@pytest.mark.parametrize("rate", [3e2, 1e6])
def test_a_learners_own_failure_is_not_the_users(rate):
    """The belief is an event, which no mean field solves before the optimiser gets its turn."""
    belief = kb.Probability(lambda x: x > 0, equals=0.8)
    problem = kb.Problem([lambda t, x: -(x**3)], diffusion=1, x0=0, horizon=1, beliefs=[belief])
    fails(problem, kb.LearnDrift(optimiser=optax.sgd(rate), max_steps=100), "training_failed", "broke down")
