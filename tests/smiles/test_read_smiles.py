import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from klbary_jax.__main__ import main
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


@pytest.mark.slow
def test_real_fx_quotes():
    path = ROOT.parent / "shared" / "data" / "eurusd_quotes.csv"
    if not path.exists():
        pytest.skip("the EURUSD quotes are not ours to distribute")
    smiles, last = read_smiles(path, days=60), pd.read_csv(path).iloc[-1]
    assert smiles.vols.shape == (5132, 5)
    assert 100 * smiles.vols[-1, 3] == near(
        last["EURUSDV2M Curncy"] + last["EURUSD25B2M Curncy"] - last["EURUSD25R2M Curncy"] / 2
    )


def read_line(tmp_path, header, row, **options):
    (tmp_path / "line.csv").write_text(f"{header}\n{row}\n")
    return read_smiles(tmp_path / "line.csv", **options)


@pytest.mark.parametrize(
    "header",
    [
        "ATM,RR25D3M,BF25D3M",
        "EURUSD1MATM,EURUSD1MRR,EURUSD1MBF",
        "3M ATM Vol,3M 25D Risk Reversal,3M 25D Butterfly",
        "atm_1m_usdjpy,25_rr_1m_usdjpy,25_fly_1m_usdjpy",
        "GBP/USD 1Y ATM,GBP/USD 1Y 25RR,GBP/USD 1Y 25BF",
        "USDBRL.ATM.1M,USDBRL.RR.25.1M,USDBRL.BF.25.1M",
        "1MUSDCADATM,1MUSDCAD25RR,1MUSDCAD25BF",
        "ATM-30D,RR-25D-30D,BF-25D-30D",
        "atm30d,rr30d,bf30d",
        "vol,rr,bf25",
        "USDCHFV1W Curncy,USDCHF25R1W BGN Curncy,USDCHF25B1W BGN Curncy",
        "gold_iv_2m,gold_rr_0.25_2m,gold_bf_0.25_2m",
        "BTC ATM 1 Month,BTC 25\u0394 RR 1 Month,BTC 25\u0394 BF 1 Month",
        "EURUSD1MATM,RR1M,EURUSDBF",
        "USDINRATM1M,USDINRRR251M,USDINRBF251M",
    ],
)
def test_fx_names_in_any_order(header, tmp_path):
    smiles = read_line(tmp_path, f"Date,{header}", "2024-01-15,8,-1,0.3")
    assert_allclose([smiles.points, smiles.vols[0]], [[0.25, 0.5, 0.75], [0.078, 0.08, 0.088]])


@pytest.mark.parametrize(
    ("pattern", "days"),
    [
        ("iv_{}_2m", 60),
        ("30DAY_IMPVOL_{}.0%MNY_DF", 30),
        ("3MTH_IMPVOL_{}.0%MNY_DF", 91),
        ("SPX 1Y {}%", 365),
        ("iv_30d_{}", 30),
        ("iv.{}.6m", 182),
        ("vol-{}-2w", 14),
        ("aapl_m{}_91", 91),
        ("IV1M{}", 30),
        ("SX5E_1M_{}", 30),
        ("BRK {}% 3M", 91),
    ],
)
def test_moneyness_names_in_any_order(pattern, days, tmp_path):
    header = "date," + ",".join(pattern.format(point) for point in (90, 100, 110))
    smiles = read_line(tmp_path, header, "2024-01-15,25,20,18", days=days)
    assert_allclose([smiles.points, smiles.vols[0]], [[0.9, 1, 1.1], [0.25, 0.2, 0.18]])
    assert smiles.axis == "moneyness"
    with pytest.raises(ValueError, match="No maturity is near"):
        read_line(tmp_path, header, "2024-01-15,25,20,18", days=2 * days)


def test_several_assets_and_maturities_in_the_names(tmp_path):
    names = [
        f"{asset}_{point}_{tenor}"
        for asset in ("spx", "ndx")
        for tenor in ("1m", "3m")
        for point in ("25dc", "atm", "25dp")
    ]
    lines = "date,spot 1," + ",".join(names), "2024-01-15,4000," + ",".join(map(str, range(10, 22)))
    with pytest.raises(ValueError, match="NDX, SPX"):
        read_line(tmp_path, *lines)
    assert_allclose(read_line(tmp_path, *lines, asset="NDX", days="1M").vols, [[0.16, 0.17, 0.18]])
    with pytest.raises(ValueError, match="no at-the-money"):
        read_line(tmp_path, "date,atm,rr1m,bf1m,rr3m,bf3m", "2024-01-15,8,1,1,1,1", days=30)
    both = read_line(tmp_path, "date,atm bid,atm ask,rr10,bf", "2024-01-15,7,9,-1,0.3")
    assert_allclose([both.points, both.vols[0]], [[0.1, 0.5, 0.9], [0.078, 0.08, 0.088]])


def test_a_term_structure_is_no_smile(tmp_path):
    with pytest.raises(ValueError, match="look like maturities"):
        read_line(tmp_path, "date,iv_30d,iv_60d,iv_90d", "2024-01-15,20,21,22")


def test_names_that_are_not_understood_can_be_mapped(tmp_path):
    lines = "date,ATM,skew,wings", "2024-01-15,8,-1,0.3"
    with pytest.raises(ValueError, match=r"Understood .*'date'.* but not .*'skew', 'wings'.*`columns=`"):
        read_line(tmp_path, *lines)
    assert_allclose(read_line(tmp_path, *lines, columns={"RR25": "skew", "BF25": "Wings"}).vols, [[0.078, 0.08, 0.088]])


@pytest.mark.parametrize("suffix", ["parquet", "csv.gz", "csv.bz2", "csv.xz", "zip"])
def test_parquet_and_compressed_text(suffix, tmp_path):
    path = tmp_path / f"quotes.{suffix}"
    LONG.set_index("date").to_parquet(path) if suffix == "parquet" else LONG.to_csv(path, index=False)
    check(read_smiles(path))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_smiles(path)


def test_unpacked_size_is_limited(tmp_path, monkeypatch):
    pd.concat([LONG] * 300).to_csv(tmp_path / "quotes.csv.gz")
    monkeypatch.setattr("klbary_jax._tables.streams.MOST_BYTES", 100_000)
    with pytest.raises(ValueError, match="too large once unpacked"):
        read_smiles(tmp_path / "quotes.csv.gz")


@pytest.mark.parametrize("month", ["2019-03", "2019/3", "201903", "2019M03", "Mar 2019", "03/2019", "March-2019"])
def test_months_are_dates(month, tmp_path):
    assert str(read_line(tmp_path, "Month,90,100", f"{month},25,20").dates[0]) == "2019-03-01"


@pytest.mark.parametrize("content", [b"", b"\n \r\n", b"\xef\xbb\xbf"])
def test_empty_file_is_called_empty(content, tmp_path):
    (tmp_path / "quotes.csv").write_bytes(content)
    with pytest.raises(ValueError, match="quotes.csv is empty"):
        read_smiles(tmp_path / "quotes.csv")


@pytest.mark.parametrize(
    ("text", "flag"),
    [
        ("date,a,b\n2024-01-15,1,2", '--columns, such as "ATM=name"'),
        ("x,y,z\n1,2,3", '--columns, such as "date=as of"'),
        ("date,90,100\n01/02/2024,25,20", "--dayfirst or --no-dayfirst"),
        ("date,80,90,100,110,120\n2024-01-15,5,4,3,4,5", "history"),
    ],
)
def test_command_line_names_flags(text, flag, tmp_path, capsys):
    (tmp_path / "quotes.csv").write_text(text)
    assert main(["smiles", str(tmp_path / "quotes.csv"), "--out", str(tmp_path)]) == 2
    message = capsys.readouterr().err
    assert flag in message and "`" not in message
