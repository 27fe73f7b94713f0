"""Bounded states, and coordinates with names."""

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import klbary_jax as kb
from tests.cases import assert_within, event_divergence, near
from tests.reference import cir_barycentre, known

KEY = jr.key(0)
PAIR = dict(experts=[kb.Affine(0.0)], diffusion=1.0, x0=[0.0, 1.0], horizon=1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(lower=0.5), r"`x0` must lie within `lower` and `upper`, but x\[0\]"),
        (dict(upper=[None, 0.5], names=["a", "b"]), "`x0` must lie within `lower` and `upper`, but b"),
        (dict(lower=[0, 2], upper=1), "`lower` must lie below `upper`"),
        (dict(lower=[0, 0, 0]), "`lower` must be one number"),
        (dict(upper=np.nan), "`upper`"),
        (dict(names=["a", "a"]), "`names` must differ.*'a'"),
        (dict(names="ab"), "`names` needs 2"),
        (dict(names=["a", "b"], beliefs=[kb.Mean(of="c", equals=0)]), r"`beliefs\[0\]`: `of` asks for 'c'"),
        (dict(beliefs=[kb.Mean(of="c", equals=0)]), "are no `names`"),
    ],
)
def test_bad_bounds_and_names_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        kb.Problem(**PAIR, **arguments)


@pytest.mark.slow
def test_names_reach_beliefs_reports_tables_and_plots():
    beliefs = [kb.Mean(lambda b, a: b - a, of=("b", "$a$"), equals=2), kb.TimeAverage(of="b", at_least=-5)]
    solution = kb.solve(kb.Problem(**PAIR, names=["$a$", "b"], beliefs=[*beliefs, kb.Mean(at_most=9)]))
    assert solution.divergence == near(0.25, abs=1e-5)
    assert solution.labels == ("beliefs[0] (b, $a$)", "beliefs[1] (b)", "beliefs[2][$a$]", "beliefs[2][b]")
    paths = kb.sample(solution, key=KEY, num_paths=64, num_steps=4)
    assert list(paths.at(1).resample(key=KEY).to_pandas()) == ["$a$", "b", "weight"]
    assert kb.plot.terminal({"optimum": paths}, coordinate="$a$").get_xlabel() == r"\$a\$ at the horizon"
    with pytest.raises(ValueError, match="`coordinate`.*'b'"):
        kb.plot.terminal({"optimum": paths}, coordinate="c")
    swapped = kb.Problem(**PAIR, names=["b", "$a$"], beliefs=solution.problem.beliefs[:1])
    assert kb.solve(swapped).divergence == near(2.25, abs=1e-4)


@pytest.mark.slow
def test_estimated_experts_keep_their_columns_names(tmp_path):
    walk = np.random.default_rng(0).standard_normal((300, 2)).cumsum(axis=0)
    frame = pd.DataFrame(walk, pd.bdate_range("2020-01-01", periods=300), ["2 Yr", "10 Yr"])
    kb.estimate.save(tmp_path / "experts.kb", kb.estimate.fit_affine(frame))
    assert kb.estimate.load(tmp_path / "experts.kb").problem(horizon=1).names == ("2 Yr", "10 Yr")
    assert kb.estimate.fit_affine(frame.set_axis([0, 1], axis=1)).names is None


@pytest.mark.slow
def test_long_steps_in_a_narrow_band_never_call_a_function_outside_it():
    guarded = lambda value: lambda t, x: jnp.where((x < 2) | (x > 2.1), jnp.nan, value)
    problem = kb.Problem([guarded(0.0)], diffusion=guarded(1.0), x0=2, horizon=1, lower=2, upper=2.1)
    xs = np.asarray(kb.sample(problem.expert(0), key=KEY, num_paths=4000, num_steps=4).xs)
    assert problem.lower <= xs.min() and xs.max() <= problem.upper
    assert stats.kstest(xs[:, -1], stats.uniform(2, 0.1).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_density_of_a_reflected_path_has_mean_one():
    problem = kb.Problem([kb.Affine(0.0), kb.Affine(0.0, -1.0)], diffusion=1, x0=0, horizon=1, lower=0)
    paths = kb.sample(problem.expert(0), key=KEY, num_steps=32)
    drift = problem.experts[1]
    ratios = np.exp(jax.vmap(lambda xs: kb.girsanov_log_density(problem, drift, paths.ts, xs, against=0))(paths.xs))
    assert_within(ratios.mean(), 1, ratios.std() / 100)


@pytest.mark.slow
def test_a_drift_that_reaches_a_contested_wall_has_infinite_divergence():
    assert kb.weighted_divergence(known("cir-pair-zero").problem, None, key=KEY, num_paths=1000).value == np.inf
    found = kb.weighted_divergence(known("cir-pair").problem, None, key=KEY, num_paths=1000)
    assert cir_barycentre([0.3, 0.5], [0.03, 0.04], 0.08, 0.02, 5)[0] < found.value < 0.2


def _floored(floor):
    """The chance that a price from 100, reflected at a floor, is above 120 in two years."""
    start, level, spread = np.log(100 / floor), np.log(120 / floor), 0.2 * 2**0.5
    return stats.norm.sf((level - start - 0.02) / spread) + np.exp(level / 2) * stats.norm.sf(
        (level + start + 0.02) / spread
    )


@pytest.mark.wide
def test_a_floor_under_a_price_and_its_derivative():
    def divergence(floor):
        belief = kb.Probability(lambda x: x > 120, equals=0.5)
        problem = kb.Problem(
            [kb.Affine(0.03)], diffusion=kb.Affine(0.2), x0=100, horizon=2, lower=floor, beliefs=[belief]
        )
        return kb.solve(problem).divergence

    truth = lambda floor: event_divergence(0.5, _floored(floor))
    value, slope = jax.value_and_grad(divergence)(85.0)
    assert value == near(truth(85), abs=1e-4) and slope == near((truth(85.01) - truth(84.99)) / 0.02, rel=0.02)


@pytest.mark.wide
def test_two_root_walls():
    belief, noise = kb.Probability(lambda x: x > 0.6, equals=0.3), lambda t, x: jnp.sqrt(x * (1 - x))
    problem = kb.Problem(
        [kb.Affine(-1.0, 0.2)], diffusion=noise, x0=0.3, horizon=12, lower=0, upper=1, beliefs=[belief]
    )
    own = stats.beta(0.4, 1.6).sf(0.6)
    assert kb.solve(problem).divergence == near(event_divergence(0.3, own), abs=1e-4)
    ends = kb.sample(problem.expert(0), key=KEY, num_paths=40_000, save_at=[12]).xs
    assert 0 <= ends.min() and ends.max() <= 1
    assert_within(np.mean(ends > 0.6), own, (own / 40_000) ** 0.5)


@pytest.mark.slow
def test_a_population_that_dies_out_is_at_zero():
    """Feller's diffusion dX = sqrt(X) dW is extinct by T with the chance exp(-2 x0 / T)."""
    problem = kb.Problem([kb.Affine(0.0)], diffusion=lambda t, x: jnp.sqrt(x), x0=0.5, horizon=1, lower=0)
    paths, extinct = kb.sample(problem.expert(0), key=jr.key(0), save_at=[1]), lambda xs: xs[-1] == 0
    assert_within(paths.mean(extinct), np.exp(-1), paths.standard_error(extinct), bias=0.005)
