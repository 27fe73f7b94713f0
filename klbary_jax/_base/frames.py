"""Users' tables from polars, Arrow and xarray, converted once as they come in.

The rest of the package knows two forms of labelled data: pandas objects, and plain NumPy columns by their labels. No
library is imported here to recognise a value: a user who holds one of its objects has imported it already.
"""

import sys
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np

_BARE_TYPES = type(None), float, int, str, list, tuple, np.ndarray, np.generic, jax.Array


def _is_from(value: Any, library: str, *classes: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, name) for name in classes))


def is_bare(value: Any) -> bool:
    """Whether it is of a usual type that is no table and has no labels, which is far quicker to tell than the rest."""
    return isinstance(value, _BARE_TYPES)


def is_xarray(value: Any) -> bool:
    return _is_from(value, "xarray", "DataArray", "Dataset")


def _as_narwhals(value: Any) -> Any:
    """A table or a column without an index, such as those of polars and Arrow, in memory. None for anything else."""
    if is_bare(value) or hasattr(value, "iloc") or is_xarray(value):
        return None
    if _is_from(value, "pyarrow", "RecordBatch"):
        value = sys.modules["pyarrow"].table(value)
    if _is_from(value, "pyarrow", "Array"):
        value = sys.modules["pyarrow"].chunked_array([value])
    wrapped = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        return wrapped.collect()
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def _records_index(value: Any) -> bool:
    """Whether it is an Arrow table that was made from a DataFrame, whose index may be among its columns."""
    return _is_from(value, "pyarrow", "Table", "RecordBatch") and bool(value.schema.pandas_metadata)


def _plain(column: Any) -> Any:
    """A column in a type that NumPy and pandas hold natively."""
    if column.dtype == nw.Decimal:
        return column.cast(nw.Float64)
    if column.dtype == nw.Date:
        return column.cast(nw.Datetime("ms"))
    if column.dtype in (nw.Categorical, nw.Enum):
        return column.cast(nw.String)
    return column


def _pandas_for(value: Any) -> Any:
    try:
        import pandas as pd
    except ModuleNotFoundError:
        library = type(value).__module__.partition(".")[0]
        raise ModuleNotFoundError(f"Reading a table from {library} here needs pandas: pip install pandas.") from None
    return pd


def _as_series(column: Any, pd: Any) -> Any:
    """It goes through NumPy, since polars' own conversion needs Arrow too."""
    name = column.name or None
    zone = getattr(column.dtype, "time_zone", None)
    if zone is None:
        return pd.Series(_plain(column).to_numpy(), name=name)
    instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
    return pd.Series(instants, name=name).dt.tz_localize("UTC").dt.tz_convert(zone)


def _holds_times(value: Any, dimension: Any) -> bool:
    return value[dimension].dtype.kind in "Mm" or type(value.indexes.get(dimension)).__name__ == "PeriodIndex"


def _from_xarray(value: Any) -> Any:
    """Dimensions have names in xarray, so their order means little: dates go down the rows, and names across."""
    value = value.reset_coords(drop=True)
    if _is_from(value, "xarray", "Dataset"):
        if len(value.sizes) > 1:
            value = value.squeeze(drop=True)
        if len(value.sizes) > 1:
            raise ValueError(f"A Dataset must have one dimension, for its rows, not {list(value.sizes)}.")
        return value.to_pandas()
    if value.ndim not in (1, 2):
        return value.to_numpy()
    if value.ndim == 2:
        first, second = value.dims
        has_names_first = value[first].dtype.kind in "OUST" and value[second].dtype.kind in "iuf"
        if not _holds_times(value, first) and (has_names_first or _holds_times(value, second)):
            value = value.transpose()
    return value.to_pandas()


def as_pandas(value: Any) -> Any:
    """A table or a column from polars, Arrow or xarray as a DataFrame or a Series. Anything else is left as it is.

    Dates keep their zone. The coordinates of an xarray object become the index and the columns. Polars and Arrow have
    no index, so their rows are numbered, unless an Arrow table records the index that it had in pandas.
    """
    if is_xarray(value):
        return _from_xarray(value)
    table = _as_narwhals(value)
    if table is None:
        return value
    pd = _pandas_for(value)
    if isinstance(table, nw.Series):
        return _as_series(table, pd)
    frame = pd.DataFrame({column.name: _as_series(column, pd) for column in table.iter_columns()})
    if _records_index(value):
        restored = value.to_pandas()
        return frame[list(map(str, restored.columns))].set_axis(restored.columns, axis=1).set_axis(restored.index)
    return frame


def as_columns(value: Any) -> dict[str, np.ndarray] | None:
    """The columns of a polars or Arrow table by their labels, which needs no pandas. None for anything else."""
    if _records_index(value):
        return None
    table = _as_narwhals(value)
    if not isinstance(table, nw.DataFrame):
        return None
    return {column.name: _plain(column).to_numpy() for column in table.iter_columns()}


def as_column(value: Any) -> tuple[str, np.ndarray] | None:
    """The name and the cells of one column from polars or Arrow. None for anything else."""
    column = _as_narwhals(value)
    return (column.name, _plain(column).to_numpy()) if isinstance(column, nw.Series) else None
