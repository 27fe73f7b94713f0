"""A history and its future are read by one calendar. These tests read times off problems, and solve almost none."""

import datetime
import re

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import klbary_jax as kb
from klbary_jax.estimate import fit_affine
from tests.cases import compilations, near

from .cases import EIGHT, FED, FOLLOWED, walk

YEAR = pd.Timedelta(days=365)


def history(index, seed=0):
    rng = np.random.default_rng(seed)
    values = np.zeros(len(index))
    for i in range(1, len(values)):
        values[i] = 0.7 * values[i - 1] + rng.standard_normal()
    return pd.Series(values, index, name="y")


def following(index, future, **options):
    """A problem with a path on the dates `future`, after a history on `index`."""
    path = kb.MeanPath(pd.Series(np.arange(len(future), dtype=float), future, name="y"))
    return fit_affine(history(index), periods=1, **options).problem(horizon=future[-1], beliefs=[path])


def times_of(problem):
    return np.array([float(problem.horizon) if time is None else time for time in problem.beliefs[0].at])


def saved(problem, times):
    return kb.sample(problem.average(), key=jr.key(0), num_paths=2, num_steps=4, save_at=times)


def dates_shown(paths):
    return paths.to_pandas().xs(0, level="path").index


def bars(days, start, count, step, zone=None):
    moments = days.repeat(count) + pd.Timedelta(start) + np.tile(np.arange(count), len(days)) * pd.Timedelta(step)
    return moments.tz_localize(zone)


def dates(end, freq, zone=None):
    return pd.date_range(end=end, periods=120, freq=freq, tz=zone)


def closes(end, hour, zone):
    return (pd.bdate_range(end=end, periods=120) + pd.Timedelta(hours=hour)).tz_localize(zone)


WEEKDAYS = pd.bdate_range(end="2025-03-10", periods=40)  # the last comes after New York's clocks change
LUNCH = bars(WEEKDAYS, "9h", 5, "30min").append(bars(WEEKDAYS, "12h30min", 5, "30min")).sort_values()
FUTURES = bars(WEEKDAYS - pd.Timedelta(days=1), "18h", 46, "30min", "America/Chicago")
# Each index, and the years from one of its rows to the next.
INDICES = {
    "closes in New York": (closes("2025-03-11", 16, "America/New_York"), 1 / 252),
    "those closes in UTC": (closes("2025-03-11", 16, "America/New_York").tz_convert("UTC"), 1 / 252),
    "closes in Sydney": (closes("2025-04-08", 16, "Australia/Sydney"), 1 / 252),
    "midnights in Berlin, in UTC": (closes("2025-04-01", 0, "Europe/Berlin").tz_convert("UTC"), 1 / 252),
    "Sunday to Thursday": (dates("2025-03-11", pd.offsets.CustomBusinessDay(weekmask="1111001")), 1 / 252),
    "every day in London": (dates("2025-03-31", "D", "Europe/London"), 1 / 365),
    "hours across midnight": (dates("2025-01-15 02:00", "h", "Europe/Berlin"), 1 / 8760),
    "hours as the clocks go back": (dates("2024-10-27 03:00", "h", "Europe/Berlin"), 1 / 8760),
    "minutes in Kolkata": (dates("2025-01-15 00:01", "min", "Asia/Kolkata"), 1 / 525_600),
    "bars over a weekend": (bars(WEEKDAYS, "9h30min", 13, "30min", "America/New_York")[:-11], 1 / 252 / 13),
    "bars of one week": (bars(WEEKDAYS[-6:], "9h30min", 13, "30min")[:-11], 1 / 252 / 13),
    "bars across lunch": (LUNCH[:-3], 1 / 252 / 10),
    "hours over a weekend": (bars(WEEKDAYS, "0h", 24, "1h")[:-22], 7 / 365 / 120),
    "sessions across midnight": (FUTURES[:-32], 1 / 252 / 46),
    "weeks": (dates("2025-01-24", "W-FRI"), 7 / 365),
    "weekly periods": (pd.period_range(end="2025-01-20", periods=120, freq="W"), 7 / 365),
    "weekly periods to Wednesday": (pd.period_range(end="2025-02-14", periods=120, freq="W-WED"), 7 / 365),
    "daily periods": (pd.period_range(end="2025-01-01", periods=120, freq="D"), 1 / 365),
    "hourly periods": (pd.period_range(end="2025-01-01 01:00", periods=120, freq="h"), 1 / 8760),
    "the 15th": (dates("2025-03-01", "MS") + pd.Timedelta(days=14), 1 / 12),
    "the 28th": (dates("2025-03-01", "MS") + pd.Timedelta(days=27), 1 / 12),
    "last working days": (dates("2025-06-30", "BME"), 1 / 12),
    "first working days": (dates("2025-03-03", "BMS"), 1 / 12),
    "months' ends in Tokyo": (dates("2025-03-31", "ME", "Asia/Tokyo"), 1 / 12),
    "quarters' last months": (dates("2025-09-01", "3MS"), 1 / 4),
    "quarters' last instants": (pd.period_range(end="2025Q3", periods=120, freq="Q").to_timestamp(how="end"), 1 / 4),
    "fiscal quarters": (pd.period_range(end="2026Q2", periods=120, freq="Q-MAR"), 1 / 4),
    "a retailer's quarters": (dates("2025-10-31", "QE-JAN"), 1 / 4),
    "half years": (dates("2026-06-30", "6ME"), 1 / 2),
    "fiscal years": (pd.period_range(end="2027", periods=120, freq="Y-JUN"), 1),
    "years": (pd.Index(np.arange(1908, 2028)), 1),
    "years from 1700": (pd.Index(np.arange(1700.0, 2028)), 1),
    "every fifth year": (pd.Index(np.arange(1800, 2040, 5)), 5),
    "decimal quarters": (pd.Index(np.arange(1990, 2025.6, 0.25)), 1 / 4),
    "decimal days": (pd.Index(2024 + np.arange(300) / 252), 1 / 252),
    "YYYYMM": (dates("2025-02-01", "MS").strftime("%Y%m").astype(int), 1 / 12),
    "YYYY.MM": (dates("2025-11-01", "MS").strftime("%Y.%m").astype(float), 1 / 12),
    "YYYYMMDD": (dates("2025-03-11", "B").strftime("%Y%m%d").astype(int), 1 / 252),
    "quarters in words": (pd.Index([f"T{q} {y}" for y in range(1995, 2026) for q in range(1, 5)]), 1 / 4),
    "months in words": (dates("2025-02-01", "MS").strftime("%b %Y"), 1 / 12),
    "days in words": (dates("2025-03-11", "B").strftime("%d %B %Y"), 1 / 252),
    "durations": (pd.timedelta_range("0h", periods=120, freq="6h"), 1 / 1460),
}
# Text comes back as dates, and dates to the second.
SHOWN = {
    "quarters' last instants": INDICES["quarters' last instants"][0][-3:].floor("s"),
    "quarters in words": pd.to_datetime(["2025-04-01", "2025-07-01", "2025-10-01"]),
    "months in words": pd.to_datetime(["2024-12-01", "2025-01-01", "2025-02-01"]),
    "days in words": pd.to_datetime(["2025-03-07", "2025-03-10", "2025-03-11"]),
}


@pytest.mark.parametrize("name", INDICES)
def test_the_next_rows_lie_one_step_apart_and_come_back_as_given(name, tmp_path):
    index, step = INDICES[name]
    problem = following(index[:-3], index[-3:])
    assert_allclose(times_of(problem), step * np.arange(1, 4), rtol=1e-6)
    paths = saved(problem, index[-3:])
    assert_allclose(paths.ts, times_of(problem), rtol=1e-6)
    assert list(dates_shown(paths)) == list(SHOWN.get(name, index[-3:]))
    assert paths.at(index[-2]).ts == paths.ts[1]

    experts = fit_affine(history(index[:-3]), periods=1)
    by_numbers = fit_affine(step * np.arange(len(index) - 3), history(index[:-3]).to_numpy(), 1)
    if not name.startswith(("bars", "sessions", "hours over")):  # whose moves over a pause are left out
        assert experts.diffusion == near(by_numbers.diffusion, rel=1e-5)
    kb.estimate.save(tmp_path / "experts", experts)
    assert kb.estimate.load(tmp_path / "experts").problem(horizon=index[-1]).horizon == problem.horizon


QUARTERS = {
    "first day": dates("2024-10-01", "QS"),
    "middle": dates("2024-11-01", "3MS") + pd.Timedelta(days=14),
    "last month": dates("2024-12-01", "3MS"),
    "last day": dates("2024-12-31", "QE"),
    "last working day": dates("2024-12-31", "BQE"),
    "periods": pd.period_range(end="2024Q4", periods=120, freq="Q"),
}
NEXT_QUARTERS = {
    "names": ["2025 Q1", "2025Q2", "2025-q3"],
    "other names": ["Q1 2025", "2T2025", "2025:Q3"],
    "periods": pd.period_range("2025Q1", periods=3, freq="Q"),
    "first days": pd.date_range("2025-01-01", periods=3, freq="QS"),
    "last months": ["2025-03", "2025-06", "2025-09"],
    "last days": pd.date_range("2025-03-31", periods=3, freq="QE"),
}


@pytest.mark.parametrize("past", QUARTERS)
def test_quarters_are_the_historys_next_rows_however_either_is_dated(past):
    for name, future in NEXT_QUARTERS.items():
        if past != "middle" or not name.startswith("last"):
            problem = following(QUARTERS[past], future)
            assert_allclose(times_of(problem), [0.25, 0.5, 0.75], rtol=1e-6, err_msg=name)
            assert_allclose(saved(problem, future).ts, [0.25, 0.5, 0.75], rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("index", "horizon", "time", "shown"),
    [
        (QUARTERS["last month"], "2025 Q1", 1 / 4, "2025-03-01"),
        (QUARTERS["first day"], "2025", 1, "2025-10-01"),
        (QUARTERS["first day"], 2026, 2, "2026-10-01"),
        (QUARTERS["last day"], "2025-01", 1 / 12, "2025-01-31"),
        (QUARTERS["last day"], "2025-02-14", 1.5 / 12, "2025-02-14"),
        (dates("2024-11-01", "MS") + pd.Timedelta(days=14), "2024-12", 1 / 12, "2024-12-15"),
        (dates("2024-12-01", "MS"), "2025 Q1", 1 / 4, "2025-03-01"),
        (dates("2024-12-31", "ME"), "2026-01-01", (12 + 1 / 31) / 12, "2026-01-01"),
        (dates("2025-02-28", "BME"), "2025-05", 1 / 4, "2025-05-30"),
        (pd.period_range(end="2025Q4", periods=120, freq="Q-MAR"), "2026 Q1", 1 / 4, "2025-04-01"),
        (pd.period_range(end="2024", periods=120, freq="Y-SEP"), 2026, 2, "2025-10-01"),
        (dates("2024-06-30", "YE-JUN"), "2025", 1, "2025-06-30"),
        (pd.Index(np.arange(1950, 2025)), 2027, 3, "2027-01-01"),
        (pd.Index(np.arange(1950, 2025)), 3, 3, "2027-01-01"),
        (dates("2024-12-27", "W-FRI"), "2025-01", 35 / 365, "2025-01-31"),
        (dates("2023-06-15", "B"), "2023 Q3", 76 / 252, "2023-09-29"),
        (dates("2025-01-03", "B"), pd.Timedelta(days=7), 5 / 252, "2025-01-10"),
        (closes("2025-03-07", 16, "America/New_York"), "2025-03-11", 2 / 252, "2025-03-11"),
        (closes("2025-03-07", 16, "America/New_York"), "2025-03-11T20:00Z", 2 / 252, "2025-03-11 16:00"),
        (bars(WEEKDAYS, "9h30min", 13, "30min"), "2025-03-12", 2 / 252, "2025-03-12"),
        (dates("2025-01-15 02:00", "h", "Europe/Berlin"), "2025-01-15 08:00", 6 / 8760, "2025-01-15 08:00"),
    ],
)
def test_one_date_is_read_by_the_historys_calendar(index, horizon, time, shown):
    problem = fit_affine(history(index), periods=1).problem(horizon=horizon)
    assert problem.horizon == near(time, rel=1e-6)
    assert saved(problem, [problem.horizon]).dates[0] == pd.Timestamp(shown)


def test_days_over_365_can_be_asked_for():
    problem = following(QUARTERS["last month"], NEXT_QUARTERS["names"], calendar="calendar")
    assert_allclose(365 * times_of(problem), [90, 182, 274], rtol=1e-6)


def test_dates_that_come_more_often_than_the_rows_are_the_days_that_they_say():
    problem = fit_affine(history(QUARTERS["last day"]), periods=1).problem(horizon="2025 Q4")
    months = pd.date_range("2025-01-01", periods=12, freq="MS")
    assert_allclose(12 * saved(problem, months).ts, np.arange(12) + 1 / months.days_in_month, rtol=1e-5)


def test_separate_beliefs_on_a_tables_dates_are_read_as_the_table_is():
    future = NEXT_QUARTERS["first days"]
    beliefs = [kb.Mean(at=date, equals=1) for date in future]
    problem = fit_affine(history(QUARTERS["last day"]), periods=1).problem(horizon="2025 Q4", beliefs=beliefs)
    assert [belief.at for belief in problem.beliefs] == [0.25, 0.5, 0.75]


def test_a_date_that_would_have_two_meanings_is_refused():
    future = NEXT_QUARTERS["first days"]
    problem = fit_affine(history(QUARTERS["last day"]), periods=1).problem(horizon=future[-1])
    with pytest.raises(ValueError, match="2025-07-01 stands for the history's row of 2025-09-30"):
        saved(problem, future)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "end"),
    [
        (pd.Timestamp("2025-01-15", tz="America/Chicago"), pd.Timestamp("2025-01-15 08:00", tz="America/Chicago")),
        (pd.Timestamp("2025-01-14 22:00", tz="Asia/Tokyo"), pd.Timestamp("2025-01-15", tz="Asia/Tokyo")),
        (pd.Timestamp("2025-03-09", tz="America/New_York"), pd.Timestamp("2025-03-10", tz="America/New_York")),
        (pd.Timestamp("2025-01-15 16:00", tz="Europe/London"), pd.Timestamp("2025-01-16", tz="America/New_York")),
        (pd.Timestamp("2025-01-15", tz="dateutil/Europe/Paris"), pd.Timestamp("2025-07-15", tz="Europe/Paris")),
        (pd.Timestamp("2025-01-15 00:00+05:30"), pd.Timestamp("2025-01-15 00:00Z")),
    ],
    ids=str,
)
def test_moments_with_zones_count_the_true_elapsed_time(start, end):
    problem = walk(start=start.to_pydatetime(), horizon=end)
    assert problem.horizon == near((end - start) / YEAR, rel=1e-6)
    assert list(dates_shown(saved(problem, [end]))) == [end]
    assert list(dates_shown(saved(problem, [0, problem.horizon / 2]))) == [start, start + (end - start) / 2]


@pytest.mark.slow
def test_a_weekend_comes_back_as_it_was_given():
    ends = pd.to_datetime(["2023-09-30", "2023-12-31", "2024-03-31"])
    problem = following(dates("2023-06-30", "B"), ends)
    assert_allclose(252 * times_of(problem), [65, 130, 195], rtol=1e-6)
    assert_array_equal(saved(problem, ends).dates, ends)
    assert problem.beliefs[0].row_names() == [f"y, {end:%Y-%m-%d}" for end in ends]
    fridays = pd.to_datetime(["2023-09-29", "2023-12-29"])
    assert_array_equal(saved(problem, fridays).dates, fridays)


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_durations_have_one_volatility_in_any_unit(unit):
    index = pd.timedelta_range("0D", periods=200, freq="D").as_unit(unit)
    values = history(index).to_numpy()
    expected = fit_affine(np.arange(200) / 365, values, 1).diffusion
    for times in (index, index.to_numpy(), list(index.to_pytimedelta())):
        assert fit_affine(times, values, 1).diffusion == near(expected, rel=1e-5)
    with pytest.raises(ValueError, match="after the start, 199 days"):
        fit_affine(index, values, 1).problem(horizon=datetime.timedelta(days=30))


@pytest.mark.parametrize("convert", [pl.from_pandas, lambda frame: pa.Table.from_pandas(frame, preserve_index=False)])
def test_zoned_dates_in_polars_and_arrow_keep_their_day(convert):
    index = dates("2025-03-14", "B", "Asia/Tokyo")
    table = history(index).rename_axis("when").reset_index()
    experts = fit_affine(convert(table[:-3]), periods=1)
    problem = experts.problem(horizon="2025-03-14", beliefs=[kb.MeanPath(convert(table[-3:]))])
    assert problem.start == np.datetime64("2025-03-11")
    assert_allclose(252 * times_of(problem), [1, 2, 3], rtol=1e-6)


def test_periods_may_be_named_in_the_historys_own_terms():
    for index, border, moves in (
        (pd.Index(np.arange(1950, 2025)), 1984, 34),
        (QUARTERS["last month"], "2005 Q1", 40),
        (pd.period_range(end="2025Q4", periods=120, freq="Q-MAR"), "2006", 40),
        (dates("2025-01-15", "h", "Asia/Tokyo"), "2025-01-12", 47),
    ):
        assert f"Period 0 has {moves} moves" in "".join(fit_affine(history(index), periods=[border]).notes)


@pytest.mark.slow
@pytest.mark.usefixtures("programs_kept")
def test_estimated_problems_show_dates_and_share_their_programs():
    series = history(dates("2024-12-27", "B"))

    def forecast(rows, **options):
        return fit_affine(series.iloc[:rows], periods=1).problem(horizon=0.5, beliefs=[kb.Mean(equals=1)], **options)

    def work(rows):
        solution = kb.solve(forecast(rows))
        solution.drift(0.1, 0.0)
        assert solution.labels
        return kb.sample(solution, key=jr.key(0), num_paths=100, save_at=[5 / 252])

    assert list(dates_shown(work(100))) == [series.index[104]]
    with compilations() as compiled:
        work(110)
    assert not compiled
    alike = [forecast(rows, start="2025-01-01") for rows in (100, 110)]
    assert jax.tree.map(lambda *each: jnp.stack(each), *alike).x0.shape == (2,)


@pytest.mark.parametrize(("number", "spelling"), [(20250231, "YYYYMMDD"), (202513, "YYYYMM")])
def test_a_number_that_is_nearly_a_date_is_refused(number, spelling):
    with pytest.raises(ValueError, match=re.escape(f"{number}, which looks like a date written in {spelling},")):
        walk(start="2024-12-31", horizon=number)


@pytest.mark.skipif(not (FED / "fed_history.csv").exists(), reason="the Federal Reserve's data is not here")
@pytest.mark.slow
def test_the_feds_scenario_has_one_answer_however_its_history_is_dated():
    past = kb.estimate.read_series(FED / "fed_history.csv", columns=EIGHT)
    scenario = kb.estimate.read_series(FED / "fed_severely_adverse.csv", columns=FOLLOWED)
    named = scenario.set_axis([f"{date.year} Q{date.quarter}" for date in scenario.index])
    answers = []
    for shift in (pd.DateOffset(months=0), pd.DateOffset(months=2), pd.offsets.QuarterEnd()):
        experts = fit_affine(past.set_axis(past.index + shift), periods=2)
        for path in (scenario, named):
            solution = kb.solve(experts.problem(horizon=path.index[-1], beliefs=[kb.MeanPath(path)]))
            answers.append([solution.divergence, *solution.moments(path.index[0])[0]])
    assert_array_equal(answers, [answers[0]] * 6)
