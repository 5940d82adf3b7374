"""How coordinates are recognised: CF attributes first, then the usual names."""

import re
import sys
from collections.abc import Hashable

import xarray as xr

#: The names, in lower case, that each role goes by.
NAMES = {
    "member": r"members?|number|reali[sz]ations?|ens|ensemble|mem|nens|e|sample|"
    r"(ens|ensemble)_?(member|index|dim|\d)s?|member_?(id|index|number)|perturbation_?number",
    "lat": r"(x|c|e|v|t|u|g|nav_|geo|grid)?lat(itude)?s?(_\w{1,4}|cell|edge|vertex|\d)?",
    "lon": r"(x|c|e|v|t|u|g|nav_|geo|grid)?long?(itude)?s?(_\w{1,4}|cell|edge|vertex|\d)?",
    "time": r"valid_time|time|times|xtime|ocean_time|time_counter|time\d|date|t",
    "level": r"(i|p|z)?lev(el)?s?\d?|(pressure|model|vertical|soil)_?levels?(_number)?|"
    r"isobaric\w*|pressure|pres|pfull|phalf|heights?\d?|height_\w+|altitude|alt|depth\w?|"
    r"olevel|z|z_[tlw]|st_ocean|sigma|hybrid|s_rho|s_w|bottom_top(_stag)?|nvertlevels(p1)?|"
    r"lv_\w+|layer",
}

#: The kind of vertical coordinate that a standard name, or failing that a name, stands for.
VERTICAL_KINDS = {
    "pressure": r"air_pressure|pressure|pres|p|plev\d?|pfull|phalf|isobaric\w*|pressure_levels?",
    "height": r"altitude|alt|height\d?|height_above_\w+|geopotential_height|z|zg|zgrid|z_rho|z_w",
    "depth": r"depth\w?|depth_below_\w+",
}

_CF_KEYS = {"lat": "latitude", "lon": "longitude", "level": "vertical", "time": "time"}


def is_named(name: Hashable, role: str) -> bool:
    return re.fullmatch(NAMES[role], str(name).lower()) is not None


def is_marked(variable: xr.Variable, role: str) -> bool:
    """Whether the attributes give the variable this role, by cf-xarray's criteria."""
    from cf_xarray.criteria import coordinate_criteria

    attrs = {key: value for key, value in variable.attrs.items() if isinstance(value, str)}
    if role == "member":
        marks = (attrs.get("standard_name"), attrs.get("axis"), attrs.get("_CoordinateAxisType"))
        return bool({"realization", "E", "Ensemble"}.intersection(marks))
    if (role, attrs.get("axis")) in (("level", "Z"), ("time", "T")):
        return True
    criteria = coordinate_criteria[_CF_KEYS[role]]
    return any(attrs.get(key) in values for key, values in criteria.items())


def attribute(variable: xr.Variable, key: str) -> str:
    """A text attribute, which decoding may have moved to the encoding."""
    return str(variable.attrs.get(key, variable.encoding.get(key)) or "").strip()


def companions(variable: xr.Variable) -> list[str]:
    """The coordinates that the variable names as its own."""
    return attribute(variable, "coordinates").split()


def loaded(coordinate: xr.Variable) -> xr.Variable:
    """A coordinate in memory. The graph's shape depends on it, so it is read here and now."""
    if coordinate.chunks is None:
        return coordinate
    # What is persisted on a cluster can only be had from there.
    remote = sys.modules["dask"].config.get("scheduler", None) == "dask.distributed"
    return coordinate.compute() if remote else coordinate.compute(scheduler="synchronous")
