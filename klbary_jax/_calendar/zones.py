"""Time zones. A zone is held as its name, so that a calendar can be compared, hashed and saved."""

import datetime
import zoneinfo

import numpy as np


def zone_name(moment: datetime.datetime) -> str | None:
    """The name of a moment's zone, such as "Europe/Berlin", or else its fixed offset, such as "+0100"."""
    if moment.utcoffset() is None:
        return None
    name = getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)  # zoneinfo's, or pytz's
    return name or moment.strftime("%z")


def as_zone(name: str) -> datetime.tzinfo | None:
    if name.startswith(("+", "-")):
        return datetime.datetime.strptime(name, "%z").tzinfo
    return zoneinfo.ZoneInfo(name)


def to_utc(wall_time: np.datetime64, zone: str) -> np.datetime64:
    """The instant at which the clocks of `zone` first show `wall_time`."""
    moment = wall_time.astype("M8[us]").item().replace(tzinfo=as_zone(zone))
    return wall_time - np.timedelta64(moment.utcoffset())


def to_wall_time(instant: np.datetime64, zone: str) -> np.datetime64:
    """What the clocks of `zone` show at an instant that is given in UTC."""
    moment = instant.astype("M8[us]").item().replace(tzinfo=datetime.UTC)
    return np.datetime64(moment.astimezone(as_zone(zone)).replace(tzinfo=None), "us")
