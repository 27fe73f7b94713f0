"""Jumps that do not read the state, which `FiniteDifference` solves by a Fourier transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import klbary_jax as kb
from tests import known
from tests.cases import ROOT, event_divergence, near
from tests.jumps import insurance, truths
from tests.jumps.cases import CASES, FIRES, STILL, poisson, solved

IN_CI = "layer", "heavy_claims", "layer_at_two_dates"
KINDS = [form.__name__ for form in insurance.FORMS]


def assert_covers(solution, truth):
    assert solution.solver == "FiniteDifference"
    assert abs(solution.divergence - truth) <= min(solution.error, 1e-3 * max(truth, 1))
    assert solution.error < 3e-3 * max(truth, 1)


def above(level, chance):
    return kb.Probability(lambda x: x > level, equals=chance)


@pytest.mark.slow
@pytest.mark.wide_cases(*(name for name in KINDS if name not in IN_CI))
@pytest.mark.parametrize("name", KINDS)
def test_known_problems_of_insurance(name):
    for seed in range(1000, 1003):
        problem, truth = known.draw(name, seed)
        assert_covers(kb.solve(problem), truth)


@pytest.mark.slow
@pytest.mark.skipif(not FIRES.exists(), reason="needs the Danish fire losses")
def test_a_layer_on_the_danish_fires():
    """The manual's recipe. With four reinstatements, the layer is used up once it has paid 100."""
    losses = pd.read_csv(FIRES).Total.to_numpy()
    rate = losses.size / 11
    paid = np.sort(np.clip(losses - 10, 0, 20))
    sources = [(rate, lambda amounts: np.searchsorted(paid, amounts, "right") / paid.size)]
    own = 1 - truths.masses_below(100 * insurance.JUST_BELOW, sources).sum()
    layer = kb.Jumps(rate, losses, lambda t, x, z: jnp.clip(z - 10, 0, 20))
    used_up = kb.Probability(lambda x: x >= 100, equals=kb.Relative(scale=1.5))
    solution = kb.solve(kb.Problem([STILL], diffusion=0, x0=0, horizon=1, jumps=[layer], beliefs=[used_up]))
    assert solution.achieved[0] == near(1.5 * own, abs=1e-4)
    assert_covers(solution, event_divergence(1.5 * own, own))


@pytest.mark.slow
@pytest.mark.parametrize("rate, level, time, loss", [(5, 19, 0.6, 12), (200, 470, 0.37, 190)])
def test_the_rate_between_two_nodes(rate, level, time, loss):
    solution = kb.solve(poisson(rate, stats.gamma(2), above(level, 0.3)))
    sizes = stats.gamma(2).ppf((np.arange(1000) + 0.5) / 1000)

    def omega(loss):
        chance = truths.gamma_sum_above(level - loss, rate * (1 - time), 2) if loss < level else 1
        return 1 + chance * np.expm1(-float(solution.eta[0]))

    rise = np.mean([omega(loss + size) for size in sizes]) / omega(loss)
    assert solution.jump_rate(time, loss)[0] / rate - 1 == near(rise - 1, rel=0.02)
    assert solution.value(time, loss) == near(-np.log(omega(loss)) - 0.3 * solution.eta[0], abs=0.01)


@pytest.mark.slow
def test_the_drift_of_a_price():
    solution = solved("merton")
    growth = 0.05 - 0.5 * np.expm1(-0.15 + 0.1**2 / 2)

    def log_omega(price):
        level = np.log(70 / price) - 0.4 * (growth - 0.15**2 / 2)
        chance = truths.normal_sum_below(level, 0.4 * 0.15**2, 0.4 * 0.5, -0.15, 0.1)
        return np.log1p(chance * np.expm1(-float(solution.eta[0])))

    push = (0.15 * 75) ** 2 * (log_omega(75.01) - log_omega(74.99)) / 0.02
    assert solution.drift(0.6, 75.0) - 75 * growth == near(push, rel=0.005)


@pytest.mark.slow
def test_omega_on_both_sides_of_a_barrier():
    solution = solved("ruin")
    eta = float(solution.eta[0])
    ruined = truths.ruin_by(6.3, 2.5, 1, 0.8)
    assert solution.value(3.7, 2.5, [1.0]) == near(-np.log1p(ruined * np.expm1(-eta)) - 0.2 * eta, abs=1e-3)
    assert solution.value(3.7, 2.5, [-1.0]) == near(0.8 * eta, abs=1e-3)


@pytest.mark.slow
def test_targets_out_of_reach_are_named():
    for level, result in ((-1, kb.RESULTS.infeasible), (1e5, kb.RESULTS.inaccurate)):
        assert kb.solve(poisson(5, stats.gamma(2), above(level, 0.3)), throw=False).result == result
    far = event_divergence(0.3, truths.gamma_sum_above(90, 5, 2))
    assert_covers(kb.solve(poisson(5, stats.gamma(2), above(90, 0.3))), far)


@pytest.mark.wide
def test_a_bound_that_no_path_approaches_changes_nothing():
    claims = [kb.Jumps(20_000, stats.gamma(2))]
    problem = kb.Problem([STILL], diffusion=0, x0=0, horizon=1, lower=0, jumps=claims, beliefs=[above(40_896, 0.02)])
    assert_covers(kb.solve(problem), event_divergence(0.02, truths.gamma_sum_above(40_896, 20_000, 2)))


@pytest.mark.wide
def test_the_peak_of_equal_claims_less_premiums():
    """Claims of 1 stay within 3 of premiums of 12 a year if, by each month's end, they lead by at most 2."""
    counts = np.arange(20)
    masses = 1.0 * (counts == 0)
    for month in range(1, 13):
        masses = np.convolve(masses, stats.poisson.pmf(counts, 10 / 12))[: counts.size] * (counts <= month + 2)
    belief = kb.Probability(lambda peak: peak > 3, of=kb.Maximum(), equals=0.4)
    solution = kb.solve(poisson(10, 1, belief, drift=-12))
    # An atom ends the year on the barrier, so the error is of first order and its estimate is loose.
    assert abs(solution.divergence - event_divergence(0.4, 1 - masses.sum())) <= min(solution.error, 1e-3)


@pytest.mark.parametrize("name", ["claims", "ruin"])
def test_version_4_files_open_whole(name):
    solution = kb.load(ROOT / "tests" / "saved" / f"v4-{name}.kb", CASES[name]().problem)
    memory = [[5.0]] if name == "ruin" else []
    assert solution.divergence == near(CASES[name]().divergence, abs=2e-3)
    assert solution.value(0, solution.problem.x0, *memory) == near(solution.divergence, abs=2e-3)


@pytest.mark.wide
def test_one_program_takes_any_rate():
    def solution(rate, level):
        return kb.solve(poisson(rate, stats.gamma(2), above(level, 0.2)))

    rates = np.geomspace(0.5, 3000, 8)
    levels = 2 * rates + 2 * np.sqrt(6 * rates)
    found = jax.jit(jax.vmap(solution))(rates, levels)
    right = [event_divergence(0.2, truths.gamma_sum_above(*pair, 2)) for pair in zip(levels, rates, strict=True)]
    assert np.all((np.abs(found.divergence - np.array(right)) <= found.error) & (found.error < 1e-3))


@pytest.mark.wide
def test_derivatives_in_a_layer():
    law = stats.pareto(1.8, scale=2)

    def divergence(rate, deductible, limit):
        layer = kb.Jumps(rate, law, lambda t, x, z: jnp.clip(z - deductible, 0, limit))
        return kb.solve(
            kb.Problem([STILL], diffusion=0, x0=0, horizon=1, jumps=[layer], beliefs=[above(24, 0.1)])
        ).divergence

    def truth(rate, deductible, limit):
        sources = [(rate, lambda paid: np.where(paid >= limit, 1, law.cdf(paid + deductible)))]
        return event_divergence(0.1, 1 - truths.masses_below(24, sources).sum())

    point = np.array([4.0, 10.0, 20.0])
    slopes = [(truth(*(point + step)) - truth(*(point - step))) / 0.1 for step in 0.05 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(divergence, (0, 1, 2))(*point), slopes, rtol=0.01)


@pytest.mark.wide
def test_in_float64():
    with jax.enable_x64(True):
        for name in ("layer", "ruin"):
            problem, truth = known.draw(name, 1000)
            assert_covers(kb.solve(problem), truth)
