import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from klbary_jax.smiles import read_smiles
from tests.cases import ROOT, near

DATES = pd.bdate_range("2024-01-10", periods=6)
POINTS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
VOLS = (0.2 + 0.05 * POINTS + 0.1 * POINTS**2 + 0.01 * np.arange(6)[:, None]).round(6)

LONG = pd.DataFrame(
    [
        (7, date, 60, delta, VOLS[i, j])
        for i, date in enumerate(DATES)
        for delta, j in [(10, 0), (25, 1), (50, 2), (-50, 2), (-25, 3), (-10, 4)]
    ],
    columns=["secid", "date", "days", "delta", "impl_volatility"],
)
WIDE = pd.DataFrame(VOLS, columns=POINTS).assign(date=DATES, days=60.83)
FX = pd.DataFrame(
    {"date": DATES, "EURUSD2M Curncy": 40.0, "EURUSDV2M Curncy": 100 * VOLS[:, 2], "EURUSDV1M Curncy": 9.0}
)
for delta, j in [(10, 0), (25, 1)]:
    FX[f"EURUSD{delta}R2M Curncy"] = (100 * (VOLS[:, j] - VOLS[:, -1 - j])).round(6)
    FX[f"EURUSD{delta}B2M Curncy"] = (100 * ((VOLS[:, j] + VOLS[:, -1 - j]) / 2 - VOLS[:, 2])).round(6)


def check(smiles):
    assert_array_equal(smiles.dates, DATES.to_numpy().astype("datetime64[D]"))
    assert_allclose(smiles.points, POINTS)
    assert_allclose(smiles.vols, VOLS, atol=1e-9)


WRITERS = {
    "plain": lambda table, path: table.to_csv(path, index=False),
    "european": lambda table, path: table[::-1].to_csv(
        path, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16", index=False
    ),
    "american": lambda table, path: table.rename(columns=lambda name: str(name).upper()).to_csv(
        path, sep="\t", date_format="%m/%d/%y"
    ),
    "titled": lambda table, path: path.write_bytes(
        ("Cotées, à date\n\n" + table.to_csv(index=False, date_format="%d%b%Y").replace("\n", "\r\n\r\n")).encode(
            "cp1252"
        )
    ),
    "workbook": lambda table, path: table.to_excel(path, index=False, startrow=2, startcol=1),
}


@pytest.mark.parametrize("writer", WRITERS)
@pytest.mark.parametrize("table", [LONG, WIDE, FX], ids=["long", "wide", "fx"])
def test_every_spelling_gives_the_same_smiles(table, writer, tmp_path):
    path = tmp_path / ("quotes.xlsx" if writer == "workbook" else "quotes.csv")
    WRITERS[writer](table, path)
    check(read_smiles(path, days=60))


@pytest.mark.parametrize(
    "table",
    [
        LONG.assign(impl_volatility=100 * LONG.impl_volatility),
        LONG.assign(impl_volatility=[f"{100 * vol:.4f} %" for vol in LONG.impl_volatility]),
        LONG.assign(delta=LONG.delta.abs() / 100, cp_flag=np.where(LONG.delta < 0, "P", "c")),
        LONG.assign(date=LONG.date.dt.strftime("%Y%m%d").astype(int)),
        pd.concat([LONG, LONG.head(3), LONG.head(1).assign(impl_volatility=-99.99)]),
        pd.DataFrame(VOLS, DATES, [f"{point:.2E}" for point in POINTS]),
        pd.DataFrame(VOLS, DATES, ["10C", "25C", "ATM", "25P", "10P"]),
        FX.iloc[:, [0, 2, 4, 5, 6, 7]].set_axis(["Date", "ATM", "RR10", "BF10", "25D RR", "25d fly"], axis=1),
    ],
)
def test_frames(table):
    check(read_smiles(table))


@pytest.mark.parametrize(
    ("table", "argument", "value"),
    [
        (pd.concat([LONG, LONG.assign(secid=8, impl_volatility=0.5)]), "asset", 7),
        (pd.concat([LONG, LONG.assign(days=30, impl_volatility=0.5)]), "days", "2M"),
        (pd.concat([LONG, LONG.assign(impl_volatility=0.5)]), "duplicates", "first"),
        (LONG.rename(columns={"impl_volatility": "mid"}), "columns", {"vol": "Mid"}),
        (FX, "days", 60),
    ],
)
def test_ambiguity_names_the_argument_that_settles_it(table, argument, value):
    with pytest.raises(ValueError, match=f"`{argument}=`"):
        read_smiles(table)
    check(read_smiles(table, **{argument: value}))


def test_day_or_month_first():
    table = WIDE.head(2).assign(date=["01/02/2024", "01/03/2024"])
    with pytest.raises(ValueError, match="`dayfirst=`"):
        read_smiles(table)
    assert str(read_smiles(table, dayfirst=True).dates[0]) == "2024-02-01"


def test_bad_cells_and_huge_files(tmp_path):
    path = tmp_path / "quotes.csv"
    path.write_text(LONG.to_csv(index=False).replace("0.216", "oops", 1))
    with pytest.raises(ValueError, match="Row 8 has 'oops'"):
        read_smiles(path)
    with pytest.raises(ValueError, match="all in decimals"):
        read_smiles(LONG.assign(impl_volatility=LONG.impl_volatility * np.where(LONG.index < 6, 100, 1)))
    with path.open("r+b") as file:
        file.truncate(2 * 10**9)
    with pytest.raises(ValueError, match="limit is 1,000 MB"):
        read_smiles(path)


def test_notes_say_what_was_assumed():
    notes = " ".join(read_smiles(FX, days=60).notes)
    assert "60.83 days" in notes and "percent" in notes and "ATM + BF" in notes


def test_real_fx_quotes():
    path = ROOT.parent / "shared" / "data" / "eurusd_quotes.csv"
    if not path.exists():
        pytest.skip("the EURUSD quotes are not ours to distribute")
    smiles, last = read_smiles(path, days=60), pd.read_csv(path).iloc[-1]
    assert smiles.vols.shape == (5132, 5)
    assert 100 * smiles.vols[-1, 3] == near(
        last["EURUSDV2M Curncy"] + last["EURUSD25B2M Curncy"] - last["EURUSD25R2M Curncy"] / 2
    )
