"""Small files in the layouts that data sites give, and those sites' own files where they are at hand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from klbary_jax.estimate import fit_affine, read_series
from klbary_jax.smiles import read_smiles
from tests.cases import ROOT

AUTUMN = ["2001-09-01", "2001-10-01", "2001-11-01"]
DAYS = ["2020-01-02", "2020-01-03", "2020-01-06"]
ROWS = "2020-01-02,1\n2020-01-03,2\n2020-01-06,3\n"
LAYOUTS = {
    "months as numbers": ("Date,a\n2001.09,1\n2001.1,2\n2001.11,3\n", AUTUMN),
    "months without zeros": ("Date,a\n2001.1,1\n2001.2,2\n2001.10,3\n", ["2001-01-01", "2001-02-01", "2001-10-01"]),
    "names over two lines": (",Date,\nDate,a,\n2001.09,1,\n2001.1,2,\n2001.11,3,\n", AUTUMN),
    "metadata": (",a\nUnit,USD\nUpdated,14.04.2022\n" + ROWS, DAYS),
    "metadata with a title": ("Source:,a bank\nTitle,a\nUnits,Per cent\nSeries ID,X1\n" + ROWS, DAYS),
    "units under a date": ("Date,a\nin 1000 EUR,\n" + ROWS, DAYS),
    "footer": ("Date,a\n" + ROWS + "\nCopyright 2021 A Publisher\n", DAYS),
    "footer with commas": ("Date,a\n" + ROWS + "Sources: a bank, an office, and others, 2021\n", DAYS),
    "annual table below": (",a\n200109,1\n200110,2\n200111,3\n\n Annual\n,a\n2001,9\n2002,8\n\nEnd 2021\n", AUTUMN),
    "same dates below": ("Date,a\n" + ROWS + "\nEqual weights\nDate,a\n" + ROWS.replace(",1", ",7"), DAYS),
    "wider table below": ("Date,a\n" + ROWS + "\nDate,b,c,d\n2020-02-03,7,8,9\n", DAYS),
    "other names below": ("Date,a\n" + ROWS + "\nDate,b\n2020-02-03,7\n", DAYS),
    "a new page": ("Date,a\n2020-01-02,1\n\nDate,a\n2020-01-03,2\n2020-01-06,3\n", DAYS),
    "years": ("Year,a\n1999,1\n2000,2\n2001,3\n", ["1999-01-01", "2000-01-01", "2001-01-01"]),
    "unnamed years": (",a\n1999,1\n2000,2\n2001,3\n", ["1999-01-01", "2000-01-01", "2001-01-01"]),
    "year and month": ("Year,Month,a\n2001,9,1\n2001,10,2\n2001,11,3\n", AUTUMN),
    "named months": ("a,Month,Year\n1,Sep,2001\n2,October,2001\n3,Nov,2001\n", AUTUMN),
    "year, month and day": ("year,month,day,a\n2020,1,2,1\n2020,1,3,2\n2020,1,6,3\n", DAYS),
    "quarters": ("YEAR,QUARTER,a\n2001,3,1\n2001,Q4,2\n2002,1,3\n", ["2001-07-01", "2001-10-01", "2002-01-01"]),
}


def written(tmp_path, text):
    (tmp_path / "table.csv").write_text(text)
    return tmp_path / "table.csv"


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name, tmp_path):
    frame = read_series(written(tmp_path, LAYOUTS[name][0]))
    assert list(frame.index.astype(str)) == LAYOUTS[name][1] and frame.to_dict("list") == {"a": [1, 2, 3]}
    assert "below" not in name or any("first table" in note for note in frame.attrs["notes"])


def test_a_mistyped_date_beside_numbers_is_no_footer(tmp_path):
    with pytest.raises(ValueError, match="Row 5 has '7 Jab 2020'"):
        read_series(written(tmp_path, "Date,a\n" + ROWS + "7 Jab 2020,4\n"))


def test_levels_of_names(tmp_path):
    path = written(
        tmp_path, "Price,Close,Close,Open\nTicker,AAA,BBB,AAA\nDate,,,\n2020-01-02,1,2,3\n2020-01-03,4,5,6\n"
    )
    assert read_series(path).to_dict("list") == {"Close AAA": [1, 4], "Close BBB": [2, 5], "Open AAA": [3, 6]}
    assert list(read_series(path, "close")) == ["Close AAA", "Close BBB"]


def test_placeholders_and_shortened_numbers(tmp_path):
    text = "Date,a,b,c\n2020-01-02,-999.99,18.6K,-0.39%\n2020-01-03,0.5,1.2M,1%\n2020-01-06,0.7,950,\n"
    frame = read_series(written(tmp_path, text))
    assert_allclose(frame, [[np.nan, 18_600, -0.39], [0.5, 1.2e6, 1], [0.7, 950, np.nan]])
    assert "Took -999.99 in 'a' as missing." in frame.attrs["notes"]


def test_frames_with_years_or_months_as_numbers():
    values, months = np.sin(np.arange(60) ** 2).cumsum(), pd.date_range("1990", periods=60, freq="MS")
    sigma = lambda *series: float(np.ravel(fit_affine(*series, periods=1).diffusion)[0])
    assert sigma(months.year + months.month / 100, values) == sigma(months, values)
    assert sigma(pd.DataFrame({"Year": months.year, "Month": months.month, "a": values})) == sigma(months, values)
    assert sigma(pd.Series(values, range(1950, 2010))) == sigma(pd.date_range("1950", periods=60, freq="YS"), values)


@pytest.mark.parametrize("name", ["expiration", "expiry", "exdate", "maturity"])
def test_a_chain_has_a_smile_for_each_expiry(name, tmp_path):
    quotes = [
        f"{date},{expiry},{delta},{level + delta / 10}"
        for date in ("2024-01-02", "2024-01-03", "2024-01-20")
        for expiry, level in (("2024-02-02", 0.2), ("2024-03-02", 0.3))
        for delta in (0.25, 0.5, 0.75)
    ]
    path = written(tmp_path, "\n".join([f"date,{name},delta,iv", *quotes]))
    smiles = read_smiles(path, days=60)
    assert_allclose(smiles.vols, [[0.325, 0.35, 0.375]] * 2)
    assert any("dropped 1 dates" in note for note in smiles.notes)
    with pytest.raises(ValueError, match="several maturities"):
        read_smiles(path)


def test_calls_beside_puts_get_advice(tmp_path):
    text = "Expiration Date,Calls,IV,Delta,Strike,Puts,IV,Delta\nFri Apr 17 2026,c,0.2,0.6,100,p,0.2,-0.4\n"
    with pytest.raises(ValueError, match="side by side. Put the puts"):
        read_smiles(written(tmp_path, text))


def test_a_workbook_is_limited_unpacked_and_only_its_named_sheet_is_read(tmp_path, monkeypatch):
    frame, path, parsed = pd.DataFrame({"Date": DAYS, "a": [1, 2, 3]}), tmp_path / "book.xlsx", []
    with pd.ExcelWriter(path) as book:
        for name in ("one", "two"):
            frame.to_excel(book, sheet_name=name, index=False)
    parse = pd.read_excel
    monkeypatch.setattr(pd, "read_excel", lambda book, name, **more: parsed.append(name) or parse(book, name, **more))
    assert list(read_series(path, sheet="two").a) == [1, 2, 3] and set(parsed) == {"two"}
    monkeypatch.setattr("klbary_jax._tables.files.MOST_UNPACKED_WORKBOOK_BYTES", path.stat().st_size)
    with pytest.raises(ValueError, match="once unpacked"):
        read_series(path, sheet="two")


@pytest.mark.parametrize(
    ("name", "shape", "first", "last"),
    [
        ("bundesbank_BBEX3.csv", (8505, 1), "1999-01-01", "2022-04-14"),
        ("french_monthly.CSV", (1136, 4), "1926-07-01", "2021-02-01"),
        ("investing_bitcoin.csv", (2615, 6), "2018-01-01", "2025-02-28"),
        ("shiller_a.csv", (1772, 10), "1871-01-01", "2018-08-01"),
        ("spf_mean_UNEMP_level.xlsx", (223, 10), "1968-10-01", "2024-04-01"),
        ("yfinance_AAPL.csv", (1321, 5), "2019-10-01", "2024-12-30"),
    ],
)
def test_the_sites_own_files(name, shape, first, last):
    if not (path := ROOT.parent / "shared" / "data" / "downloads" / name).exists():
        pytest.skip("these files are not distributed with the package")
    frame = read_series(path)
    assert frame.shape == shape and frame.index.is_unique and list(frame.index[[0, -1]].astype(str)) == [first, last]
