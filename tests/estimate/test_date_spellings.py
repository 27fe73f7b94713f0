"""A column of dates gives the same first days however its publisher spells them, or says what is in doubt."""

import pandas as pd
import pytest

from klbary_jax.estimate import read_series

QUARTERS = ["2023-07-01", "2023-10-01", "2024-01-01"]
HALVES = ["2023-01-01", "2023-07-01", "2024-01-01"]
YEARS = ["2019-01-01", "2020-01-01", "2021-01-01"]
WINTER = ["1998-11-01", "1998-12-01", "1999-01-01"]
SPRING = ["2020-03-01", "2020-04-01", "2020-05-01"]
DAYS = ["2020-03-01", "2020-04-15", "2020-05-04"]

SPELLINGS = {
    "2023-T3|2023-T4|2024-T1": QUARTERS,
    "3T2023|4T2023|1T2024": QUARTERS,
    "3T23|4T23|1T24": QUARTERS,
    "2023K3|2023K4|2024K1": QUARTERS,
    "2023KW03|2023KW04|2024KW01": QUARTERS,
    "2023Q3|2023Q4|2024Q1": QUARTERS,
    "Q3/23|Q4/23|Q1/24": QUARTERS,
    "Q3 '23|Q4 '23|Q1 '24": QUARTERS,
    "23:Q3|23:Q4|24:Q1": QUARTERS,
    "2023 III|2023 IV|2024 I": QUARTERS,
    "III/2023|IV/2023|I/2024": QUARTERS,
    "2023TIII|2023TIV|2024TI": QUARTERS,
    "III kw. 2023|IV kw. 2023|I kw. 2024": QUARTERS,
    "III квартал 2023 г.|IV квартал 2023 г.|I квартал 2024 г.": QUARTERS,
    "3. Quartal 2023|4. Quartal 2023|1. Quartal 2024": QUARTERS,
    "3e trimestre 2023|4e trimestre 2023|1er trimestre 2024": QUARTERS,
    "3º trimestre 2023|4º trimestre 2023|1º trimestre 2024": QUARTERS,
    "3rd Quarter 2023|4th Quarter 2023|1st Quarter 2024": QUARTERS,
    "2023 3e kwartaal|2023 4e kwartaal*|2024 1e kwartaal**": QUARTERS,
    "2023年第3季度|2023年第4季度|2024年第1季度": QUARTERS,
    "2023 3/4|2023 4/4|2024 1/4": QUARTERS,
    "Jul-Sep 2023|Oct-Dec 2023|Jan-Mar 2024": QUARTERS,
    "juil.-sept. 2023|oct.-déc. 2023|janv.-mars 2024": QUARTERS,
    "2023 Q3|2023 Q4 [note 2]|2024 Q1 (p)": QUARTERS,
    "20233|20234|20241": QUARTERS,
    "2023.3|2023.4|2024.1": QUARTERS,
    "2023-3|2023-4|2024-1": QUARTERS,
    "2023:03|2023:04|2024:01": QUARTERS,
    "2023.5|2023.75|2024": QUARTERS,
    "2023 Q3|Q4|2024 Q1": QUARTERS,
    "2023-S1|2023-S2|2024-S1": HALVES,
    "H1 2023|H2 2023|H1 2024": HALVES,
    "1H23|2H23|1H24": HALVES,
    "1. Halbjahr 2023|2. Halbjahr 2023|1. Halbjahr 2024": HALVES,
    "2023:1|2023:2|2024:1": HALVES,
    "2023 I|2023 II|2024 I": HALVES,
    "2019y|2020y|2021y": YEARS,
    "2019 [YR2019]|2020 [YR2020]|2021 [YR2021]": YEARS,
    "2019JJ00|2020JJ00|2021JJ00": YEARS,
    "2019A|2020E|2021F": YEARS,
    "2019|2020*|2021 (p)": YEARS,
    "2019年|2020年|2021年": YEARS,
    "Nov-98|Dec-98|Jan-99": WINTER,
    "98-Nov|98-Dec|99-Jan": WINTER,
    "nov.-98|déc.-98|janv.-99": WINTER,
    "Nov 98|Dez 98|Jän 99": WINTER,
    "XI 1998|XII 1998|I 1999": WINTER,
    "1998.833|1998.917|1999": WINTER,
    "listopad 1998|grudzień 1998|styczeń 1999": WINTER,
    "1998 Nov|Dec|1999 Jan": WINTER,
    "Mar-20|Apr-20|May-20": SPRING,
    "março 2020|abril 2020|maio 2020": SPRING,
    "marzo de 2020|abril de 2020|mayo de 2020": SPRING,
    "Mrz 20|Apr 20|Mai 20": SPRING,
    "MARZO 2020|APRILE 2020|MAGGIO 2020": SPRING,
    "2020 maart|2020 april|2020 mei": SPRING,
    "Mart 2020|NİSAN 2020|Mayıs 2020": SPRING,
    "март 2020 г.|апрель 2020 г.|май 2020 г.": SPRING,
    "2020年3月|2020年4月|2020年5月": SPRING,
    "2020MM03|2020MM04|2020MM05": SPRING,
    "2020-03|2020-04|2020-05": SPRING,
    "2020-W01|2020-W02|2020-W53": ["2019-12-30", "2020-01-06", "2020-12-28"],
    "1er mars 2020|15 avril 2020|4 mai 2020": DAYS,
    "1 de marzo de 2020|15 de abril de 2020|4 de mayo de 2020": DAYS,
    "Sonntag, 1. März 2020|Mittwoch, 15. April 2020|Montag, 4. Mai 2020": DAYS,
    "01 MAR 2020|15 ABR 2020|04 MAY 2020": DAYS,
    "01-mrt-20|15-apr-20|04-mei-20": DAYS,
    "2020. március 1.|2020. április 15.|2020. május 4.": DAYS,
    "2020年3月1日|2020年4月15日|2020年5月4日": DAYS,
    "March 1st, 2020|April 15th, 2020|May 4th, 2020": DAYS,
    "Sun 01/03/2020|Wed 15/04/2020|Mon 04/05/2020": DAYS,
    "4/2020|4/2021|4/2022": ["2020-04-01", "2021-04-01", "2022-04-01"],
    "43891|43936|43955": DAYS,
    "20210|20211|20215": ["1955-05-01", "1955-05-02", "1955-05-06"],
}


def read(tmp_path, dates, name="Date", **options):
    rows = [f"{date};{value}\n" for value, date in enumerate(dates.split("|"), 1)]
    (tmp_path / "table.csv").write_text(f"{name};a\n" + "".join(rows), "utf-8")
    return read_series(tmp_path / "table.csv", **options)


@pytest.mark.parametrize("dates", SPELLINGS)
def test_spellings(dates, tmp_path):
    frame = read(tmp_path, dates)
    assert list(frame.index.astype(str)) == SPELLINGS[dates]
    assert frame.to_dict("list") == {"a": [1, 2, 3]}


@pytest.mark.parametrize("dates", [dates for dates in SPELLINGS if not dates.startswith(("43891", "20210"))])
def test_spellings_show_the_column_of_dates_whatever_it_is_called(dates, tmp_path):
    assert list(read(tmp_path, dates, name="Stand").index.astype(str)) == SPELLINGS[dates]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ("Nov-12|Nov-13|Nov-14", "Row 2 has 'Nov-12'.* a day with no year. Write four-digit years"),
        ("listopad 2019|listopad 2020", "Row 2 has 'listopad 2019'.*October 2019 or November 2019.* as numbers"),
        ("20211|20212|20213", "Row 2 has '20211'.*a quarter or a spreadsheet's day. Write it as 2021Q1"),
        ("20211|20212|20213|20214|20221|20225", "Row 7 has '20225'.*is no quarter"),
        ("2009-10|2010-11|2011-12", "Row 2 has '2009-10'.*financial year. Write the day it starts"),
        ("2023-T3|2023-T4|2023-T5", "Row 4 has '2023-T5'.*Mend"),
        ("2023-X3|2023-X4|2024-X1", "Row 2 has '2023-X3'.*Mend"),
        ("FY2023 Q1|FY2023 Q2", "Row 2 has 'FY2023 Q1'.*Mend"),
        ("Nov-Jan 2023|Dec-Feb 2023", "Row 2 has 'Nov-Jan 2023'.*Mend"),
        ("15 März|16 März|17 April", "Row 2 has '15 März'.*no year"),
        ("2020-01-02|2020|2020-01-06", "Row 3 has '2020'.*a year among days"),
        ("2021 Q1|Q4|Q3|Q2|2020 Q1", "Row 4 has 'Q3'.*Write the year in each row"),
        ("Q3|Q4|2021 Q1", "Row 2 has 'Q3'.*Write the year in each row"),
        ("2020 Q1|2020-05|2020 Q2|2020 Q3", "Row 3 has '2020-05'.*the only month"),
        ("13/01/2020|01/14/2020", "Row 2 has '13/01/2020'.*'01/14/2020' has the month first"),
    ],
)
def test_a_doubt_names_the_row_the_value_and_the_remedy(dates, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, dates)


def test_the_name_of_a_column_shows_that_five_digits_are_quarters(tmp_path):
    assert list(read(tmp_path, "20211|20212|20213", name="yyyyq").index.month) == [1, 4, 7]


@pytest.mark.parametrize("step", [1, -1])
def test_two_digit_years_stay_in_order_over_a_long_history(step, tmp_path):
    quarters = pd.date_range("1935", "2024", freq="QS")
    frame = read(tmp_path, "|".join(quarters[::step].strftime("%b-%y")))
    assert list(frame.index) == list(quarters)


def test_two_digit_years_far_ahead_are_refused(tmp_path):
    with pytest.raises(ValueError, match="century is not clear. Write four-digit years"):
        read(tmp_path, "|".join(pd.date_range("2024", "2090", freq="QS").strftime("%b-%y")))


def test_other_months_show_the_language(tmp_path):
    assert list(read(tmp_path, "rujan 2020|listopad 2020|studeni 2020").index.month) == [9, 10, 11]
    assert list(read(tmp_path, "říjen 2020|listopad 2020|prosinec 2020").index.month) == [10, 11, 12]


def test_hours_with_offsets_are_in_utc_and_days_keep_their_dates(tmp_path):
    hours = read(tmp_path, "2024-10-27 01:30+02:00|2024-10-27 02:30+02:00|2024-10-27 02:30+01:00")
    assert list(hours.index) == list(pd.date_range("2024-10-26 23:30", periods=3, freq="h", tz="UTC"))
    days = read(tmp_path, "2024-10-24 00:00+09:00|2024-10-25 00:00+09:00")
    assert list(days.index) == list(pd.date_range("2024-10-24", periods=2))
    assert read(tmp_path, "2024-10-27 01:30|2024-10-27 02:30").index.tz is None
