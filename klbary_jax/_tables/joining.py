"""Dates that are spread over several cells: a year beside its month, or a year that stands for the rows below it."""

import re

import numpy as np
import pandas as pd

from .cells import cell_at, is_number, labels
from .dates import are_years, is_date, is_year
from .labels import DATE_NAMES, YEAR_NAMES, find_label, tidy
from .periods import ROMAN, read_part, read_period, without_footnote
from .words import translations

# The names of columns that number the parts of a year, under the letter for their unit. A period may be any of them.
_PART_NAMES = {
    "m": ("month", "mon", "mo", "monat", "mois", "mes", "mês", "mese", "maand", "måned", "månad", "месяц", "月"),
    "q": ("quarter", "qtr", "q", "quartal", "trimestre", "kwartaal", "kvartal", "квартал"),
    "h": ("half", "semester", "semestre", "halbjahr"),
    "w": ("week", "woche", "semaine", "semana"),
    "": ("period", "periode", "période", "periodo", "período"),
}
_DAY_NAMES = ("day", "tag", "jour", "día", "dia", "giorno", "dag")
_WHOLE_YEAR = ("m13", "q05", "s03", "a01", "annual", "year")  # the codes are the US Bureau of Labor Statistics'
_DIGITS_ALONE = re.compile(r"\d{4}[\d:/. -]*")  # as most dates are, which need no year carried to them


def _texts(table: pd.DataFrame, column: int) -> list[str]:
    return list(labels(table.iloc[:, column]))


def _year_column(table: pd.DataFrame, names: list[str]) -> int | None:
    """The column of years, if the table has no fuller dates."""
    name = find_label(names, DATE_NAMES)
    if name is not None:
        first = [cell for cell in table.iloc[:20, names.index(name)] if re.match(r"\d", tidy(cell))]
        return names.index(name) if are_years(first) else None
    name = find_label(names, YEAR_NAMES)
    return None if name is None else names.index(name)


def _part_column(table: pd.DataFrame, names: list[str], year: int) -> tuple[int, str] | None:
    """The column of months, quarters or halves, and the unit of any plain numbers in it."""
    years = [text for text in _texts(table, year) if not text or is_year(text)]
    has_rows_within_years = len(set(years) - {""}) < len(years)
    for unit, aliases in _PART_NAMES.items():
        name = find_label(names, aliases)
        if name is not None and (unit in ("m", "q") or has_rows_within_years):
            return names.index(name), unit
    for column in range(len(names) if has_rows_within_years else 0):
        first = [tidy(cell) for cell in table.iloc[:12, column] if tidy(cell)]
        # Under another name, M1 and M2 or S1 and S2 are more likely series than parts of the year.
        are_plain = not names[column] or all(re.search(r"q|[^\W\d]{3}", text) for text in first)
        if len(set(first)) > 1 and are_plain and all(map(read_part, first)):
            return column, ""
    return None


def _joined(year: str, part: str, unit: str, day: str) -> str:
    """One label for a row's year, part of the year and day."""
    if not part or part in _WHOLE_YEAR:
        return year
    if re.search(r"\d{4}", part) and is_date(part):
        return part
    if day:
        month = part.removeprefix("m")
        return f"{year}-{month:0>2}-{day:0>2}" if month.isdecimal() else f"{day} {part} {year}"
    if not (part.isdecimal() or part in ROMAN):
        return f"{year} {part}"
    return f"{year} {unit} {part}" if unit else f"{year}:{part}"


def _joined_dates(dates: np.ndarray, years: list[str], parts: list[str], unit: str, days: list[str]) -> np.ndarray:
    """The `dates` with their parts and days. A year or a month is often written once, beside the first of its rows."""
    dates = dates.copy()
    year = ""
    part = ""
    for row, text in enumerate(years):
        if is_year(text):
            year = text[:4]
        elif text or not year or not (parts[row] or days[row]):
            continue
        if parts[row] or not days[row]:
            part = parts[row]
        dates[row] = _joined(year, part, unit, days[row])
    return dates


def with_joined_dates(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """The table with one column `date` in place of a year and its quarter, or its month and day.

    A table that has fuller dates stays as it is.
    """
    names = [tidy(name) for name in table.columns]
    year = _year_column(table, names)
    if year is None:
        return table

    found = _part_column(table, names, year)
    if found is None and find_label(names, DATE_NAMES):
        return table

    used = [year]
    dates = table.iloc[:, year].to_numpy(object)
    if found is not None:
        part, unit = found
        used.append(part)
        days = [""] * len(table)
        day_name = find_label(names, _DAY_NAMES)
        if day_name is not None and unit in ("m", ""):
            used.append(names.index(day_name))
            days = _texts(table, used[-1])
        dates = _joined_dates(dates, _texts(table, year), _texts(table, part), unit, days)

    notes.append(f"Took the dates from {[table.columns[column] for column in used]}.")
    joined = table.iloc[:, [column for column in range(len(names)) if column not in used]].copy()
    joined.insert(0, "date", dates)
    return joined


def with_carried_years(table: pd.DataFrame, column: str, notes: list[str]) -> pd.DataFrame:
    """The table with a year in each label that has none, as in 2020 Q1, Q2, Q3. It is the year of the label above."""
    stamps = labels(table[column])
    worded = [text for text in stamps.categories.tolist() if not _DIGITS_ALONE.fullmatch(text)]
    readings = {text: read_part(without_footnote(text)) for text in worded}
    parts = {text: part for text, part in readings.items() if part is not None}
    if not parts:
        return table

    dates = table[column].to_numpy(object, copy=True)
    is_changed = False
    year = None
    months: list[int] = []  # of the rows since that year was written
    for row, text in enumerate(stamps):
        if text not in parts:
            period = read_period(translations(without_footnote(text))[0])
            if period is not None:
                year = period.start.year
                months = [] if period.frequency == "year" else [period.start.month]
            continue
        if not any(map(is_number, table.iloc[row].drop(column))):
            continue
        months.append(parts[text].start.month)
        directions = set(np.sign(np.diff(months)))
        if year is None or {-1, 1} <= directions:
            raise ValueError(f"{cell_at(table[column], row)}, whose year is not clear. Write the year in each row.")
        dates[row] = f"{year} {text}"
        is_changed = True
    if not is_changed:
        return table
    notes.append("Gave labels with no year the year of the label above.")
    return table.assign(**{column: dates})
