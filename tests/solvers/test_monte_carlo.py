"""`MonteCarlo` against known answers, and with the rest of the package."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, special, stats

import klbary_jax as kb
from tests.cases import ROOT, WELLS_EXPERTS, case, event_divergence, near, run_python

KEY = jr.key(0)
FEW = kb.MonteCarlo(num_paths=50_000)


def walk(*beliefs, drift=0.0, diffusion=1.0):
    return kb.Problem([kb.Affine(0.0, drift)], diffusion=diffusion, x0=0, horizon=1, beliefs=beliefs)


def outside(low, high, chance, **model):
    return walk(kb.Probability(lambda x: (x < low) | (x > high), equals=chance), **model)


def assert_covers(solution, truth, most_error):
    """`error` is two standard errors, so twice that leaves one chance in 16,000."""
    assert abs(float(solution.divergence) - truth) < 2 * solution.error < 2 * most_error


@functools.cache
def tail():
    return kb.solve(outside(-2.0, 50.0, 0.1), FEW, key=KEY)


def test_a_tail_has_its_known_cost_and_no_drift():
    own = stats.norm.cdf(-2)
    assert_covers(tail(), event_divergence(0.1, own), 0.006)
    assert tail().eta[0] == near(np.log(own / 0.1 * 0.9 / (1 - own)), abs=0.12)
    assert tail().solver == "MonteCarlo" and tail().achieved[0] == near(0.1, abs=1e-5)
    for function in (tail().drift, tail().value):
        with pytest.raises(ValueError, match="start=solution"):
            function(0.5, 0.0)
    with pytest.raises(ValueError, match="`key`"):
        kb.solve(tail().problem, FEW)


@pytest.mark.slow
def test_the_error_covers_the_noise_and_little_more():
    solutions = [kb.solve(tail().problem, FEW, key=jr.key(seed)) for seed in range(60)]
    truth = event_divergence(0.1, stats.norm.cdf(-2))
    scores = np.array([2 * (each.divergence - truth) / each.error for each in solutions])
    assert abs(scores.mean()) < 0.5 and 0.65 < scores.std() < 1.35


@pytest.mark.slow
@pytest.mark.parametrize(
    ("low", "high", "chance"),
    [(-50.0, 5.0, 0.05), (-5.0, 5.0, 0.05), (-50.0, 7.0, 0.5), (-50.0, 4.5, 1e-4), (-6.0, 3.0, 0.9)],
)
def test_the_proposal_finds_events_far_out(low, high, chance):
    solution = kb.solve(outside(low, high, chance), FEW, key=KEY)
    assert_covers(solution, event_divergence(chance, stats.norm.cdf(low) + stats.norm.sf(high)), 0.03)


@pytest.mark.slow
def test_scenarios_reach_both_far_tails_and_bridge_to_them():
    paths = kb.sample(kb.solve(outside(-5.0, 5.0, 0.05), FEW, key=KEY), key=KEY, save_at=[0.5, 1])
    halfway, end = np.asarray(paths.xs).T
    assert paths.ess > 0.95
    assert_allclose([np.mean(end < -5), np.mean(end > 5)], 0.025, atol=0.007)
    assert np.std(halfway - end / 2) == near(0.5, abs=0.015)


@pytest.mark.slow
def test_contradictory_beliefs_are_refused():
    with pytest.raises(kb.SolveError, match="infeasible"):
        kb.solve(outside(1.0, -1.0, 0.5), FEW, key=KEY)


def wells_by_matrix(horizon, sigma):
    """The divergence under a mean of 0.5, by the exponential of the generator on a fine grid."""
    x, spacing = np.linspace(-2.5, 2.5, 401, retstep=True)
    first, second = (expert(0, x) for expert in WELLS_EXPERTS)
    drift, spread = (0.6 * first + 0.4 * second) / (2 * spacing), sigma**2 / (2 * spacing**2)
    generator = np.diag(-2 * spread - 0.12 * (first - second) ** 2 / sigma**2)
    generator += np.diag((spread + drift)[:-1], 1) + np.diag((spread - drift)[1:], -1)
    masses = linalg.expm(generator * horizon)[200].clip(0)
    return -optimize.minimize_scalar(lambda eta: np.log(masses @ np.exp(-eta * (x - 0.5)))).fun


def wells(horizon=1.0, sigma=0.8, weights=(0.6, 0.4), target=0.5):
    beliefs = [kb.Mean(equals=target)]
    return kb.Problem(WELLS_EXPERTS, list(weights), diffusion=sigma, x0=0, horizon=horizon, beliefs=beliefs)


@pytest.mark.slow
@pytest.mark.wide_cases("110-0.8", "5-0.2")
@pytest.mark.parametrize(("horizon", "sigma"), [(1, 0.8), (110, 0.8), (5, 0.2)])
def test_non_linear_experts_may_disagree_by_twenty_nats(horizon, sigma):
    truth = wells_by_matrix(horizon, sigma)
    assert_covers(kb.solve(wells(horizon, sigma), kb.MonteCarlo(num_paths=20_000), key=KEY), truth, 0.01 * (1 + truth))


@pytest.mark.slow
def test_feedback_follows_a_running_cost():
    solver = kb.MonteCarlo(num_paths=20_000, num_steps=126)
    assert_covers(kb.solve(wells(2.0, 0.25), solver, key=KEY), wells_by_matrix(2.0, 0.25), 0.03)


@pytest.mark.slow
def test_the_error_covers_the_bias_of_long_steps():
    solution = kb.solve(walk(kb.TimeBelow(barrier=0.0, equals=0.8)), kb.MonteCarlo(20_000, num_steps=8), key=KEY)
    # By the arcsine law, the time below zero has the cumulant function u + log I0(u) at 2 u.
    truth = -optimize.minimize_scalar(lambda u: np.log(special.i0(u)) - 0.6 * u).fun
    assert 0.03 < abs(solution.divergence - truth) < solution.error


@pytest.mark.slow
def test_a_report_shares_the_divergence_among_the_experts():
    solution = kb.solve(wells(), kb.MonteCarlo(num_paths=20_000), key=KEY)
    report = kb.diagnose(solution, key=jr.key(1))
    assert report.divergence.value == near(0.26388, abs=4 * float(report.divergence.error))
    assert report.expert_divergences.value @ np.array([0.6, 0.4]) == near(float(report.divergence.value), abs=1e-4)
    assert report.ess > 0.95 and not report.warnings


@pytest.mark.wide
@pytest.mark.parametrize("name", ["pure", "interval", "moments", "tail"])
def test_the_papers_examples(name):
    assert_covers(kb.solve(case(name).problem, kb.MonteCarlo(), key=KEY), case(name).divergence, 0.08)


def counting(rates, *beliefs, horizon=1):
    jumps = [kb.Jumps(rates, size=1)]
    return kb.Problem([kb.Affine(0.0)] * 2, diffusion=0, x0=0, horizon=horizon, jumps=jumps, beliefs=beliefs)


KNOWN = {
    "barrier": (lambda: walk(kb.Probability(lambda low: low <= -2, of=kb.Minimum(), equals=0.2)), 0.154859),
    "never": (lambda: walk(kb.Probability(lambda low: low <= -1, of=kb.Minimum(), equals=0)), 0.381715),
    "drawdown": (lambda: walk(kb.Probability(lambda fall: fall >= 2, of=kb.Drawdown(), equals=0.25)), 0.108445),
    "survey": (
        lambda: walk(kb.Histogram(edges=[-2, -1, 0, 1, 2], probabilities=[0, 0.1, 0.3, 0.4, 0.15, 0.05])),
        0.048191,
    ),
    "free shortfall": (lambda: walk(kb.Shortfall(level=0.975, equals=3.0)), 0.017620),
    "zigzag": (lambda: walk(kb.Mean(at=[1 / 3, 2 / 3, 1], equals=[1, 0, 1])), 4.5),
    "relative": (lambda: walk(kb.Quantile(level=0.9, equals=kb.Relative(shift=0.5))), event_divergence(0.1, 0.037411)),
    "counts": (lambda: counting([1.0, 4.0], kb.Mean(equals=3)), 0.716395),
    "rare counts": (
        lambda: counting([2.0, 2.0], kb.Probability(lambda n: n >= 14, equals=0.1)),
        event_divergence(0.1, stats.poisson.sf(13, 2)),
    ),
    "contagion": (
        lambda: counting(
            [lambda t, n: 1 + n / 2, lambda t, n: 2 + n / 10], kb.Probability(lambda n: n >= 8, equals=0.2), horizon=2
        ),
        0.135716,
    ),
}


@pytest.mark.slow_cases("barrier", "rare counts")
@pytest.mark.wide_cases(*(set(KNOWN) - {"barrier", "rare counts"}))
@pytest.mark.parametrize("name", KNOWN)
def test_known_answers(name):
    make, truth = KNOWN[name]
    assert_covers(kb.solve(make(), kb.MonteCarlo(), key=KEY), truth, 0.008)


@pytest.mark.slow
def test_an_indicator_has_derivatives_under_jit_and_vmap():
    def divergence(numbers):
        chance, drift, sigma = numbers
        return kb.solve(outside(-1.5, 50.0, chance, drift=drift, diffusion=sigma), kb.MonteCarlo(), key=KEY).divergence

    def exact(numbers):
        chance, drift, sigma = numbers
        own = jax.scipy.stats.norm.cdf(-1.5, drift, sigma)
        return chance * jnp.log(chance / own) + (1 - chance) * jnp.log((1 - chance) / (1 - own))

    points = jnp.array([[0.2, 0.1, 1.0], [0.1, 0.5, 0.5]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(divergence)))(points)
    assert_allclose(values, jax.vmap(exact)(points), atol=0.005)
    assert_allclose(slopes, jax.vmap(jax.grad(exact))(points), rtol=0.04)


@pytest.mark.slow
def test_a_threshold_has_no_derivative():
    with pytest.raises(ValueError, match="no derivative with respect to a threshold"):
        jax.grad(lambda low: kb.solve(outside(low, 50.0, 0.1), FEW, key=KEY).divergence)(-2.0)


@pytest.mark.wide
@pytest.mark.parametrize("belief", [kb.Mean(equals=0.5), kb.Probability(lambda x: x > 0.5, equals=0.6)])
def test_derivatives_on_stepped_paths_agree_with_the_grids(belief):
    def divergence(numbers, solver):
        experts = [lambda t, x: numbers[0] * (x - x**3), WELLS_EXPERTS[1]]
        problem = kb.Problem(experts, [numbers[1], 1 - numbers[1]], diffusion=0.8, x0=0, horizon=1, beliefs=[belief])
        return kb.solve(problem, solver, key=KEY).divergence

    slopes = [jax.grad(divergence)(jnp.array([2.0, 0.6]), solver) for solver in (FEW, kb.FiniteDifference())]
    assert_allclose(*slopes, atol=0.01)


@pytest.mark.slow
def test_it_saves_and_loads(tmp_path):
    released = kb.load(ROOT / "tests" / "saved" / "v4-monte-carlo.kb", tail().problem)
    assert_allclose([released.divergence, *released.eta], [0.07268, -1.54644], atol=1e-5)
    kb.save(tmp_path / "tail.kb", tail())
    loaded = kb.load(tmp_path / "tail.kb", tail().problem)
    assert eqx.tree_equal(loaded.eta, tail().eta) and loaded.solver == "MonteCarlo"
    assert_allclose(*(kb.sample(each, key=KEY, save_at=[0.5, 1]).xs for each in (loaded, tail())))


@pytest.mark.wide
def test_it_starts_a_learner_and_is_attributed():
    learned = kb.solve(tail().problem, kb.LearnValue(), key=KEY, start=tail())
    assert learned.divergence == near(event_divergence(0.1, stats.norm.cdf(-2)), abs=0.005)
    assert learned.history.eta[0] == near(float(tail().eta[0]), abs=0.3)
    assert kb.attribute(tail()).shares.sum() == near(float(tail().divergence), abs=0.01)


def on_a_mesh():
    mesh = jax.make_mesh((4,), ("paths",))
    alone, split = (kb.solve(outside(-2.0, 50.0, 0.1), FEW, key=KEY, mesh=each) for each in (None, mesh))
    assert_allclose(split.divergence, alone.divergence, atol=1e-5)


@pytest.mark.wide
def test_a_mesh_gives_the_same_answer():
    run_python("from tests.solvers.test_monte_carlo import on_a_mesh; on_a_mesh()", JAX_NUM_CPU_DEVICES="4")
