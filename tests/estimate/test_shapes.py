"""Tables give the same series wherever their publishers put the dates, the names and the values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from klbary_jax.estimate import read_series
from klbary_jax.smiles import read_smiles

YEARS = ["2019-01-01", "2020-01-01", "2021-01-01"]
QUARTERS = ["2023-07-01", "2023-10-01", "2024-01-01"]
MONTHS = ["2023-11-01", "2023-12-01", "2024-01-01"]
ROWS = "2023 Q3,1,4/2023 Q4,2,5/2024 Q1,3,6"

# Each table holds 1, 2, 3 in one series and 4, 5, 6 in another. A slash ends a row.
TABLES = {
    # Names among metadata
    "a blank row in metadata": (f"RATES/Title,A,B/Units,%,%//Source,X,Y/Series ID,P,Q/{ROWS}", QUARTERS),
    "blanks around metadata": (f",A,B//Unit,USD,EUR//Frequency,Q,Q//{ROWS}", QUARTERS),
    "metadata over the names": (f"Source,X,Y//Stichtag,A,B/Einheit,EUR,EUR/{ROWS}", QUARTERS),
    "dates in metadata": (
        f",A,B/Unit,%,%/Series Start,Sep-1959,Sep-1960/Series End,Mar-2024,Mar-2024/{ROWS}",
        QUARTERS,
    ),
    "a dated remark": (f"As of:,2024-05-02//Quarter,A,B/{ROWS}", QUARTERS),
    "a dated title": (f"March 2024//,A,B/{ROWS}", QUARTERS),
    "metadata over an index name": (f"Libellé,A,B/idBank,001,002/Mise à jour,2024,2024/Période,,/{ROWS}", QUARTERS),
    "metadata of two lines": (f'Title,A,B/Description,"one/two","three"/Series ID,P,Q/{ROWS}', QUARTERS),
    # Sections
    "a group and a section": (f",Yields,/Maturity:,A,B/Historical data,,/{ROWS}", QUARTERS),
    "sections in the data": (",A,B/History/2023 Q3,1,4/2023 Q4,2,5//Projections/2024 Q1,3,6", QUARTERS),
    "sections with years": ("Date,A,B/Actual 2023/2023 Q3,1,4/2023 Q4,2,5/Forecast 2024-26/2024 Q1,3,6", QUARTERS),
    "years as sections": (",A,B/2023/Q3,1,4/Q4,2,5/2024/Q1,3,6", QUARTERS),
    "series as sections": ("Year,GDP/A/2019,1/2020,2/2021,3/B/2019,4/2020,5/2021,6", YEARS),
    # Dates across the top
    "years across": ("Country Name,Country Code,2019,2020,2021/A,AAA,1,2,3/B,BBB,4,5,6", YEARS),
    "years across, under remarks": (
        "Data Source,WDI,//Last Updated Date,2024-12-16,//Indicator,Country,2019,2020,2021,/GDP,A,1,2,3,/GDP,B,4,5,6,",
        YEARS,
    ),
    "years across, with codes": (
        "Series,Country,2019 [YR2019],2020 [YR2020],2021 [YR2021]/GDP,A,1,2,3/GDP,C,..,..,../GDP,B,4,5,6//Last Updated",
        YEARS,
    ),
    "years across, called year": ("Year,2019,2020,2021/A,1,2,3/B,4,5,6", YEARS),
    "years across, with a summary": (",2021,2020,2019,Average/A,3,2,1,2/B,6,5,4,5/Source: an office", YEARS),
    "quarters across, with flags": ("geo,2023-Q3 ,2023-Q4 ,2024-Q1 /A,1 ,2 p,3 ep/B,4 b,5 ,6 ", QUARTERS),
    "quarters across, under years": ("Table 1/Line,,2023,,2024/,,Q3,Q4,Q1/1,A,1,2,3/,Addenda:/2,B,4,5,6", QUARTERS),
    "quarters across, beside a year": (",2023 Q3,2023 Q4,2023,2024 Q1/A,1,2,9,3/B,4,5,9,6", QUARTERS),
    "months across, beside an id": ("RegionID,Name,2023-11-01,2023-12-01,2024-01-01/7,A,1,2,3/8,B,4,5,6", MONTHS),
    "months across, in words": (",nov 23,dic 23,ene 24/A,1,2,3/B,4,5,6", MONTHS),
    "quarters across, over years": (",Q3,Q4,Q1/,2023,2023,2024/A,1,2,3/B,4,5,6", QUARTERS),
    "years across, over another table": (",2019,2020,2021/A,1,2,3/B,4,5,6//,2022,2023,2024/C,7,8,9", YEARS),
    # Series down the rows
    "long": ("LOCATION,Year,Value/A,2019,1/A,2020,2/A,2021,3/B,2019,4/B,2020,5/B,2021,6", YEARS),
    "long, by date": ("date,id,x/2019,A,1/2019,B,4/2020,A,2/2020,B,5/2021,A,3/2021,B,6", YEARS),
    "long, with attributes": (
        "FREQ,REF_AREA,TIME_PERIOD,OBS_VALUE,UNIT_MULT,OBS_STATUS/"
        "Q,A,2023-Q3,1,6,/Q,A,2023-Q4,2,6,/Q,A,2024-Q1,3,6,P/Q,B,2023-Q3,4,6,/Q,B,2023-Q4,5,6,E/Q,B,2024-Q1,6,6,",
        QUARTERS,
    ),
    "long, with the time twice": (
        "Country,TIME,Time,Value/A,2019,2019,1/A,2020,2020,2/A,2021,2021,3/B,2019,2019,4/B,2020,2020,5/B,2021,2021,6",
        YEARS,
    ),
    "long, with yearly means": (
        "Series ID,Year,Period,Value/"
        "A,2023,M11,1/A,2023,M12,2/A,2023,M13,9/A,2024,M01,3/B,2023,M11,4/B,2023,M12,5/B,2023,M13,9/B,2024,M01,6",
        MONTHS,
    ),
    "long, with each label once": ("Land,Jahr,Wert/A,2019,1/,2020,2/,2021,3/B,2019,4/,2020,5/,2021,6", YEARS),
    "long, with a row again": ("Name,Year,x/A,2019,1/A,2019,1/A,2020,2/A,2021,3/B,2019,4/B,2020,5/B,2021,6", YEARS),
    "long, in Spanish": (
        "Tipo,Periodo,Total/A,2024T1,3/A,2023T4,2/A,2023T3,1/B,2024T1,6/B,2023T4,5/B,2023T3,4",
        QUARTERS,
    ),
    # Stacked frequencies
    "years, quarters and months": (
        "Title,A,B/CDID,P,Q/2022,9,9/2023,9,9/2023 Q4,9,9/2023 NOV,1,4/2023 DEC,2,5/2024 JAN,3,6",
        MONTHS,
    ),
    "years among quarters": ("Period,A,B/2023KW03,1,4/2023KW04,2,5/2023JJ00,9,9/2024KW01,3,6", QUARTERS),
    "years over their quarters": (",A,B/2023,9,9/III,1,4/IV,2,5/2024,9,9/I,3,6", QUARTERS),
    "frequencies as sections": (f",A,B/Annual/2022,9,9/2023,9,9//Quarterly/{ROWS}", QUARTERS),
    "years before quarters": (",A,B/2022,1,4/2023 Q1,2,5/2023 Q2,3,6", ["2022-01-01", "2023-01-01", "2023-04-01"]),
    # Dates in other columns
    "dates last": ("A,B,Time/1,4,2023-Q3/2,5,2023-Q4/3,6,2024-Q1", QUARTERS),
    "dates between": ("A,Stand,B/1,Nov 2023,4/2,Dec 2023,5/3,Jan 2024,6", MONTHS),
    "dates after a text": ("Scenario,Stichtag,A,B/base,2023-11-01,1,4/base,2023-12-01,2,5/base,2024-01-01,3,6", MONTHS),
    "years last": ("A,B,Periodo/1,4,2019/2,5,2020/3,6,2021", YEARS),
    "dates beside dates of release": (
        "released,date,A,B/2024-05-01,2019,1,4/2024-05-01,2020,2,5/2024-05-01,2021,3,6",
        YEARS,
    ),
    "years written once": (",,A,B/2023,Q3,1,4/,Q4,2,5/2024,Q1,3,6", QUARTERS),
    "years and months in French": ("Année,Mois,A,B/2023,novembre,1,4/2023,décembre,2,5/2024,janvier,3,6", MONTHS),
    "years and Roman quarters": ("Año,Trimestre,A,B/2023,III,1,4/,IV,2,5/2024,I,3,6", QUARTERS),
    "years and months with no names": (
        "Table 61111/,,A,B/,,2020=100,in (%)/2023,November,1,4/2023,Dezember,2,5/2024,Januar,3,6/Stand: 02.05.2024",
        MONTHS,
    ),
    "a year with a footnote": ("Year,Quarter,A,B/2023*,3,1,4/,4,2,5/2024 (p),1,3,6", QUARTERS),
    "months written once": (
        "Year,Month,Day,A,B/2020,1,30,1,4/,,31,2,5/,2,1,3,6",
        ["2020-01-30", "2020-01-31", "2020-02-01"],
    ),
    "years and weeks": ("Year,Week,A,B/2020,52,1,4/2020,53,2,5/2021,1,3,6", ["2020-12-21", "2020-12-28", "2021-01-04"]),
    # Off the corner
    "at B2": (",,,/,Time,A,B/,2023-Q3,1,4/,2023-Q4,2,5/,2024-Q1,3,6", QUARTERS),
    "at C4, under a title": ("Report///,,,A,B/,,2019,1,4/,,2020,2,5/,,2021,3,6", YEARS),
    "at B3, beside a remark": ("Report,draft//,,A,B/,Nov 2023,1,4/,Dec 2023,2,5/,Jan 2024,3,6", MONTHS),
    "with empty columns": (",,,,,/,Stand,,A,,B/,2023-Q3,,1,,4/,2023-Q4,,2,,5/,2024-Q1,,3,,6", QUARTERS),
    "at B2, with years across": (",,,,/,,2019,2020,2021/,A,1,2,3/,B,4,5,6", YEARS),
}


def written(tmp_path, text, kind="csv"):
    """The table as text, or as a workbook whose numbers are numbers."""
    path = tmp_path / "table.csv"
    path.write_text(text.replace("/", "\n") + "\n", "utf-8")
    if kind == "csv":
        return path
    cells = pd.read_csv(path, names=range(12), dtype=str, skip_blank_lines=False, keep_default_na=False)
    typed = cells.fillna("").map(lambda cell: int(cell) if cell.isdecimal() else cell or None)
    typed.to_excel(tmp_path / "table.xlsx", header=False, index=False)
    return tmp_path / "table.xlsx"


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("name", TABLES)
def test_tables(name, kind, tmp_path):
    text, dates = TABLES[name]
    frame = read_series(written(tmp_path, text, kind))
    assert frame.to_dict("list") == {"A": [1, 2, 3], "B": [4, 5, 6]}
    assert list(frame.index.astype(str)) == dates


@pytest.mark.parametrize("blank", ["…", "..", "...", ":", ": c", "x", "(NA)", "n.d.", "---"])
def test_marks_for_a_missing_value(blank, tmp_path):
    frame = read_series(written(tmp_path, f",a/1981M12,{blank}/1982M01,35.1"))
    assert_allclose(frame.a, [np.nan, 35.1])


def test_another_frequency_can_be_chosen(tmp_path):
    path = written(tmp_path, TABLES["years, quarters and months"][0].replace("2022,9", "2022,7"))
    assert "Kept the months, and left out 3 rows of longer periods (`frequency=`)." in read_series(path).attrs["notes"]
    assert read_series(path, frequency="year").A.to_dict() == {pd.Timestamp("2022"): 7, pd.Timestamp("2023"): 9}
    with pytest.raises(ValueError, match=r"are \['year', 'quarter', 'month'\]"):
        read_series(path, frequency="half")


def test_a_monthly_series_does_not_oust_a_quarterly_one(tmp_path):
    text = "id,date,value/gdp,2024 Q1,7/gdp,2024 Q2,8/cpi,2024-01,1/cpi,2024-02,2/cpi,2024-03,3/cpi,2024-04,4"
    assert_allclose(read_series(written(tmp_path, text)), [[7, 1], [np.nan, 2], [np.nan, 3], [8, 4]])


def test_long_form_with_several_fields(tmp_path):
    path = written(tmp_path, "permno,date,Open,Close/7,2019,1,2/7,2020,3,4/7,2021,5,6/8,2020,7,8/8,2021,9,10")
    assert list(read_series(path)) == ["Open 7", "Open 8", "Close 7", "Close 8"]
    assert_allclose(read_series(path, "close"), [[2, np.nan], [4, 8], [6, 10]])
    assert_allclose(read_series(path, "8"), [[7, 8], [9, 10]])
    assert_allclose(read_series(path, ["permno", "Open"]), [[7, 1], [7, 3], [8, 7], [7, 5], [8, 9]])


def test_long_form_with_two_labels(tmp_path):
    rows = [
        f"{area},{item},{year},{len(area + item) + year}"
        for area in ("G7", "EA19")
        for item in ("gdp", "debt")
        for year in (2020, 2021)
    ]
    frame = read_series(written(tmp_path, "/".join(["area,item,year,value", *rows])))
    assert frame.iloc[0].to_dict() == {"G7 gdp": 2025, "G7 debt": 2026, "EA19 gdp": 2027, "EA19 debt": 2028}


@pytest.mark.parametrize(("short", "long"), [("1M", "10Y"), ("1", "2"), ("M1", "M2")])
def test_labels_that_look_like_numbers_or_months(short, long, tmp_path):
    path = written(tmp_path, f"date,term,rate/2019,{short},1.5/2019,{long},2.5/2020,{short},3.5/2020,{long},4.5")
    assert read_series(path).to_dict("list") == {short: [1.5, 3.5], long: [2.5, 4.5]}


def test_tables_side_by_side_keep_their_own_dates(tmp_path):
    path = written(tmp_path, "Day,A,,When,B/2020-01-02,1,,2020-01-03,5/2020-01-03,2,,2020-01-06,6")
    with pytest.raises(ValueError, match="Row 2 has '2020-01-03' in column 'When'.*`date=` and `columns=`"):
        read_series(path)
    assert list(read_series(path, "B", date="When").index.day) == [3, 6]


def test_a_mistyped_first_date_is_no_metadata(tmp_path):
    with pytest.raises(ValueError, match="Row 2 has '2020-01-0x'"):
        read_series(written(tmp_path, "Stand,a/2020-01-0x,1/2020-01-03,2/2020-01-06,3"))


def test_events_on_one_day_stay_rows(tmp_path):
    path = written(tmp_path, "Date,Claimant,Loss/2020-01-02,Ann,1/2020-01-02,Bob,2/2020-01-03,Cy,3")
    assert read_series(path).to_dict("list") == {"Loss": [1, 2, 3]}


def test_conflicting_rows_in_long_form_are_named(tmp_path):
    path = written(tmp_path, TABLES["long"][0] + "/B,2020,7")
    with pytest.raises(ValueError, match="Row 8 has '2020'.* 'B' has already in row 6"):
        read_series(path)


def test_rows_of_one_name_take_their_sections(tmp_path):
    path = written(tmp_path, ",2019,2020/Exports/Goods,1,2/Services,3,4/Imports/Goods,5,6")
    assert read_series(path).iloc[0].to_dict() == {"Exports Goods": 1, "Exports Services": 3, "Imports Goods": 5}


def test_names_that_repeat_take_their_groups(tmp_path):
    path = written(tmp_path, ",Gilts,,Swaps,/Maturity:,1,5,1,5/History/2024 Q1,1,2,3,4/2024 Q2,5,6,7,8")
    assert read_series(path).iloc[0].to_dict() == {"Gilts 1": 1, "Gilts 5": 2, "Swaps 1": 3, "Swaps 5": 4}


def test_years_down_and_quarters_across_are_one_series(tmp_path):
    path = written(tmp_path, "Year,Q1,Q2,Q3,Q4,Annual/2023,1,2,3,4,9/2024,5,6,,,")
    frame = read_series(path)
    assert frame.value.to_dict() == dict(zip(pd.date_range("2023", periods=6, freq="QS"), range(1, 7), strict=True))
    assert list(read_series(path, "Q2").Q2) == [2, 6]


def test_values_that_look_like_years_are_not_the_dates(tmp_path):
    frame = read_series(written(tmp_path, "Gold,Platinum,Stand/1950,2010,2023-Q3/1980,2020,2023-Q4/2050,2030,2024-Q1"))
    assert list(frame.index.astype(str)) == QUARTERS
    assert list(frame.Gold) == [1950, 1980, 2050]


def test_a_bad_cell_under_dates_across_is_named(tmp_path):
    with pytest.raises(ValueError, match="Column 3 has '2x5' in the row of 'B'"):
        read_series(written(tmp_path, ",2019,2020/A,1,2/B,4,2x5"))


def test_a_dataframe_with_years_across():
    frame = read_series(pd.DataFrame([[1, 2, 3], [4, 5, 6]], ["A", "B"], [2019, 2020, 2021]))
    assert frame.to_dict("list") == {"A": [1, 2, 3], "B": [4, 5, 6]}


@pytest.mark.parametrize(
    "text",
    [
        "delta,2024-01-15,2024-01-16/0.25,21,22/0.5,20,21/0.75,23,24",
        ",,,,/,25C,ATM,25P,Stand/,21,20,23,15 janv. 2024/,22,21,24,16 janv. 2024",
    ],
)
def test_smiles_are_read_in_these_shapes_too(text, tmp_path):
    smiles = read_smiles(written(tmp_path, text))
    assert list(smiles.dates.astype(str)) == ["2024-01-15", "2024-01-16"]
    assert_allclose(smiles.vols, [[0.21, 0.2, 0.23], [0.22, 0.21, 0.24]])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings_that_need_no_argument(encoding, tmp_path):
    # The only letter that shows the encoding comes late.
    rows = "".join(f"{day:%Y-%m-%d},1\n" for day in pd.date_range("2000", periods=6000))
    (tmp_path / "table.csv").write_text(f"Date,a\n{rows}2020-01-01,2 €\n", encoding)
    assert read_series(tmp_path / "table.csv").a.iloc[-1] == 2


@pytest.mark.parametrize(("encoding", "name"), [("shift_jis", "金利"), ("cp1251", "ставка"), ("utf-16-le", "rate")])
def test_other_encodings_are_named(encoding, name, tmp_path):
    (tmp_path / "table.csv").write_text(f"Date,{name}\n2020-01-02,1\n", encoding)
    assert list(read_series(tmp_path / "table.csv", encoding=encoding)) == [name]


def test_utf_16_with_no_mark_asks_for_its_encoding(tmp_path):
    (tmp_path / "table.csv").write_text("Date,a\n2020-01-02,1\n", "utf-16-le")
    with pytest.raises(ValueError, match="`encoding=` as 'utf-16-le'"):
        read_series(tmp_path / "table.csv")
