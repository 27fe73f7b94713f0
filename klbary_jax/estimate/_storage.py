"""Saving estimated experts."""

from typing import Any

import numpy as np

from .._base import archive, replace, schema
from .._calendar import (
    DAY_LENGTH,
    EPOCH,
    HOUR_LENGTH,
    AllTime,
    Date,
    EvenRows,
    MonthlyRows,
    NoRows,
    OpenHours,
    TimeAxis,
    WholeMonths,
)
from .._problem import Affine
from ._experts import Experts
from ._networks import Layers, NeuralDiffusion, NeuralDrift, Units

# These names are the format. A change needs a new version and a migration.
_TYPES = {
    "experts": schema(
        Experts,
        "drifts pooled diffusion last calendar notes names trending",
        {"notes": (), "names": None, "_axis": None, "trending": ()},
        axis="_axis",
    ),
    "time_axis": schema(TimeAxis, "wall_start origin day_count spacing zone row_time spelling", {"stated": ()}),
    "all_time": schema(AllTime, "ticks_in_year"),
    "open_hours": schema(OpenHours, "sessions ticks_in_year"),
    "whole_months": schema(WholeMonths, "day on_weekdays row_time"),
    "no_rows": schema(NoRows, "at_month_end"),
    "even_rows": schema(EvenRows, "step phase"),
    "monthly_rows": schema(MonthlyRows, "dating step phase shortest_step year_end"),
    "affine": schema(Affine, "matrix offset", {"_labelled": ()}),
    "neural_drift": schema(NeuralDrift, "affine units network"),
    "neural_diffusion": schema(NeuralDiffusion, "units network support", absent={"support": None}),
    "layers": schema(Layers, "layers"),
    "units": schema(Units, "centre scale root spacing"),
}


def _axis_of_format_3(numbers: Any) -> TimeAxis:
    """The calendar that format 3 kept as five numbers.

    They are the last row's day and second, the open weekdays as bits, the days in a year and the hours in a day. The
    rows' spacing is not among them, so the name of a period is read as after a bare start.
    """
    day, second, week, days, hours = np.asarray(numbers, float).tolist()
    row_time = round(second) * 1_000_000
    start = Date(EPOCH + np.timedelta64(round(day) * DAY_LENGTH + row_time, "us"))
    # Rows within a day were kept in UTC.
    zone = "+0000" if second and not (week and hours == 24) else None
    if not week:
        return TimeAxis(0, 0.0, AllTime(), NoRows(False), zone).moved_to(start)
    day_count = OpenHours.each_day(f"{round(week):07b}", row_time, round(hours * HOUR_LENGTH), days)
    return TimeAxis(0, 0.0, day_count, NoRows(False), zone, row_time).moved_to(start)


def save(path: archive.PathLike, experts: Experts) -> None:
    """Write experts to one file, atomically, in place of any file already there."""
    if not isinstance(experts, Experts):
        raise ValueError("`experts` must be what `fit_affine` or `fit_neural` returned.")
    archive.write(path, "experts", experts, _TYPES)


def load(path: archive.PathLike) -> Experts:
    """Read experts that `save` wrote. A damaged file, or one of a newer format, is a `ValueError`."""
    experts = archive.read(path, "experts", _TYPES)
    axis = vars(experts)["_axis"]
    if axis is None or isinstance(axis, TimeAxis):
        return experts
    return replace(experts, _axis=_axis_of_format_3(axis))
