"""`make bench ONLY=jumps` runs every case on the grid, and by a learner with three keys."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from jax.extend.core import jaxprs_in_params
from scipy import stats

import klbary_jax as kb
from klbary_jax._problem import build
from klbary_jax._solvers.grid.jumps import refusal
from tests.cases import event_divergence, near
from tests.jumps import truths
from tests.jumps.cases import CASES, FIRES, ON_THE_GRID, STILL, poisson, solved

KEY, PATHS = jr.key(0), 5000
slow = lambda *values: pytest.param(*values, marks=pytest.mark.slow)


def assert_scenarios_agree(solution):
    report = kb.diagnose(solution, key=KEY, num_paths=PATHS, num_steps=200)
    assert report.ess > 0.9 and not report.warnings
    assert report.raw.value[0] == near(solution.achieved[0], abs=4 * report.raw.error[0])
    assert report.divergence.value == near(solution.divergence, abs=4 * report.divergence.error + 2e-4)
    return report


@pytest.mark.wide_cases("claims_pair")
@pytest.mark.parametrize("name", ["counts", *map(slow, list(ON_THE_GRID)[1:])])
def test_on_the_grid(name):
    case, solution = CASES[name](), solved(name)
    assert solution.divergence == near(case.divergence, abs=case.tolerance)
    assert solution.eta[0] == near(case.eta, rel=0.01)


@pytest.mark.slow
@pytest.mark.wide_cases("merton_pair")
@pytest.mark.parametrize("name", ["counts", slow("merton_pair"), slow("ruin")])
def test_scenarios_follow_the_optimum(name):
    report = assert_scenarios_agree(solved(name))
    assert report.drift_divergence.value + report.jump_divergence.value == near(report.divergence.value, abs=1e-5)
    assert (report.drift_divergence.value > 0.01) == (name == "merton_pair")
    if name == "counts":
        # The optimum is a Poisson process of rate 3.
        for k, rate in enumerate((1, 4)):
            found, error = (each[k] for each in report.expert_divergences)
            assert found == near(3 * np.log(3 / rate) - 3 + rate, abs=4 * error)
        assert "from the jumps" in str(report)


@pytest.mark.wide
def test_a_learner_changes_the_rate_of_a_regime():
    case = CASES["regimes"]()
    solution = kb.solve(case.problem, key=KEY)
    assert solution.solver == "LearnValue" and solution.divergence == near(case.divergence, abs=0.01)
    assert solution.jump_rate(0.1, jnp.array([-0.1, 0]))[0] > 1.2 * 0.2**0.5
    assert_scenarios_agree(solution)


@pytest.mark.wide
def test_a_learner_takes_back_a_step_that_makes_a_rate_explode():
    """With this key the whole first step raises the loss from 0.09 to thousands, and training never recovers."""
    learner = kb.LearnValue(max_steps=6)
    loss = kb.solve(CASES["merton_pair"]().problem, learner, key=jr.key(0), throw=False).history.loss
    assert len(loss) == 6 and loss.max() < 1 and loss[-1] < loss[0] / 4


@pytest.mark.slow
def test_a_learner_has_a_derivative_in_a_rate():
    problem = lambda rate: poisson([rate, 4], 1, kb.Mean(equals=3))
    slope = jax.grad(lambda rate: kb.solve(problem(rate), kb.LearnDrift(num_steps=16), key=KEY).divergence)(1.0)
    assert slope == near((1 - 3) / 2, abs=0.05)


@pytest.mark.slow
def test_the_atom_of_no_claims_is_not_blurred():
    for rate, believed in ((0.7, 0.2), (3.0, 0.9)):
        solution = kb.solve(poisson(rate, stats.expon(), kb.Probability(lambda loss: loss > 0, equals=believed)))
        assert solution.divergence == near(event_divergence(believed, -np.expm1(-rate)), abs=5e-4)
    # Only the first claim's rate changes.
    odds = 0.9 / 0.1 / np.expm1(3)
    assert solution.jump_rate(0, 0)[0] == near(3 * odds / (np.exp(-3) - odds * np.expm1(-3)), rel=0.01)
    assert solution.jump_rate(0.5, 1.0)[0] == near(3, rel=1e-3)


@pytest.mark.wide
def test_a_lattice_moves_with_a_drift():
    """Premiums of 2.5 a year against claims of 1.5 or 2.5, and a threshold beside a site."""
    belief = kb.Probability(lambda x: x < -0.01, equals=0.3)
    solution = kb.solve(poisson(1, np.array([-1.5, -2.5]), belief, drift=2.5, x0=1, horizon=2))
    small, large = np.ogrid[:30, :30]
    own = np.sum(stats.poisson.pmf(small, 1) * stats.poisson.pmf(large, 1) * (1.5 * small + 2.5 * large > 6))
    assert solution.divergence == near(event_divergence(0.3, own), abs=1e-4)


@pytest.mark.wide_cases("greater-7")
@pytest.mark.slow
@pytest.mark.parametrize("compare, top", [(jnp.greater_equal, 6), (jnp.greater, 7)])
def test_the_longest_queue_keeps_its_ties(compare, top):
    birth, death = lambda n: 2.0 + 0 * n, lambda n: 0.8 * n
    jumps = [kb.Jumps(2.0, 1), kb.Jumps(lambda t, n: death(n), -1)]
    belief = kb.Probability(lambda longest: compare(longest, 6), of=kb.Maximum(), equals=0.4)
    solution = kb.solve(kb.Problem([STILL], diffusion=0, x0=1, horizon=3, lower=0, jumps=jumps, beliefs=[belief]))
    assert solution.divergence == near(event_divergence(0.4, truths.queue_reaches(top, 1, birth, death, 3)), abs=5e-4)


def late_jumps(effect):
    jumps, belief = [kb.Jumps(2, 1, effect)], kb.Mean(lambda x: x[1], equals=0)
    return kb.Problem([STILL], diffusion=[1, 1], x0=[0, 0], horizon=1, jumps=jumps, beliefs=[belief])


@pytest.mark.wide
def test_an_effect_that_begins_late_in_two_dimensions():
    problem = late_jumps(lambda t, x, z: jnp.array([0, z * jnp.maximum(4 * t - 2, 0)]))
    assert kb.solve(problem, kb.FiniteDifference(), eta=0.0).achieved[0] == near(1, abs=0.01)


@pytest.mark.slow_cases("late")
@pytest.mark.parametrize("first", [lambda t, x: t > 0.7, lambda t, x: x[1] < -2], ids=["late", "far"])
def test_the_grid_refuses_a_second_coordinate_that_seldom_jumps(first):
    with pytest.raises(ValueError, match="one coordinate"):
        kb.solve(late_jumps(lambda t, x, z: jnp.array([z * first(t, x), z])), kb.FiniteDifference())


@pytest.mark.slow
def test_the_grid_refuses_an_effect_that_barely_reads_the_other_coordinate():
    with pytest.raises(ValueError, match="one coordinate"):
        kb.solve(late_jumps(lambda t, x, z: jnp.array([0, z + x[0] / 10_000])), kb.FiniteDifference())


@pytest.mark.slow
def test_rounding_is_not_taken_for_an_effect_that_reads_the_variance():
    rng = np.random.default_rng(0)
    for _ in range(12):
        start, (variance, deviation, fall) = 10 ** rng.uniform(-2, 4), rng.uniform(0.02, 0.3, 3)
        heston = dict(growth=0.03, speed=1, level=0.06, volatility=0.3, correlation=-0.5, x0=[start, variance])
        problem = kb.models.bates(**heston, rate=1, jump_mean=-fall, jump_volatility=deviation, horizon=2)
        assert refusal(build(problem).system) is None


@pytest.mark.slow
def test_rates_and_effects_that_change_with_time():
    """A season of storms, and claims that inflate. A mean belief tilts each claim by exp(-eta size)."""
    storms = kb.Jumps(lambda t, x: jnp.where(t < 0.3, 1, 6), stats.gamma(2), lambda t, x, z: z * jnp.exp(0.2 * t))
    problem = kb.Problem([STILL], diffusion=0, x0=0, horizon=1, jumps=[storms], beliefs=[kb.Mean(equals=0)])
    ts, solution = (np.arange(1000) + 0.5) / 1000, kb.solve(problem, eta=-0.1)
    log_mean = np.mean(np.where(ts < 0.3, 1, 6) * ((1 - 0.1 * np.exp(0.2 * ts)) ** -2 - 1))
    assert solution.value(0, 0) == near(-log_mean, abs=5e-4)


def largest_from_a_loop(jaxpr):
    own = [each.aval.size for equation in jaxpr.eqns if equation.primitive.name == "scan" for each in equation.outvars]
    inner = [largest_from_a_loop(part) for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params)]
    return max([0, *own, *inner])


@pytest.mark.wide
def test_the_sweep_keeps_no_kernel_for_each_step():
    problem, points, steps = CASES["contagion"]().problem, 1024, 16
    solve = lambda: kb.solve(problem, kb.FiniteDifference(num_points=points, num_steps=steps)).divergence
    assert steps * points <= largest_from_a_loop(jax.make_jaxpr(solve)().jaxpr) < steps * points**2


@pytest.mark.slow
def test_derivatives_under_jit():
    divergence = lambda rate, mean: kb.solve(poisson([rate, 4], 1, kb.Mean(equals=mean))).divergence
    slopes = jax.jit(jax.grad(divergence, (0, 1)))(1.0, 3.0)
    np.testing.assert_allclose(slopes, [(1 - 3) / 2, np.log(3 / 2)], atol=2e-3)


def fire_experts(observed):
    """Each period's rate and lognormal law; or one expert with all the observed sizes."""
    fires = pd.read_csv(FIRES, parse_dates=["Date"])
    if observed:
        return [len(fires) / 11], [fires.Total.to_numpy()]
    logs = [np.log(fires.Total[(fires.Date.dt.year < 1985) == early]) for early in (True, False)]
    return [len(logs[0]) / 5, len(logs[1]) / 6], [stats.lognorm(each.std(), scale=np.exp(each.mean())) for each in logs]


def barycentre_of(rates, sizes):
    """Its rate and its law of sizes. The geometric mean of two lognormal laws is one."""
    if len(rates) == 1:
        places, counts = np.unique(sizes[0], return_counts=True)
        cdf = lambda x: np.append(0, np.cumsum(counts) / counts.sum())[np.searchsorted(places, x)]
        return rates[0], cdf, lambda rng, count: rng.choice(sizes[0], count)
    (m, n), (s, t) = np.log([law.median() for law in sizes]), [law.args[0] for law in sizes]
    rate = np.sqrt(np.prod(rates) * 2 * s * t / (s**2 + t**2)) * np.exp(-((m - n) ** 2) / (4 * (s**2 + t**2)))
    mean, deviation = (m * t**2 + n * s**2) / (s**2 + t**2), s * t * np.sqrt(2 / (s**2 + t**2))
    return (
        rate,
        stats.lognorm(deviation, scale=np.exp(mean)).cdf,
        lambda rng, count: rng.lognormal(mean, deviation, count),
    )


@pytest.mark.wide_cases("False")
@pytest.mark.slow
@pytest.mark.skipif(not FIRES.exists(), reason="needs the Danish fire losses")
@pytest.mark.parametrize("observed", [False, True])
def test_danish_fires_agree_with_reweighting(observed):
    rates, sizes = fire_experts(observed)
    (rate, cdf, draw), rng = barycentre_of(rates, sizes), np.random.default_rng(0)
    counts, apart = rng.poisson(rate, (100, 10_000)), np.mean(rates) - rate
    losses = np.concatenate([np.add.reduceat(draw(rng, each.sum()), np.cumsum(each) - each) for each in counts])
    belief = kb.Quantile(level=0.995, equals=(level := 1.2 * np.quantile(losses, 0.995)))
    solution, found = kb.solve(poisson(rates, sizes, belief)), kb.reweight(losses, beliefs=[belief], throw=False)
    # Under lognormal sizes only a year or two in the million lie beyond the level.
    assert solution.divergence == near(apart + found.divergence, abs=3 * 0.005 / np.sum(losses > level) ** 0.5)
    exact = event_divergence(0.005, truths.sum_above(level, rate, cdf, 0.01))
    assert solution.divergence == near(apart + exact, abs=5e-4)
