"""Beliefs that are nearly dependent, or far from zero."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import klbary_jax as kb
from tests.cases import near, single

SLOW = pytest.mark.slow
Z = norm.ppf((np.arange(100_000) + 0.5) / 100_000)
WIDER = (1.5625 - 1 - np.log(1.5625)) / 2
regimes = lambda x: jnp.stack([x < 0, (0 <= x) & (x < norm.ppf(0.8)), norm.ppf(0.8) <= x], axis=-1)
EVEN = -np.mean(np.log(3 * np.array([0.5, 0.3, 0.2])))


def own_divergence(result):
    weights = np.array(result.weights, float)
    weights /= weights.sum()
    return weights @ np.log(weights * weights.size)


def second_moment(x0):
    return single(kb.Mean(equals=x0), kb.Mean(lambda x: x**2, equals=x0**2 + 1.5625), x0=x0)


@pytest.mark.slow
@pytest.mark.wide_cases("solver2")
@pytest.mark.parametrize(
    "solver", [None, *(pytest.param(s, marks=SLOW) for s in (kb.FiniteDifference(), kb.LearnDrift()))]
)
def test_variance_stated_as_a_second_moment(solver):
    solution = kb.solve(second_moment(100), solver, key=jr.key(0))
    assert solution.divergence == near(WIDER, abs=5e-4) and 1 / (1 + 2 * solution.eta[1]) == near(1.5625, abs=0.01)


def test_second_moment_beyond_float32_is_refused():
    with pytest.raises(kb.SolveError, match="so nearly the same.*beliefs"):
        kb.solve(second_moment(1000))


@pytest.mark.slow
def test_second_moment_as_a_lower_bound():
    bounded = lambda x0: single(kb.Mean(equals=x0), kb.Mean(lambda x: x**2, at_least=x0**2 + 1.5625), x0=x0)
    assert kb.solve(bounded(100.0)).divergence == near(WIDER, abs=5e-4)
    for x0 in (1000.0, 2500.0):
        with pytest.raises(kb.SolveError, match="so nearly the same|rounding decides"):
            kb.solve(bounded(x0))


@pytest.mark.slow
def test_a_portfolio_beside_its_parts_far_from_zero():
    beliefs = kb.Mean(equals=[500.5, 301]), kb.Mean(jnp.sum, equals=801.5)
    assert kb.solve(single(*beliefs, x0=[500, 300])).divergence == near(0.625, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("centre", [100, 10_000])
def test_reweight_meets_a_second_moment(centre, x64):
    x = centre + Z
    with jax.enable_x64(x64):
        for upper in (centre**2 + 1.5625, np.inf):
            result = kb.reweight(np.c_[x, x**2], at_least=[centre, centre**2 + 1.5625], at_most=[centre, upper])
            assert np.asarray(result.weights, float) @ Z**2 == near(1.5625, abs=1e-3)
            assert_allclose([result.divergence, own_divergence(result)], WIDER, atol=3e-4)
            assert_allclose(result.eta, [0.36 * centre, -0.18], rtol=0.01)


@pytest.mark.wide
def test_traced_second_moment_is_met_or_refused():
    run = jax.jit(
        lambda x, centre: kb.reweight(jnp.c_[x, x**2], equals=jnp.array([centre, centre**2 + 1.5625]), throw=False)
    )
    assert run(100 + Z, 100.0).divergence == near(WIDER, abs=3e-4)
    assert run(1000 + Z, 1000.0).result == kb.RESULTS.nearly_dependent


@pytest.mark.slow
def test_rounded_shares_are_met_with_a_note():
    result = kb.reweight(regimes(Z), equals=0.333)
    assert_allclose([result.divergence, own_divergence(result)], EVEN, atol=2e-4)
    assert "column 2 by +0.000" in result.notes[0] and not kb.reweight(regimes(Z), equals=1 / 3).notes
    with pytest.raises(kb.SolveError, match=r"column 0 by \+0.0\d+, column 1 by"):
        kb.reweight(regimes(Z), equals=0.3)


@pytest.mark.slow
@pytest.mark.wide_cases("solver1")
@pytest.mark.parametrize("solver", [None, pytest.param(kb.LearnDrift(), marks=SLOW)])
def test_solve_meets_rounded_shares(solver, tmp_path):
    problem = single(kb.Probability(regimes, equals=0.333, name="regime"))
    solution = kb.solve(problem, solver, key=jr.key(0))
    assert solution.divergence == near(EVEN, abs=5e-4) and "regime[0] by +0.0003" in solution.notes[0]
    if solver is not None:
        assert "Note: Some rows" in str(kb.diagnose(solution, key=jr.key(0), num_paths=500, num_steps=16))
        kb.save(tmp_path / "regimes", solution)
        assert kb.load(tmp_path / "regimes", problem).notes == solution.notes


@pytest.mark.slow
def test_far_from_zero():
    far, close = kb.reweight(3e6 + Z, equals=3e6 + 3), kb.reweight(Z, equals=3)
    assert_allclose([far.divergence, own_divergence(far)], close.divergence, atol=2e-4)
    assert far.achieved[0] == 3e6 + 3
    traced = jax.jit(lambda values: kb.reweight(values, equals=3e6 + 3, throw=False))(3e6 + Z)
    assert traced.result == kb.RESULTS.imprecise
    for x0 in (1e6, 1e9):
        with pytest.raises(kb.SolveError, match="rounding decides"):
            kb.solve(single(kb.Mean(equals=x0 + 0.3), x0=x0))
    solution = kb.solve(single(kb.Mean(equals=1e5 + 0.3), x0=1e5))
    assert 1e-4 < abs(solution.divergence - 0.045) < solution.error
    with pytest.warns(UserWarning, match="mostly rounding"):
        kb.sample(single(x0=1e7).average(), key=jr.key(0), num_paths=8, num_steps=2)


@pytest.mark.slow
def test_labels_are_matched():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((500, 2)), columns=["a", "b"], index=rng.permutation(500))
    prior = pd.Series(rng.uniform(size=500), frame.index)
    plain = kb.reweight(frame.to_numpy(), equals=[0.1, 0.3], prior=prior.to_numpy())
    for equals in (pd.Series({"b": 0.3, "a": 0.1}), {"b": 0.3, "a": 0.1}):
        assert_allclose(kb.reweight(frame, equals=equals, prior=prior.sort_index()).weights, plain.weights)
    with pytest.raises(ValueError, match=r"`equals`.*lacks 'b'.*also has 'c'"):
        kb.reweight(frame, equals=pd.Series({"a": 0.1, "c": 0.3}))
    with pytest.raises(ValueError, match="labels of `prior`"):
        kb.reweight(frame, equals=0, prior=prior.set_axis(prior.index + 1))


@pytest.mark.slow
def test_masked_scenarios_get_no_weight():
    values = np.ma.masked_greater(np.append(Z[::100], [999.0, 999.0]), 100)
    result = kb.reweight(values, equals=0.2)
    assert result.divergence == near(kb.reweight(Z[::100], equals=0.2).divergence, abs=1e-5)
    assert not result.weights[-2:].any() and result.notes[0].startswith("2 of 1,002")
    with pytest.raises(ValueError, match="`x0` has masked"):
        single(x0=np.ma.masked_equal([0, 1], 1))
