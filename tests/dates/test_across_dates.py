import functools
import json

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from tests.cases import ROOT, assert_within, event_divergence, near

from .cases import TRUTHS, across_dates, joint_law, walk

Z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)


@functools.cache
def solved(name):
    return kb.solve(across_dates(name))


def assert_raw_scenarios_meet_it(solution, num_paths=20_000):
    report = kb.diagnose(solution, key=jr.key(0), num_paths=num_paths)
    targets = np.asarray(report._claims.shown.bounds.lower)
    (raw, error), held = map(np.asarray, report.raw), np.isfinite(targets)
    assert_within(raw[held], targets[held], error[held], 0.02 * error[held] * num_paths**0.5)
    assert report.ess > 0.9 and not report.warnings


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zigzag", "between", "year-two", "given"])
def test_known_answers_with_no_key(name):
    assert solved(name).divergence == near(TRUTHS[name], abs=2e-4)
    assert_raw_scenarios_meet_it(solved(name))


@pytest.mark.wide_cases("between-FiniteDifference")
@pytest.mark.slow
@pytest.mark.parametrize(("name", "solver"), [("between", kb.FiniteDifference), ("given", kb.Riccati)])
def test_the_other_exact_solver_agrees(name, solver):
    solution = kb.solve(across_dates(name), solver())
    assert solution.divergence == near(TRUTHS[name], abs=2e-4)
    assert_raw_scenarios_meet_it(solution)


@pytest.mark.wide
@pytest.mark.parametrize(("name", "solver"), [("worst-quarter", kb.LearnValue), ("given", kb.LearnDrift)])
def test_learners(name, solver):
    solution = kb.solve(across_dates(name), solver(), key=jr.key(0))
    assert solution.divergence == near(TRUTHS[name], abs=0.01)
    assert_raw_scenarios_meet_it(solution)


@pytest.mark.slow
def test_a_portfolios_later_loss_in_five_dimensions():
    rng = np.random.default_rng(0)
    model = rng.standard_normal((5, 5)) / 2 - np.eye(5), rng.standard_normal(5), np.tril(rng.uniform(0.2, 1, (5, 5)))
    book, names = rng.uniform(0, 1, 5), list("abcde")
    mean, covariance = joint_law(*model, np.ones(5), [0.7, 2])
    move = np.r_[-book, book]
    own = stats.norm.cdf(-3, move @ mean, np.sqrt(move @ covariance @ move))
    loses = lambda then, *now: book @ jnp.array(now) - then < -3
    belief = kb.Probability(loses, of=(kb.At(lambda x: book @ x, date=0.7), *names), equals=0.3)
    options = dict(diffusion=model[2], x0=np.ones(5), horizon=2, names=names, beliefs=[belief])
    solution = kb.solve(kb.Problem([kb.Affine(*model[:2])], **options))
    assert (solution.solver, solution.divergence) == ("Riccati", near(event_divergence(0.3, own), abs=2e-4))


@pytest.mark.slow
def test_paths_hold_the_value_and_densities_agree_with_the_weights():
    solution = solved("year-two")
    paths = kb.sample(solution, key=jr.key(0))
    assert paths.memory_names == ("price at t = 1",)
    assert_allclose(paths.memory[..., 0], np.where(paths.ts <= 1, paths.xs, paths.at(1).xs), rtol=1e-3)
    found = jax.vmap(lambda xs: kb.log_density(solution, paths.ts, xs))(paths.xs[:200])
    fell, own = paths.xs[:200, -1] < 0.8 * paths.memory[:200, -1, 0], 0.102807
    assert_allclose(found, np.log(np.where(fell, 0.25 / own, 0.75 / (1 - own))), atol=2e-3)
    # Until the date nothing is known of the later return.
    assert solution.drift(0.5, 90.0, memory=[1.0]) == near(4.5, abs=0.05)


@pytest.mark.slow
def test_reweighting_reads_a_value_that_the_paths_did_not_carry():
    paths = kb.sample(walk().average(), key=jr.key(0), num_paths=40_000, num_steps=4, save_at=[0.5, 1])
    for name in ("between", "given"):
        found = kb.reweight(paths, beliefs=across_dates(name).beliefs)
        assert found.divergence == near(TRUTHS[name], abs=0.008)


@pytest.mark.slow
def test_a_saved_solution_opens_and_knows_its_date(tmp_path):
    kb.save(tmp_path / "held", solved("given"))
    drift = lambda solution: solution.drift(0.8, 0.1, memory=[0.4])
    assert drift(kb.load(tmp_path / "held", across_dates("given"))) == drift(solved("given")) < -0.1
    other = kb.Probability(lambda a, x: x > 0, given=lambda a, x: a > 0, of=(kb.At(date=0.4), "x"), equals=0.5)
    with pytest.raises(ValueError, match="differs"):
        kb.load(tmp_path / "held", walk(other))


@pytest.mark.slow
def test_version_3_files_open_whole():
    saved = ROOT / "tests" / "saved"
    expected, solution = (
        json.loads((saved / "v3-expected.json").read_text()),
        kb.load(saved / "v3-held.kb", across_dates("year-two")),
    )
    assert_allclose([solution.divergence, solution.drift(1.5, 90.0, memory=[105.0])], expected["held"], rtol=1e-4)
    experts = kb.estimate.load(saved / "v3-affine.kb")
    assert experts.problem(horizon="2025-01-06").horizon == near(6 / 252, rel=1e-6)
    assert_allclose(experts.drifts[0](0, 1.0), expected["affine"], rtol=1e-5)


@pytest.mark.wide
def test_the_derivative_in_a_target_under_jit():
    between = lambda v: walk(kb.Mean(lambda then, now: (now - then) ** 2, of=(kb.At(date=0.5), "x"), equals=v))
    assert jax.jit(jax.grad(lambda v: kb.solve(between(v)).divergence))(0.25) == near(-1, rel=1e-3)


def upper_half(target):
    """The least divergence at which E[Z | Z > 0] is the target: the tilt exp(s (z - target)) on that half."""
    s = np.linspace(-6, 6, 200_001)
    return -np.log(0.5 + np.min(np.exp(s**2 / 2 - s * target) * stats.norm.cdf(s)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "truth"),
    [
        ({"equals": 1.2}, upper_half(1.2)),
        ({"at_least": 0.1, "at_most": 0.5}, upper_half(0.5)),
        ({"at_least": 0.5}, 0.0),
        ({"equals": kb.Relative(scale=1.5)}, upper_half(1.5 * (2 / np.pi) ** 0.5)),
    ],
)
def test_conditional_means_on_a_table(target, truth):
    found = kb.reweight(Z, beliefs=[kb.Mean(given=lambda x: x > 0, **target)])
    assert found.divergence == near(truth, abs=2e-4)


@pytest.mark.wide
def test_a_conditional_mean_in_a_model_and_its_report():
    solution = kb.solve(walk(kb.Mean(given=lambda x: x > 0, equals=1.2)))
    assert solution.divergence == near(upper_half(1.2), abs=1e-4)
    assert_raw_scenarios_meet_it(solution)


def test_a_condition_on_labels():
    table = pd.DataFrame({"sector": np.resize(["A", "B"], Z.size), "loss": Z})
    belief = kb.Mean(lambda s, loss: loss, given=lambda s, loss: s == "A", of=("sector", "loss"), equals=0.5)
    found = kb.reweight(table, beliefs=[belief])
    assert np.average(Z[::2], weights=found.weights[::2]) == near(0.5, abs=1e-4)
    assert found.divergence == near(-np.log((1 + np.exp(-0.125)) / 2), abs=1e-3)


@pytest.mark.wide
def test_a_conditional_certainty_conditions():
    belief = kb.Probability(lambda x: x < 1, given=lambda x: x > 0, equals=1)
    for found in (kb.reweight(Z, beliefs=[belief]), kb.solve(walk(belief))):
        assert found.divergence == near(-stats.norm.logcdf(1), abs=2e-4) and found.eta[0] == -np.inf


@pytest.mark.slow
def test_a_condition_that_never_holds_is_named():
    never = kb.Mean(given=lambda x: x > 1e3, equals=1, name="never")
    only_if_ruled_out = kb.Mean(given=lambda x: x > 0, equals=-1, name="never")
    for work in (
        lambda: kb.solve(walk(never)),
        lambda: kb.reweight(Z, beliefs=[never]),
        lambda: kb.reweight(Z, beliefs=[only_if_ruled_out]),
    ):
        with pytest.raises(kb.SolveError, match="never holds.*At fault: never"):
            work()
