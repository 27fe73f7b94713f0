import dataclasses
import datetime
import re

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import klbary_jax as kb
from klbary_jax._calendar import DAY_LENGTH, OpenHours, TimeAxis, as_times
from tests.cases import near, run_python

from .cases import walk

YEAR = {"start": "2024-12-31", "horizon": "2025-12-31"}


@pytest.mark.parametrize(
    "date",
    [
        "2025-06-30",
        datetime.date(2025, 6, 30),
        datetime.datetime(2025, 6, 30),
        np.datetime64("2025-06-30"),
        pd.Timestamp("2025-06-30", tz="Asia/Tokyo"),
        pd.Period("2025Q2"),
        "2025 Q2",
        "2025-06",
    ],
)
def test_a_date_counts_days_over_365(date):
    problem = walk(kb.Mean(at=date, equals=1), **YEAR)
    assert (problem.beliefs[0].at, problem.horizon, problem.start) == (181 / 365, 1, np.datetime64("2024-12-31"))


def test_a_period_lies_where_the_start_does_in_its_own():
    assert walk(kb.Mean(at="2025 Q1", equals=1), start="2024 Q4").beliefs[0].at == 92 / 365


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("week", [0, 0b1111100, 0b1111001])
def test_dates_survive_the_trip_through_float32_times(seed, week):
    rng = np.random.default_rng(seed)
    mask = f"{week or 127:07b}"
    first = np.busday_offset("1990-01-01", rng.integers(10_000), "forward", mask)
    dates = np.busday_offset(first, rng.integers(-3000, 10_000, 50), weekmask=mask)
    axis = TimeAxis.starting(first)
    if week:
        axis = dataclasses.replace(axis, day_count=OpenHours.each_day(mask, 0, DAY_LENGTH, 252)).moved_to(first)
    assert_array_equal(axis.dates(as_times(dates, axis, "dates").astype(np.float32)), dates)


@pytest.mark.slow
def test_reports_scenarios_and_tables_show_dates():
    solution = kb.solve(walk(kb.Mean(at="2025-06-30", equals=1), **YEAR))
    assert solution.divergence == near(365 / 181 / 2, rel=1e-5)
    assert solution.drift("2025-03-01", 0.0) == near(365 / 181, rel=1e-4)
    assert solution.moments("2025-06-30")[0] == near(1, abs=1e-4)
    paths = kb.sample(solution, key=jr.key(0), save_at=pd.to_datetime(["2025-06-30", "2025-12-31"]))
    assert paths.to_pandas().xs("2025-06-30", level="date").x.mean() == near(1, abs=0.03)
    assert_array_equal(paths.at("2025-12-31").dates, [np.datetime64("2025-12-31")])
    assert kb.reweight(paths, beliefs=[kb.Mean(at="2025-06-30", equals=1.1)]).achieved[0] == near(1.1, abs=1e-4)
    assert "beliefs[0] (x), 2025-06-30" in str(kb.diagnose(solution, key=jr.key(0)))


@pytest.mark.slow
def test_dates_work_under_jit_and_grad():
    def cost(target):
        return kb.solve(walk(kb.Mean(at=["2025-06-30", "2025-12-31"], equals=jnp.stack([target, target])), **YEAR))

    assert jax.jit(jax.grad(lambda target: cost(target).divergence))(2.0) == near(2 * 365 / 181, rel=1e-4)


@pytest.mark.parametrize(
    ("belief", "options", "words"),
    [
        (kb.Mean(at="2024-06-30", equals=1, name="early"), YEAR, "(early): it has `at` = 2024-06-30, before the start"),
        (kb.Mean(at=["2025-06-30", "2026-01-01"], equals=1), YEAR, "2026-01-01, after the horizon 2025-12-31"),
        (kb.Mean(at="2025-06-30", equals=1), {}, "the date 2025-06-30, but no start is known"),
        (kb.MeanPath({"x": {0.5: 1}, "oil": {0.5: 2}}), {}, "its column 'oil' names no coordinate"),
        (kb.Mean(of=kb.At(date=0.75), at=0.5, equals=1), {}, "an At on t = 0.75, later than its own date, t = 0.5"),
        (kb.Mean(of=kb.At(date="2024-01-01"), equals=1), YEAR, "`date` = 2024-01-01, before the start"),
        (kb.TimeAverage(of=kb.At(date=0.5), equals=1), {}, "cannot read an At on t = 0.5"),
        (kb.Mean(at=[0.2, 0.5], equals=[1, 2, 3]), {}, "it has 2 dates, so its targets must have one entry for each"),
        (kb.Mean(given=lambda x: x, equals=1), {}, "`given` must return one boolean"),
    ],
)
def test_mistakes_name_the_belief_and_the_value(belief, options, words):
    with pytest.raises(ValueError, match=r"`beliefs\[1\]`.*" + re.escape(words)):
        walk(kb.Mean(equals=0), belief, **options)


def test_a_date_that_could_be_read_in_two_ways_is_refused():
    with pytest.raises(ValueError, match="written as in '2025-06-30'"):
        kb.Mean(at="01/02/2025", equals=1)


@pytest.mark.slow
def test_pandas_is_not_needed():
    code = (
        "import sys; sys.modules['pandas'] = None; import klbary_jax as kb\n"
        "path = kb.MeanPath({'2025-06-30': 0.04, '2025 Q4': 0.05})\n"
        f"print(kb.models.vasicek(speed=1, level=0, volatility=1, x0=0, beliefs=[path], **{YEAR}).beliefs[0].at)"
    )
    assert run_python(code).strip() == str((181 / 365, None))
