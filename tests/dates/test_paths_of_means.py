import jax.numpy as jnp
import jax.random as jr
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from numpy.testing import assert_allclose
from scipy import stats

import klbary_jax as kb
from tests.cases import event_divergence, near
from tests.operations import lowered

from .cases import FED, conditioned, joint_law, stress_test, walk, whole_stress_test

NAMES, DATES = ["oil", "$prices$", "rate"], pd.date_range("2025-01-01", periods=4, freq="QS")
TIMES = (DATES - pd.Timestamp("2024-10-01")).days / 365


def economy(seed, uncertainty=0.0):
    """A problem, its path, the barycentre's joint law and the cells' uncertainties."""
    rng = np.random.default_rng(seed)
    model = rng.standard_normal((3, 3)) - 2 * np.eye(3), rng.standard_normal(3), np.tril(rng.uniform(0.3, 1, (3, 3)))
    path = pd.DataFrame(rng.standard_normal((4, 3)), DATES, NAMES).where(np.array([[1, 0, 1], [1, 0, 0]] * 2) > 0)
    beliefs, x0 = [kb.MeanPath(path.iloc[::-1, ::-1], uncertainty=uncertainty)], rng.standard_normal(3)
    options = dict(x0=x0, start="2024-10-01", horizon=DATES[-1], beliefs=beliefs, names=NAMES)
    return kb.Problem([kb.Affine(*model[:2])], diffusion=model[2], **options), path, joint_law(*model, x0, TIMES)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("uncertainty", [0.0, {"oil": 0.1, "rate": 0.5}])
def test_a_path_is_gaussian_conditioning(seed, uncertainty):
    problem, path, law = economy(seed, uncertainty)
    means, divergence = conditioned(*law, path, np.tile([0.1, 0, 0.5], 4) if uncertainty else 0.0)
    solution = kb.solve(problem)
    assert solution.divergence == near(divergence, rel=1e-4)
    assert_allclose(np.ravel([solution.moments(date)[0] for date in DATES]), means, atol=1e-4)


@pytest.mark.parametrize("form", [pd.DataFrame, pd.DataFrame.to_dict])
@pytest.mark.parametrize(
    ("uncertainty", "expected"),
    [
        ([0.1, 0.2, 0.3], [0.1, 0.2, 0.3, 0.1, 0.3]),
        ([0.1, 0.2], [0.1, 0.1, 0.1, 0.2, 0.2]),
        ([[0.1, 0.4], [0.2, 0.5], [0.3, 0.6]], [0.1, 0.2, 0.3, 0.4, 0.6]),
        (pd.Series([0.3, 0.2, 0.1], DATES[2::-1]), [0.1, 0.2, 0.3, 0.1, 0.3]),
    ],
)
def test_uncertainty_by_date_by_column_or_by_cell(form, uncertainty, expected):
    path = form(pd.DataFrame({"oil": [1, 2, 3], "rate": [4, None, 6]}, DATES[:3]))
    assert_allclose(kb.MeanPath(path, uncertainty=uncertainty).uncertainty, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="each of 2 columns, one for each of 3 dates"):
        kb.MeanPath(path, uncertainty=[0.1] * 4)


@pytest.mark.slow
def test_the_report_shows_a_path_as_one_block():
    lines = str(kb.diagnose(kb.solve(economy(0)[0]), key=jr.key(0), num_paths=2000)).splitlines()
    assert lines[1] == "beliefs[0] (MeanPath)"
    rows = [f"  rate, {DATES[i]:%Y-%m-%d}" for i in (0, 2)] + [f"  oil, {date:%Y-%m-%d}" for date in DATES]
    assert [line[: len(row)] for line, row in zip(lines[2:], rows, strict=False)] == rows


def test_shares_and_responses_are_those_of_the_gaussian_formula():
    problem, path, (mean, covariance) = economy(0)
    found, held = kb.attribute(kb.solve(problem)), np.isfinite(path.to_numpy().ravel())
    misses = path.to_numpy().ravel()[held] - mean[held]
    pull = np.linalg.solve(covariance[np.ix_(held, held)], misses)
    own = [np.tile(NAMES, 4)[held] == label for label in found.labels]
    assert sorted(found.labels) == ["oil", "rate"] and found.error < 1e-3
    assert_allclose(found.shares, [pull[rows] @ misses[rows] / 2 for rows in own], rtol=1e-3)
    assert_allclose(found.responses.reshape(2, -1), [covariance[:, held] @ (pull * rows) for rows in own], atol=1e-3)
    assert found.to_pandas().loc[("oil", DATES[1]), "rate"] == found.responses[found.labels.index("oil"), 1, 2]
    assert list(found.dates) == list(DATES)
    assert "oil" in repr(found) and "$prices$" not in found._repr_html_()
    bars, lines = kb.plot.attribution(found, coordinate="rate")
    assert_allclose([bar.get_width() for bar in bars.patches], found.shares)
    assert_allclose(lines.lines[-1].get_ydata()[1:], found.responses[..., 2].sum(axis=0))
    plt.close("all")


@pytest.mark.slow
@pytest.mark.wide_cases("1.0")
@pytest.mark.parametrize("chance", [0.6, 1.0])
def test_independent_views_each_get_their_own_cost(chance):
    beliefs = [kb.Probability(lambda x: x[0] > 1, equals=chance), kb.Mean(lambda x: x[1], equals=0.5)]
    problem = kb.Problem([kb.Affine(0.0)], diffusion=1, x0=[0, 0], horizon=1, beliefs=beliefs)
    found, own = kb.attribute(kb.solve(problem, kb.Riccati()), kb.Riccati()), stats.norm.sf(1)
    moved = stats.norm.pdf(1) * (chance / own - (1 - chance) / (1 - own))
    assert_allclose(found.shares, [event_divergence(chance - 1e-12, own), 0.125], atol=5e-3)
    assert_allclose(found.responses[:, 0], np.diag([moved, 0.5]), atol=5e-3)


@pytest.mark.slow
def test_the_fan_chart_draws_history_and_the_believed_path():
    problem, path, _ = economy(0)
    past = pd.DataFrame(np.ones((3, 3)), pd.date_range(end="2024-10-01", periods=3, freq="QS"), NAMES)
    in_words = past.set_axis(["October 1, 2024", "April 1, 2024", "July 1, 2024"])
    oil, prices = kb.plot.forecast(kb.solve(problem), key=jr.key(0), history=in_words, coordinates=[0, "$prices$"])
    history, _, optimum, believed = oil.lines
    assert_allclose(history.get_xdata(), date2num(past.index))
    assert_allclose(believed.get_xydata(), np.c_[date2num(DATES), path.oil], atol=1e-5)
    assert_allclose(np.interp(date2num(DATES), *optimum.get_data()), path.oil, atol=0.06)
    assert len(prices.lines) == 3 and prices.get_ylabel() == r"\$prices\$"
    plt.close("all")


@pytest.mark.slow
def test_a_row_at_the_start_is_left_out_with_a_note():
    solution = kb.solve(walk(kb.MeanPath(pd.Series([0, 1, 0, 1], np.arange(4) / 3), of="x")))
    assert solution.divergence == near(4.5, rel=1e-5) and "left out" in solution.notes[0]


def test_quarters_labelled_by_their_first_day_after_a_start_on_a_last_day_get_a_note():
    problem = walk(kb.MeanPath(pd.Series(0.0, DATES)), start="2024-12-31")
    assert "Check the `start`" in problem.beliefs[0].notes("it")[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "state",
    [
        lambda at, pick: kb.Probability(lambda x: x > 0.3, at=at, equals=pick([0.5, 0.2])),
        lambda at, pick: kb.TimeAverage(at=at, equals=pick([0.3, -0.1])),
        lambda at, pick: kb.Mean(lambda x: jnp.stack([x, x**2]), at=at, at_least=pick([[0.2, 0.6], [0.1, 1.2]])),
        lambda at, pick: kb.Variance(at=at, equals=pick([0.3, 0.8]), mean=pick([0.1, 0.2])),
        lambda at, pick: kb.Histogram(edges=[0], probabilities=pick([[0.3, 0.7], [0.6, 0.4]]), at=at),
        lambda at, pick: kb.Mean(at=at, equals=kb.Relative(deviations=pick([1.0, -0.5]))),
    ],
)
def test_several_dates_are_one_belief_for_each(state):
    paths = kb.sample(walk().average(), key=jr.key(0), num_steps=40, grid="even")
    apart = [state(at, lambda both, i=i: both[i]) for i, at in enumerate((0.5, 1))]
    together, each = (kb.reweight(paths, beliefs=beliefs) for beliefs in ([state([0.5, 1], list)], apart))
    assert_allclose(together.eta, each.eta, rtol=1e-3, atol=1e-4)
    assert together.divergence > 0.02


@pytest.mark.wide
@pytest.mark.parametrize("solver", [kb.Riccati(), kb.FiniteDifference()])
def test_compiling_does_not_grow_with_the_dates(solver):
    def operations(count):
        times = np.arange(1, count + 1) / count
        problem = walk(kb.Mean(at=times, equals=0.7 * times))
        assert kb.solve(problem, solver).divergence == near(0.245, abs=1e-4)
        return lowered(lambda problem: kb.solve(problem, solver, throw=False), problem)[0]

    few, many = (operations(count) for count in (5, 17))
    assert 500 < many < few + 100


real = pytest.mark.skipif(not (FED / "fed_history.csv").exists(), reason="the Federal Reserve's data is not here")


@real
@pytest.mark.slow
def test_the_feds_scenario_is_gaussian_conditioning():
    problem, scenario = stress_test(periods=1)
    times, (expert,) = np.arange(1, len(scenario) + 1) / 4, problem.experts
    mean, covariance = joint_law(expert.matrix, expert.offset, problem.diffusion, problem.x0, times)
    means, divergence = conditioned(mean, covariance, scenario.reindex(columns=problem.names))
    solution = kb.solve(problem)
    found = np.ravel([solution.moments(date)[0] for date in scenario.index])
    assert np.max(np.abs(found - means) / np.sqrt(np.diag(covariance))) < 1e-3
    assert solution.divergence == near(divergence, rel=1e-3)


@pytest.mark.wide_cases("True")
@real
@pytest.mark.slow
@pytest.mark.parametrize("everything", [False, True])
def test_the_feds_scenario_is_followed(everything):
    problem, scenario = whole_stress_test() if everything else stress_test()
    # Two experts differ so much on sixteen series that even weights need twice the usual steps.
    steps = 1000 if everything else None
    paths = kb.sample(kb.solve(problem), key=jr.key(0), save_at=scenario.index, num_steps=steps)
    drawn = paths.to_pandas().groupby("date")[list(scenario)]
    assert np.abs((drawn.mean() - scenario) / drawn.std()).to_numpy().max() < 0.05 and paths.ess > 0.5
