import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from tests.cases import assert_within, event_divergence, near
from tests.reference import cir_barycentre, heston_below, known, misses, repricing_errors

KEY, slow = jr.key(0), pytest.mark.slow
RATE = dict(speed=0.3, level=0.03, volatility=0.1, x0=0.02, horizon=5)
STOCK = dict(growth=0.05, volatility=0.2, x0=100, horizon=1)
HESTON = dict(growth=0.05, speed=2, level=0.04, volatility=0.3, correlation=-0.7, x0=[100, 0.04], horizon=1)
CURVE = dict(speed=0.1, volatility=0.01, curve=([1, 2], [0.03, 0.04]), horizon=2)
GOOD = {"black_scholes": STOCK, "vasicek": RATE, "cir": RATE, "heston": HESTON, "hull_white": CURVE}


@pytest.mark.slow
@pytest.mark.wide_cases("cir-pair-zero", "wall")
@pytest.mark.parametrize(
    "name",
    ["langevin", *(pytest.param(name, marks=slow) for name in ("price", "wall", "cir-pair-zero", "heston-zero"))],
)
def test_known_answers_and_their_scenarios(name):
    """`make bench ONLY=models` runs all the cases."""
    case = known(name)
    solution = kb.solve(case.problem)
    assert solution.divergence == near(case.divergence, abs=5e-4) and solution.eta[0] == near(case.eta, rel=0.01)
    assert bool(solution.notes) == (name in ("price", "discount"))
    assert_within(misses(case, solution, KEY, 20_000), 0, 20_000**-0.5, 0.002)


@pytest.mark.wide
@pytest.mark.parametrize(("name", "learner"), [("cir-pair-zero", kb.LearnValue), ("discount", kb.LearnDrift)])
def test_learners(name, learner):
    assert kb.solve(known(name).problem, learner(), key=KEY).divergence == near(known(name).divergence, abs=0.005)


@pytest.mark.parametrize(
    ("speed", "level", "volatility", "x0", "horizon", "rate"),
    [
        ([1, 1], [0.01, 0.05], 0.7, 0.04, 2, 0.03),
        ([2, 5], [300, 500], 20, 100, 3, 500),
        ([0.3, 0.31], [0.03, 0.03], 0.2, 0.02, 5, 0.06),  # the least disagreement at zero keeps the optimum from it
        ([0.3, 0.4], [0.04, 0.03], 0.2, 0.02, 5, 0.06),  # these agree at zero
        ([0.3, 0.3], [0.03, 0.03], 0.2, 0, 5, 0.06),
        ([0.2, 0.6], [0.02, 0.06], 0.1, 0.03, 30, 0.05),
        ([1, 2], [5000, 6000], 10, 5000, 1, 5500),  # far from zero, so the grid moves with the paths
    ],
)
def test_cir_pairs_match_the_closed_form(speed, level, volatility, x0, horizon, rate):
    belief = kb.Probability(lambda r: r > rate, of="rate", equals=0.3)
    problem = kb.models.cir(speed=speed, level=level, volatility=volatility, x0=x0, horizon=horizon, beliefs=[belief])
    barycentre, above = cir_barycentre(speed, level, volatility, x0, horizon)
    assert kb.solve(problem).divergence == near(barycentre + event_divergence(0.3, above(rate)), rel=2e-5, abs=5e-5)


@pytest.mark.parametrize("seed", range(12))
def test_random_cir_pairs_from_calm_to_wild(seed):
    rng = np.random.default_rng(seed)
    unit, horizon, noise, turns = 10 ** rng.uniform([-2, -0.7, -1.6, -0.7], [3, 1.2, 0, 0.7])
    speed, level = (1 + min(noise / max(turns, 1), 0.5) * rng.uniform(-1, 1, (2, 2))) * [[turns / horizon], [unit]]
    volatility, x0 = noise * np.sqrt(unit / horizon), unit * rng.uniform(0.3, 2.5)
    rate = np.mean(level + (x0 - level) * np.exp(-speed * horizon))
    test_cir_pairs_match_the_closed_form(list(speed), list(level), volatility, x0, horizon, rate)


@pytest.mark.wide
@pytest.mark.parametrize("variance", [0.02, 0.09])
def test_heston_experts_who_differ_on_a_calm_variance(variance):
    """With no correlation, the price adds nothing to the variance's own barycentre."""
    changes = dict(speed=[2, 2], level=[0.04, 0.044], volatility=0.02, correlation=0, x0=[100, variance])
    truth = cir_barycentre([2, 2], [0.04, 0.044], 0.02, variance, 1)[0]
    assert kb.solve(kb.models.heston(**HESTON | changes)).divergence == near(truth, abs=1e-4)


@slow
@pytest.mark.parametrize("parameters", [(0.0, 0.5, 0.04, 1.0, -0.9, 0.04, 10), (0.06, 4, 0.09, 0.9, 0.3, 0.15, 1)])
def test_heston_with_fat_tails(parameters):
    *drift, variance, horizon = parameters
    belief = kb.Probability(lambda price: price < 70, of="price", equals=0.3)
    given = dict(zip(HESTON, drift, strict=False))
    problem = kb.models.heston(**given, x0=[100, variance], horizon=horizon, beliefs=[belief])
    assert kb.solve(problem).divergence == near(event_divergence(0.3, heston_below(0.7, *parameters)), abs=3e-4)


@pytest.mark.parametrize(
    ("model", "mean", "variance"),
    [
        ("black_scholes", 100 * np.exp(0.05), 100**2 * np.exp(0.1) * np.expm1(0.04)),
        ("vasicek", 0.03 - 0.01 * np.exp(-1.5), 0.01 * -np.expm1(-3) / 0.6),
    ],
    ids=["black_scholes", "vasicek"],
)
def test_paths_end_with_the_known_mean_and_variance(model, mean, variance):
    problem, count = getattr(kb.models, model)(**GOOD[model]), 20_000
    paths = kb.sample(problem.expert(0), key=KEY, num_paths=count, num_steps=100, save_at=[problem.horizon])
    ends = np.asarray(paths.xs[:, 0], float)
    assert_within(ends.mean(), mean, (variance / count) ** 0.5)
    assert_within(ends.var(), variance, np.std((ends - mean) ** 2) / count**0.5)


def test_heston_paths_are_right_at_monthly_steps():
    problem = kb.models.heston(**HESTON | {"volatility": 0.7})
    ends = kb.sample(problem.expert(0), key=KEY, num_paths=400_000, num_steps=12, grid="even", save_at=[1]).xs[:, 0]
    assert ends.min() >= 0
    assert_within(np.mean(ends[:, 0] < 80), 0.099585, 0.3 / 400_000**0.5, 1e-3)
    assert_within(np.mean(ends, axis=0, dtype=float), [105.127, 0.04], ends.std(axis=0) / 400_000**0.5)


@pytest.mark.parametrize("speed", [0.1, 0])
def test_hull_white_reprices_its_curve(speed):
    maturities, rates = [1 / 12, 0.25, 1, 2, 5, 10, 30], [0.053, 0.054, 0.047, 0.041, -0.002, 0.03, 0.035]
    assert_within(repricing_errors(maturities, rates, KEY, speed, 0.006), 0, 1)


@pytest.mark.wide
def test_derivatives_of_vasicek_and_hull_white():
    def divergence(level):
        return kb.solve(kb.models.vasicek(**RATE | {"level": level}, beliefs=[kb.Mean(equals=0.1)])).divergence

    share, variance = 1 - np.exp(-1.5), 0.01 * (1 - np.exp(-3)) / 0.6
    assert jax.grad(divergence)(0.03) == near(-(0.08 - 0.01 * share) * share / variance, rel=1e-3)

    def mean(shift):
        problem = kb.models.hull_white(**CURVE | {"curve": ([1, 2], jnp.array([0.03, 0.04]) + shift)})
        return kb.sample(problem.expert(0), key=KEY, num_paths=8, num_steps=16, save_at=[2]).mean()[0]

    assert jax.grad(mean)(0.0) == near(1, abs=1e-4)


@slow
def test_derivatives_of_cir_under_jit():
    def divergence(numbers):
        speed, level, volatility = numbers
        problem = kb.models.cir(speed=[0.3, speed], level=[0.03, level], volatility=volatility, x0=0.02, horizon=5)
        return kb.solve(problem).divergence

    truth = lambda speed, level, volatility: cir_barycentre([0.3, speed], [0.03, level], volatility, 0.02, 5)[0]
    point = np.array([0.5, 0.04, 0.2])
    slopes = [(truth(*point + step) - truth(*point - step)) / 2e-4 for step in 1e-4 * np.eye(3)]
    assert_allclose(jax.jit(jax.grad(divergence))(jnp.asarray(point)), slopes, rtol=0.01)


@pytest.mark.wide
def test_derivatives_of_stocks():
    def divergence(growth):
        belief = kb.Probability(lambda price: price < 80, equals=0.2)
        return kb.solve(kb.models.black_scholes(**STOCK | {"growth": growth}, beliefs=[belief])).divergence

    truth = lambda growth: event_divergence(0.2, stats.norm.cdf((np.log(0.8) - growth + 0.02) / 0.2))
    assert jax.grad(divergence)(0.05) == near((truth(0.0501) - truth(0.0499)) / 2e-4, rel=5e-3)

    def variance(level):
        problem = kb.models.heston(**HESTON | {"level": level, "volatility": 0.7})
        return kb.sample(problem.expert(0), key=KEY, num_paths=50_000, num_steps=50, save_at=[1]).mean()[0, 1]

    assert jax.grad(variance)(0.04) == near(1 - np.exp(-2), abs=0.03)


@slow
def test_a_model_is_saved_with_its_bounds(tmp_path):
    problem = known("cir-pair").problem
    solution = kb.solve(problem)
    kb.save(tmp_path / "cir.kb", solution)
    loaded = kb.load(tmp_path / "cir.kb", problem)
    assert [loaded.drift(1.0, x) for x in (0.0, 0.05)] == [solution.drift(1.0, x) for x in (0.0, 0.05)]
    parts = dict(diffusion=problem.diffusion, x0=0.02, horizon=5, beliefs=problem.beliefs, names=["rate"])
    with pytest.raises(ValueError, match="differs from the saved one in `lower`"):
        kb.load(tmp_path / "cir.kb", kb.Problem(problem.experts, lower=0.001, **parts))


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        ("black_scholes", "volatility", [0.2, 0.3]),
        ("black_scholes", "x0", 0),
        ("black_scholes", "growth", []),
        ("vasicek", "speed", -1),
        ("vasicek", "volatility", 0),
        ("cir", "level", [0.03, -0.01]),
        ("cir", "x0", -0.01),
        ("heston", "correlation", -1.01),
        ("heston", "x0", 100),
        ("heston", "growth", float("nan")),
        ("hull_white", "curve", ([2, 1], [0.03, 0.04])),
        ("hull_white", "curve", ([1, 2], [3.0, 4.0])),
        ("hull_white", "curve", ([1, 2], [0.03])),
        ("hull_white", "curve", [0.03, 0.04]),
    ],
)
def test_bad_parameters_are_named(model, name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        getattr(kb.models, model)(**GOOD[model] | {name: value})


def test_lists_must_agree_in_length():
    with pytest.raises(ValueError, match="`speed` must be one number, or one for each of 3"):
        kb.models.cir(**RATE | {"speed": [1, 2], "level": [1, 2, 3]})
