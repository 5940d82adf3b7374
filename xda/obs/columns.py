"""What the columns of a table mean, from their names and attributes."""

import re
from collections.abc import Collection, Hashable, Mapping

import xarray as xr

from xda.errors import ObservationError, listing
from xda.state.conventions import is_marked, is_named

#: The names that each of the table's own columns goes by, as ``key`` gives them, best first.
ROLES = {
    "lat": ("lat", "latitude", "lats"),
    "lon": ("lon", "longitude", "long", "lng", "lons"),
    "time": ("time", "valid_time", "datetime", "date_time", "timestamp", "valid", "date"),
    "level": ("level", "lev"),
    "value": ("value", "obs_value", "observation", "observed"),
    "error": ("error", "obs_error", "err", "sigma", "std", "uncertainty"),
    "variable": ("variable", "var", "parameter"),
    "units": ("units", "unit"),
}

#: Endings that make a column the error of the one without them.
ERROR_ENDINGS = ("_error", "_err", "_std", "_uncertainty", "_standard_error")

#: Columns that describe a report rather than measure something, unless asked for by name.
_DESCRIPTIVE = (
    r"[xyzij]|id|\w+_id|index|obs|unnamed_\d+|stn|stid|station\w*|site|wmo\w*|platform\w*|"
    r"elev(ation)?|year|month|day|hour|minute|second|\w*(qc|flag)s?|status|monitor|error_group|"
    r"level_units|hx"
)


def key(name: Hashable) -> str:
    """A name without regard to letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "_", str(name).lower()).strip("_")


def is_descriptive(name: Hashable) -> bool:
    return bool(re.fullmatch(_DESCRIPTIVE, key(name))) or (is_named(key(name), "level"))


def find(names: Collection[Hashable], wanted: Hashable) -> Hashable | None:
    """The name itself, or else the only one that differs from it in case and punctuation alone."""
    if wanted in names:
        return wanted
    alike = [name for name in names if key(name) == key(wanted)]
    return alike[0] if len(alike) == 1 else None


def renamed(ds: xr.Dataset, columns: Mapping[str, str] | None) -> dict[Hashable, xr.Variable]:
    """The variables, with the caller's ``columns`` applied and the usual names made standard."""
    found: dict[Hashable, xr.Variable] = dict(ds.variables)
    for old, new in (columns or {}).items():
        # {"lat": "Breite"} can only mean the same as {"Breite": "lat"}.
        if find(found, old) is None and find(found, new) is not None:
            old, new = new, old
        name = find(found, old)
        if name is None:
            raise ObservationError(
                f"columns= names {old!r}, but the table has {listing(found, 20)}"
            )
        if new in found and new != name:
            found[f"{new}_original"] = found.pop(new)
        found[new] = found.pop(name)
    for role, aliases in ROLES.items():
        if role in found or (role in ("error", "variable", "units") and "value" not in found):
            aliases = aliases[:1]
        matches = [name for alias in aliases for name in found if key(name) == alias]
        if role in ("lat", "lon", "time"):
            matches += [name for name, column in found.items() if is_marked(column, role)]
        if matches and role not in found:
            found[role] = found.pop(matches[0])
    return found
