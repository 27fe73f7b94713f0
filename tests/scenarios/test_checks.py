"""The test of a solution against its own scenarios, and the choice of time steps."""

import functools

import equinox as eqx
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from scipy import stats

import klbary_jax as kb
from tests.cases import near, single

KEY = jr.key(0)


@pytest.fixture(scope="module")
def solution():
    return kb.solve(single(kb.Mean(equals=0.1), drift=kb.Affine(-8.0)))


@pytest.mark.slow
def test_a_wrong_solution_is_blamed(solution):
    wrong_model = eqx.tree_at(lambda s: s.problem.diffusion, solution, jnp.array(1.3))
    wrong_figure = eqx.tree_at(lambda s: s.divergence, solution, solution.divergence + 0.02)
    for wrong, what in ((wrong_model, r"beliefs\[0\]"), (wrong_figure, "the divergence")):
        with pytest.raises(kb.SolveError, match=f"miss {what}.*solution is at fault"):
            kb.sample(wrong, key=KEY, num_steps=100)
        for run in (functools.partial(kb.sample, throw=False), kb.diagnose):
            with pytest.warns(kb.AccuracyWarning, match=f"miss {what}.*solution is at fault"):
                run(wrong, key=KEY, num_steps=100)


@pytest.mark.slow
def test_long_steps_are_blamed(solution):
    with pytest.warns(kb.AccuracyWarning, match="sampler is at fault"):
        report = kb.diagnose(solution, key=KEY, num_steps=5, grid="even")
    assert "sampler is at fault" in report.warnings[-1]


@pytest.mark.slow
def test_a_right_answer_raises_no_alarm_with_any_key(solution):
    assert not any(kb.diagnose(solution, key=jr.key(seed), num_steps=100).warnings for seed in range(30))


@pytest.mark.wide
def test_default_steps_follow_a_layer_at_a_wall():
    queue = kb.Problem([kb.Affine(0.0, -1.0)], diffusion=1, x0=1, horizon=250, lower=0)
    assert kb.sample(queue.average(), key=KEY, num_paths=4000, save_at=100).mean()[0] == near(0.5, abs=0.035)


@pytest.mark.wide
def test_default_steps_follow_a_rate_pressed_to_its_floor():
    rate = kb.Problem([kb.Affine(-1.0, -0.02)], diffusion=0.005, x0=0.01, horizon=30, lower=0)
    above = kb.sample(rate.average(), key=KEY, save_at=18).mean(lambda xs: xs[-1] > 0.001)
    beyond = lambda x: stats.norm.sf((x + 0.02) / 0.005 * 2**0.5)
    assert above == near(beyond(0.001) / beyond(0), abs=0.018)


@pytest.mark.slow
def test_default_steps_keep_a_wild_price_positive():
    price = single(drift=kb.Affine(0.07), diffusion=lambda t, x: x, horizon=30.0, x0=1.0)
    xs = kb.sample(price.average(), key=KEY, num_paths=2000).xs
    assert xs.min() > 0 and np.log(xs[:, -1]).mean() == near(-0.43 * 30, abs=4 * (30 / 2000) ** 0.5)


@pytest.mark.slow
def test_steps_that_would_cost_too_much_are_a_warning():
    queue = kb.Problem([kb.Affine(0.0, -1.0)], diffusion=1, x0=1, horizon=1e5, lower=0)
    with pytest.warns(kb.AccuracyWarning, match="even with"):
        kb.sample(queue.average(), key=KEY, num_paths=8, save_at=1e5)


def cev(experts, **more):
    return kb.Problem(experts, diffusion=lambda t, x: 0.5 * 100**0.85 * x**0.15, x0=100, horizon=5, lower=0, **more)


@pytest.mark.wide
def test_raw_scenarios_meet_a_belief_beside_a_shallow_root_wall():
    solution = kb.solve(cev([kb.Affine(0.0)], beliefs=[kb.Probability(lambda x: x < 10, equals=0.4)]))
    assert np.mean(kb.sample(solution, key=KEY, num_paths=40_000, save_at=5).xs < 10) == near(0.4, abs=0.01)


def low(paths, level):
    return kb.reweight(paths, beliefs=[kb.Probability(lambda m: m < level, of=kb.Minimum(), at_least=0)]).achieved[0]


@pytest.mark.slow
def test_bridges_use_the_models_volatility():
    problem = kb.models.black_scholes(growth=0.05, volatility=0.2, x0=100, horizon=5)
    paths = kb.sample(problem.average(), key=KEY, num_paths=60_000, num_steps=100, save_at=np.arange(21) / 4)
    push, spread, level = 0.15, 0.2 * 5**0.5, np.log(0.6)
    truth = stats.norm.cdf((level - push) / spread) + 0.6**1.5 * stats.norm.cdf((level + push) / spread)
    assert low(paths, 60) == near(truth, abs=0.006)
    with pytest.raises(ValueError, match="too far apart"):
        low(kb.Paths(paths.ts, paths.xs + 0, paths.log_weights), 60)


@pytest.mark.wide
def test_bridges_stop_at_walls_and_refuse_steps_that_revert():
    rate = kb.models.cir(speed=0.3, level=0.03, volatility=0.2, x0=0.02, horizon=5)
    assert low(kb.sample(rate.average(), key=KEY, num_paths=2000), 0) == 0
    quick = single(drift=kb.Affine(-40.0))
    with pytest.raises(ValueError, match="too far apart"):
        low(kb.sample(quick.average(), key=KEY, num_paths=2000, save_at=np.arange(21) / 20), -0.3)
