import diffrax
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import klbary_jax as kb
from tests.held import OTHERS, brownian, chance_of_drawdown, chance_of_falling, entropy, falls_to, held

KEY = jr.key(0)


@pytest.fixture(scope="module")
def barrier():
    return kb.solve(held("barrier").problem)


@pytest.fixture(scope="module")
def paths(barrier):
    return kb.sample(barrier, key=KEY, num_paths=20_000, num_steps=100)


def near(found, chance, count):
    return abs(float(found) - chance) < 4 * (chance * (1 - chance) / count) ** 0.5


def test_a_barrier_is_exact_and_its_scenarios_meet_it(barrier, paths):
    assert barrier.solver == "FiniteDifference" and barrier.problem.x0.shape == ()
    assert barrier.divergence == pytest.approx(0.154859, abs=1e-4) and barrier.eta[0] == pytest.approx(-1.657175, 1e-3)
    assert paths.xs.shape == (20_000, 101) and paths.memory.shape == (20_000, 101, 1)
    assert np.all(paths.memory[..., 0] <= np.minimum.accumulate(paths.xs, axis=1)) and paths.ess > 0.99
    assert near(np.mean(paths.memory[:, -1, 0] <= -2), 0.2, 20_000)
    assert list(paths.at(1.0).resample(key=KEY).to_pandas()) == ["x", "minimum", "weight"]


def test_the_drift_takes_the_memory(barrier):
    gain, root = np.expm1(1.657175), 0.5**0.5
    slope = -2 * gain * stats.norm.pdf(1 / root) / root / (1 + gain * chance_of_falling(1, horizon=0.5))
    assert barrier.drift(0.5, -1.0, -1.5) == pytest.approx(slope, abs=5e-3)
    assert barrier.drift(0.5, -1.0, jnp.array([-2.1])) == pytest.approx(0, abs=1e-3)
    assert barrier.value(0, 0.0) == pytest.approx(0.154859, abs=1e-3)
    with pytest.raises(ValueError, match="Pass `memory`.*minimum"):
        barrier.drift(0.5, -1.0)
    with pytest.raises(ValueError, match="depends on the path"):
        kb.distort(barrier, [kb.Mean(equals=0)])


@pytest.mark.slow
def test_densities_take_the_memory(barrier, paths):
    some = paths.xs[:200], paths.memory[:200]
    target = jax.vmap(lambda xs, memory: kb.log_density(barrier, paths.ts, xs, memory=memory))(*some)
    hit = some[1][:, -1, 0] <= -2
    np.testing.assert_allclose(target, np.where(hit, np.log(0.2 / 0.0455), np.log(0.8 / 0.9545)), atol=2e-3)
    own = lambda xs, memory: kb.girsanov_log_density(barrier.problem, barrier.drift, paths.ts, xs, memory=memory)
    assert np.std(jax.vmap(own)(*some) - target) < 0.15
    assert kb.log_density(barrier, [0, 0.5, 1], [0, -2.5, 0]) == pytest.approx(np.log(0.2 / 0.0455), abs=2e-3)


@pytest.mark.slow
def test_it_is_saved_and_told_from_another_statistic(barrier, tmp_path):
    kb.save(tmp_path / "barrier.kb", barrier)
    again = kb.load(tmp_path / "barrier.kb", brownian(falls_to(-2, 0.2)))
    for t in np.linspace(0.1, 0.9, 9):  # to the last bit: another program would round otherwise at some of them
        assert again.drift(t, -1.0, -1.5) == barrier.drift(t, -1.0, -1.5)
    for other in (kb.Maximum(), kb.Minimum(lambda x: 2 * x)):
        with pytest.raises(ValueError, match="`beliefs`"):
            kb.load(tmp_path / "barrier.kb", brownian(kb.Probability(lambda y: y <= -2, of=other, equals=0.2)))


@pytest.mark.parametrize(("level", "chance", "drift"), [(-1, 0, 0), (-1.5, 1, 0), (-0.3, 0, 1), (-3, 0.1, -0.5)])
def test_other_barriers_and_certainty(level, chance, drift):
    solution = kb.solve(brownian(falls_to(float(level), chance), drift=drift))
    assert solution.divergence == pytest.approx(entropy(chance, chance_of_falling(-level, drift)), abs=5e-4)
    assert np.isinf(solution.eta[0]) == (chance in (0, 1))


@pytest.mark.slow
@pytest.mark.wide_cases("drift")
@pytest.mark.parametrize("scheme", [None, diffrax.Euler()], ids=["exact", "drift"])
def test_no_scenario_of_any_weight_breaks_a_certain_belief(scheme):
    paths = kb.sample(kb.solve(held("never").problem), key=KEY, num_paths=20_000, num_steps=100, scheme=scheme)
    assert np.all(paths.memory[:, -1, 0] > -1) and paths.ess > 0.9
    # By reflection, the survivors' mean distance from the barrier is the start's over the chance of surviving.
    assert abs(paths.mean()[-1] + 1 - 1 / (1 - chance_of_falling(1))) < 4 * paths.standard_error()[-1]


@pytest.mark.slow_cases("128")
@pytest.mark.parametrize("steps", [16, 128])
def test_statistics_do_not_depend_on_the_steps(steps):
    total = lambda x: (x[0] + x[1]) / 5**0.5
    statistics = kb.Minimum("a"), kb.Maximum(total), kb.Drawdown("a"), kb.Integral("b"), kb.Minimum("a")
    beliefs = [kb.Mean(of=each, at_least=-9) for each in statistics]
    problem = brownian(*beliefs, x0=[0, 0], diffusion=[1, 2], names=["a", "b"])
    paths = kb.sample(problem.expert(0), key=KEY, num_paths=50_000, num_steps=steps, grid="even", save_at=[1])
    assert paths.memory_names == ("minimum of a", "maximum", "drawdown of a", "integral of b", "peak of a")
    low, high, fall, area, _ = np.asarray(paths.memory[:, 0]).T
    assert near(np.mean(low < -1), chance_of_falling(1), 50_000) and near(
        np.mean(high > 1), chance_of_falling(1), 50_000
    )
    assert near(np.mean(fall > 1.5), chance_of_drawdown(1.5), 50_000)
    assert np.var(area) == pytest.approx(4 / 3, 0.025)


def test_an_integral_keeps_a_gaussian_problem_exact():
    solution = kb.solve(brownian(kb.Mean(of=kb.Integral(), equals=0.5)))
    assert solution.solver == "Riccati" and solution.divergence == pytest.approx(0.375, abs=1e-5)
    assert solution.drift(0.5, 0.3, 0.1) == pytest.approx(0.75, abs=1e-4)
    np.testing.assert_allclose(solution.moments(1.0), [0.75, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: brownian(falls_to(-1, 0.2), x0=[0, 0]), r"beliefs\[0\].*2 coordinates"),
        (lambda: brownian(kb.Mean(equals=0), falls_to(-1, 0.2, lambda x: x), x0=[0, 0]), r"beliefs\[1\].*shape \(2,\)"),
        (lambda: brownian(falls_to(-1, 0.2, "price")), r"beliefs\[0\].*'price'"),
        (lambda: brownian(kb.Mean(of=kb.Drawdown(relative=True), equals=0.2)), r"beliefs\[0\].*positive start"),
        (lambda: kb.Minimum(("a", "b")), "one coordinate's name"),
        (lambda: kb.solve(held("barrier").problem, kb.Riccati()), "no Minimum"),
        (
            lambda: kb.solve(brownian(falls_to(-1, 0.2), kb.Mean(of=kb.Maximum(), equals=1)), kb.FiniteDifference()),
            "one path",
        ),
    ],
)
def test_mistakes_name_the_belief(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.slow
class TestSlow:
    @pytest.mark.wide
    def test_a_minimum_above_the_end_value_is_infeasible(self):
        beliefs = falls_to(-1, 0.2, name="floor"), kb.Probability(lambda x: x < -1, equals=0.4, name="end")
        with pytest.raises(kb.SolveError, match="infeasible.*floor, end"):
            kb.solve(brownian(*beliefs))

    def test_a_drawdown(self):
        solution = kb.solve(held("drawdown").problem)
        assert solution.divergence == pytest.approx(0.108445, abs=2e-4)
        report = kb.diagnose(solution, key=KEY)
        assert report.ess > 0.99 and near(report.raw.value[0], 0.25, 20_000)

    @pytest.mark.wide
    def test_the_mean_of_a_minimum(self):
        problem, divergence = OTHERS["the mean of a minimum"]()
        assert kb.solve(problem).divergence == pytest.approx(divergence, abs=1e-3)

    @pytest.mark.wide
    def test_derivatives_under_jit(self):
        solve = lambda level, chance: kb.solve(brownian(falls_to(level, chance))).divergence
        slopes = jax.jit(jax.grad(solve, (0, 1)))(-2.0, 0.2)
        truth = lambda depth: entropy(0.2, chance_of_falling(depth))
        # The slope in a level is of first order in the cell.
        assert slopes[0] == pytest.approx((truth(1.999) - truth(2.001)) / 0.002, 0.05)
        assert slopes[1] == pytest.approx(1.657175, 1e-3)

    @pytest.mark.wide
    def test_a_learner_conditions(self, tmp_path):
        solution = kb.solve(held("never").problem, kb.LearnValue(num_steps=96), key=KEY)
        assert solution.divergence == pytest.approx(0.381715, abs=0.02) and solution.eta[0] == np.inf
        kb.save(tmp_path / "never.kb", solution)
        assert kb.load(tmp_path / "never.kb", held("never").problem).drift(0.5, 0.0, -0.5) == solution.drift(
            0.5, 0.0, -0.5
        )


@pytest.mark.wide
def test_a_record_with_more_edges_than_levels_is_refused():
    belief = kb.Probability(lambda low: jnp.sin(8 * low) > 0, of=kb.Minimum(), equals=0.6)
    solution = kb.solve(brownian(belief), kb.FiniteDifference(num_points=256), throw=False)
    assert solution.result == kb.RESULTS.inaccurate
