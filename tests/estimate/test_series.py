"""Time series as people keep them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import klbary_jax as kb
from klbary_jax.estimate import fit_affine, read_series
from tests.cases import ROOT, near

DAYS = pd.bdate_range("2015-01-02", periods=2500)
WALK = pd.Series(np.cumsum(np.random.default_rng(0).standard_normal(2500)) * 0.2 / 252**0.5, DAYS, name="rate")
sigma = lambda *series, **options: float(np.ravel(fit_affine(*series, **options).diffusion)[0])
TRUE = sigma(np.arange(2500) / 252, WALK.to_numpy())


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        *(DAYS.tz_localize(zone) for zone in ("Europe/Berlin", "Asia/Tokyo", "America/New_York")),
        DAYS.tz_localize("Europe/Berlin").tz_convert("UTC"),
        (DAYS + pd.Timedelta("22h")).tz_localize("America/Los_Angeles").to_pydatetime(),
        DAYS.tz_localize("Asia/Tokyo").astype(str),
        DAYS.strftime("%Y%m%d").astype(int),
        DAYS.strftime("%Y%m%d").astype(float),
        *(DAYS.strftime(spelling) for spelling in ("%Y%m%d", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y")),
        DAYS.date,
        DAYS.to_period("D"),
    ],
    ids=lambda times: str(times[0]),
)
def test_every_spelling_of_the_dates(times):
    assert sigma(times, WALK.to_numpy()) == near(TRUE, rel=1e-6) and TRUE == near(0.2, rel=0.03)
    assert sigma(WALK.set_axis(times)) == near(TRUE, rel=1e-6)


def test_numbers_stay_numbers_and_doubtful_ones_are_named():
    assert sigma(20150102 + np.arange(2500), WALK) == near(TRUE / 252**0.5, rel=1e-6)
    with pytest.raises(ValueError, match="20150231 is not one"):
        fit_affine(np.append(20150231, DAYS[1:].strftime("%Y%m%d").astype(int)), WALK)
    with pytest.raises(ValueError, match="counts rows"):
        fit_affine(WALK.reset_index(drop=True))
    with pytest.raises(ValueError, match="2015-01-02 twice"):
        fit_affine(pd.concat([WALK, WALK[:1] + 1]))


def test_missing_cells():
    expected = sigma(WALK.drop(DAYS[7]))
    nullable, dotted = WALK.astype("Float64").to_frame().assign(other=WALK.to_numpy()[::-1]), WALK.astype(str)
    nullable.iloc[7, 0], dotted.iloc[7] = pd.NA, "."
    assert sigma(dotted) == expected == sigma(DAYS, np.ma.masked_array(WALK, np.arange(2500) == 7))
    assert sigma(nullable) == near(expected, rel=0.005)
    assert "Used 2,499 of 2,500 rows; the others are incomplete: 'rate' lacks 1." in fit_affine(nullable).notes
    dotted.iloc[7] = "oops"
    with pytest.raises(ValueError, match="2015-01-13.*'oops' in column 'rate'"):
        fit_affine(dotted)


def test_newest_first_is_sorted_with_a_note(tmp_path):
    experts = fit_affine(WALK[::-1], periods=[20200101])
    assert experts.last == np.float32(WALK.iloc[-1]) and "Sorted the rows, oldest first." in experts.notes
    assert experts.diffusion == fit_affine(WALK, periods=["2020-01-01"]).diffusion
    kb.estimate.save(tmp_path / "experts", experts)
    assert kb.estimate.load(tmp_path / "experts").notes == experts.notes


@pytest.mark.parametrize(
    ("one", "other", "tolerance"), [("W-FRI", "W-SUN", 1e-6), ("BME", "ME", 4e-3), ("BQS", "QS", 2e-3)]
)
def test_weeks_and_months_pass_on_the_calendar(one, other, tolerance):
    first, second = (
        sigma(pd.date_range("1950", periods=300, freq=freq), WALK.to_numpy()[:300]) for freq in (one, other)
    )
    assert first == near(second, rel=tolerance)


def test_hours_keep_their_length_when_the_clocks_change():
    hours = pd.date_range("2024-10-01", periods=2500, freq="h", tz="Europe/Berlin")
    assert sigma(hours, WALK.to_numpy()) == near(TRUE * (24 * 365 / 252) ** 0.5, rel=1e-6)


PRICES = pd.DataFrame({"Close": (1000 * np.exp(WALK[:60])).round(2), "2 Yr": WALK[:60].round(3)}).rename_axis("Date")
WRITERS = {
    "plain.csv": lambda path: PRICES.to_csv(path),
    "european.csv": lambda path: PRICES[::-1].to_csv(
        path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16"
    ),
    "unnamed.csv.gz": lambda path: PRICES.rename_axis(None).to_csv(path, sep="\t"),
    "thousands.csv": lambda path: PRICES.assign(Close=PRICES.Close.map("${:,.2f}".format), Ticker="ABC").to_csv(path),
    "titled.csv": lambda path: path.write_text("Prices, daily\n\n" + PRICES.rename_axis("Day").to_csv() + "\n\nEnd\n"),
    "table.parquet": lambda path: PRICES.to_parquet(path),
    "book.xlsx": lambda path: PRICES.to_excel(path, startrow=2),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_file_gives_the_same_series(name, tmp_path):
    WRITERS[name](tmp_path / name)
    frame = read_series(tmp_path / name)
    assert list(frame.columns) == ["Close", "2 Yr"] and list(frame.index) == list(PRICES.index)
    assert_allclose(frame, PRICES)
    assert_allclose(read_series(tmp_path / name, columns=["2 yr", "CLOSE"]), PRICES[["2 Yr", "Close"]])


def test_doubts_in_a_file_name_their_argument(tmp_path):
    path = tmp_path / "series.csv"
    path.write_text("date;level\n1/2/62;1,234\n1/15/62;1,240\n")
    with pytest.raises(ValueError, match="`decimal=`"):
        read_series(path)
    frame = read_series(path, decimal=".")
    assert list(frame.level) == [1234, 1240] and str(frame.index[0].date()) == "1962-01-02"
    with pytest.raises(ValueError, match="'price', which is not among"):
        read_series(path, ["price"])


@pytest.mark.slow
def test_treasury_file_as_it_comes():
    path = ROOT.parent / "shared" / "data" / "treasury_yields.csv"
    if not path.exists():
        pytest.skip("the Treasury yields are not distributed with the package")
    experts = fit_affine(read_series(path, columns=["2 Yr", "10 Yr"]), trending=False)
    table = pd.read_csv(path)[::-1].dropna(subset=["2 Yr", "10 Yr"])
    days, xs = (
        pd.to_datetime(table.Date, format="%m/%d/%y").to_numpy("datetime64[D]"),
        table[["2 Yr", "10 Yr"]].to_numpy(),
    )
    roots = np.sqrt(np.maximum(np.busday_count(days[:-1], days[1:]), 1) / 252)[:, None]
    fit = np.linalg.lstsq(np.c_[np.ones(len(roots)), xs[:-1]] * roots, np.diff(xs, axis=0) / roots)[0]
    exact = np.vstack([np.zeros(3), np.c_[experts.pooled.offset, experts.pooled.matrix]])
    assert_allclose(
        252 * (linalg.expm(exact / 252) - np.eye(3))[1:], fit.T, atol=0.01
    )  # standard errors are 0.1 or more
    with pytest.warns(UserWarning, match="550 of 8,757 rows.*'4 Mo' lacks"):
        fit_affine(read_series(path))
