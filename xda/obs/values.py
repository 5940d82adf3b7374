"""The contents of single columns: numbers, text, dates and errors."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import ObservationError, XdaError, listing
from xda.obs.columns import find
from xda.obs.status import Status
from xda.state.time import is_date
from xda.state.units import conversion, quantity

#: What archives write for "missing". Positive runs of nines are left out: 99999 Pa is a pressure.
FILL_VALUES = (
    *(-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0, -888888.0),
    *(1e20, 1e30, -1e30, 1e35, 1e36, 9.969209968386869e36, -9.99e8, -9.99e33),
)
_RAW = ("_FillValue", "missing_value")


def as_numbers(name: Hashable, column: xr.Variable, fill_values: Sequence[float]) -> xr.Variable:
    """Floats, with NaN for fill values."""
    values = column.values
    if values.dtype.kind not in "fiub":
        text = pd.Series(as_text(column).values, dtype=object)
        values = pd.to_numeric(text, errors="coerce").to_numpy(np.float64)
        unread = np.flatnonzero(np.isnan(values) & ~text.str.lower().isin(["", "nan"]))
        if unread.size:
            raise ObservationError(
                f"{name!r} is not a number in rows {listing(unread)} ({text[unread[0]]!r}): "
                "correct or empty those cells"
            )
    values = values.astype(np.float64)
    fills = [
        *FILL_VALUES,
        *fill_values,
        *(f for k in _RAW for f in np.ravel(column.attrs.get(k, ()))),
    ]
    # A fill value may have been through float32 on its way here.
    values[np.isin(values, [*fills, *np.array(fills, np.float32)])] = np.nan
    return xr.Variable(
        column.dims, values, {k: v for k, v in column.attrs.items() if k not in _RAW}
    )


def as_text(column: xr.Variable) -> xr.Variable:
    """Trimmed strings, empty where missing."""
    which, distinct = pd.factorize(column.values.ravel())
    words = [
        word.decode(errors="replace") if isinstance(word, bytes) else word for word in distinct
    ]
    text = np.array([*(str(word).strip() for word in words), ""], object)
    return xr.Variable(column.dims, text[which].reshape(column.shape), column.attrs)


def as_plain(column: xr.Variable) -> xr.Variable:
    """A column that rides along, in a form that NetCDF can hold."""
    if column.dtype != object or is_date(column.values):
        return column
    kind = pd.api.types.infer_dtype(column.values.ravel(), skipna=False)
    return column if kind == "string" else as_text(column)


def as_dates(column: xr.Variable) -> xr.Variable:
    """Dates in UTC, or numbers if the times are numbers."""
    if column.dtype.kind in "fiuM" or is_date(column.values):
        return column
    text = pd.Series(as_text(column).values, dtype=object)
    dates = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
    if dates.isna().all() and (text != "").any():
        raise ObservationError(
            f"the times are not dates ({text[text != ''].iloc[0]!r}): write them as YYYY-MM-DD hh:mm"
        )
    return xr.Variable(column.dims, dates.dt.tz_localize(None).to_numpy(), column.attrs)


def _given(table: Mapping[Hashable, xr.Variable], error: Any, rows: np.ndarray) -> np.ndarray:
    """The errors that one entry of ``error=`` gives to some rows."""
    if isinstance(error, str) and find(table, error) is not None:
        return as_numbers(error, table[find(table, error)], ()).values[rows]
    if isinstance(error, str):
        number, units = quantity(error, "error")
        if not units:
            return np.full(rows.size, number)
        stated = table["units"].values[rows] if "units" in table else np.full(rows.size, "")
        which, distinct = pd.factorize(stated)
        try:
            return number * np.array([conversion(units, own)[0] for own in distinct])[which]
        except XdaError as problem:
            raise ObservationError(
                f"error={error!r} does not fit the values' units ({listing(map(repr, distinct))}): "
                "give a bare number, or state the values' units with units="
            ) from problem
    try:
        return np.broadcast_to(np.asarray(error, np.float64), rows.shape)
    except (ValueError, TypeError) as problem:
        raise ObservationError(
            f"error= must be a number, {rows.size} numbers, a column's name or a dict by variable"
        ) from problem


def with_errors(table: Mapping[Hashable, xr.Variable], error: Any) -> xr.Variable:
    """The ``error`` column, overridden by the argument, and checked in every row with a value."""
    value, variable = table["value"].values, table["variable"].values
    errors = table["error"].values.copy() if "error" in table else np.full(value.size, np.nan)
    if isinstance(error, Mapping):
        which, distinct = pd.factorize(variable)
        for number, name in enumerate(distinct):
            if find(error, name) is not None:
                rows = np.flatnonzero(which == number)
                errors[rows] = _given(table, error[find(error, name)], rows)
    elif error is not None:
        errors[:] = _given(table, error, np.arange(value.size))
    wanted = np.isfinite(value)
    if "status" in table:
        wanted &= table["status"].values == Status.USED
    bad = np.flatnonzero(wanted & ~((errors > 0) & np.isfinite(errors)))
    if bad.size:
        named = listing(repr(name) for name in pd.unique(variable[bad]) if name)
        raise ObservationError(
            f"the error is zero, negative or absent in {bad.size} of {value.size} rows "
            f"({listing(bad)}; variable {named}): give a positive standard deviation in an "
            "'error' column or with error=, or leave them out with variables="
        )
    return xr.Variable("obs", errors, {"long_name": "standard deviation of the observation error"})
