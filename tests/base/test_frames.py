"""Tables from polars, Arrow and xarray arrive as the pandas tables that they stand for."""

import datetime
import decimal
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from klbary_jax._base import as_pandas

CLOSES = pd.date_range("2024-03-08", periods=4, tz="Asia/Tokyo")
FRAME = pd.DataFrame({"date": CLOSES, "oil": [70.0, np.nan, 72.0, 73.0], "desk": list("abab")})


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, lambda frame: pl.from_pandas(frame).lazy(), pa.Table.from_pandas, pa.RecordBatch.from_pandas],
)
def test_tables_keep_their_labels_blanks_and_zone(convert):
    frame = as_pandas(convert(FRAME))
    assert list(frame.columns) == ["date", "oil", "desk"]
    assert [date.isoformat() for date in frame.date] == [date.isoformat() for date in CLOSES]
    np.testing.assert_array_equal(frame.oil, FRAME.oil)
    assert list(frame.desk) == list("abab")


def test_an_arrow_table_gets_back_its_index():
    frame = as_pandas(pa.Table.from_pandas(FRAME.set_index("date")))
    assert list(frame.columns) == ["oil", "desk"]
    assert list(frame.index) == list(CLOSES)


def test_days_and_decimals_become_dates_and_floats():
    columns = {"day": [datetime.date(2024, 1, 31)], "price": [decimal.Decimal("1.25")]}
    for table in (pl.DataFrame(columns), pa.table(columns)):
        frame = as_pandas(table)
        assert (frame.day.dtype.kind, frame.price.dtype.kind) == ("M", "f")
        assert (frame.day[0], frame.price[0]) == (pd.Timestamp("2024-01-31"), 1.25)


def test_a_column_keeps_its_name():
    assert as_pandas(pl.Series("oil", [1.0, 2.0])).to_frame().to_dict("list") == {"oil": [1.0, 2.0]}
    assert as_pandas(pa.array([1.0, 2.0])).name is None


def test_xarray_has_its_dates_down_the_rows():
    expected = pd.DataFrame({"oil": [1.0, 2, 3, 4], "gas": [5.0, 6, 7, 8]}, CLOSES)
    array = xr.DataArray(expected, dims=["time", "series"]).assign_coords(source="exchange")
    for value in (array, array.T, array.to_dataset("series")):
        frame = as_pandas(value)
        assert frame.to_dict() == expected.to_dict()
        assert str(frame.index.tz) == "Asia/Tokyo"


@pytest.mark.parametrize("value", [FRAME, FRAME.oil, np.ones(2), {"oil": 1.0}, [1.0], 1.0, None, "oil.csv"])
def test_anything_else_is_left_alone(value):
    assert as_pandas(value) is value


def test_it_says_when_pandas_is_missing(monkeypatch):
    table = pl.DataFrame({"oil": [1.0]})
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ModuleNotFoundError, match="from polars here needs pandas"):
        as_pandas(table)
