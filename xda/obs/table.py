"""The observation table, made from whatever holds observations in memory."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import ObservationError, SizeError, listing
from xda.obs import columns as names
from xda.obs.status import DELIBERATE, as_variable
from xda.obs.values import as_dates, as_numbers, as_plain, as_text, with_errors
from xda.state.conventions import attribute
from xda.state.units import spelling

#: Written to every table, and raised when a stored table's meaning changes.
FORMAT_VERSION = 1
#: A table this long takes about 10 GB to build.
MOST_ROWS = 100_000_000

Columns = dict[Hashable, xr.Variable]
_COORDINATES = ("lat", "lon", "level", "time", "units")


def observations(
    data: Any,
    *,
    error: Any = None,
    variables: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    units: str | Mapping[str, str] | None = None,
    fill_values: Sequence[float] = (),
) -> xr.Dataset:
    """Make the observation table from a DataFrame, Dataset, DataArray or dict of columns.

    A long table has a ``value`` column and, if it observes several things, ``variable``. A wide
    one has a column for each (``t2m``, with ``t2m_error``), on stations or on a grid.

    Parameters
    ----------
    error
        The standard deviation of the error: one number, one for each row, the name of a column,
        or a dict by variable. It overrides the table's own.
    variables
        The variables to keep. A wide table otherwise gives those that have an error.
    columns
        New names for columns, as in ``{"Breite": "lat", "temp": "t2m"}``.
    units
        The units of the values, or a dict by variable, with the key ``"level"`` for the levels.
    fill_values
        Numbers that mean "missing", besides the customary ones such as -999.

    Returns
    -------
    A Dataset on the dimension ``obs``, with ``value``, ``error`` and ``variable``.
    """
    return as_table(data, error, variables, columns, units, fill_values)


def as_table(
    data: Any,
    error: Any = None,
    variables: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    units: str | Mapping[str, str] | None = None,
    fill_values: Sequence[float] = (),
    state: xr.Dataset | None = None,
) -> xr.Dataset:
    """``observations``, told by a ``state`` which columns of a wide table are meant."""
    ds = _as_dataset(data)
    if int(ds.attrs.get("xda_format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise ObservationError("the table was stored by a newer xda: upgrade to open it")
    found = names.renamed(ds, columns)
    wanted = [variables] if isinstance(variables, str) else list(variables or ())
    if "value" in found:
        table = _flatten(found, ["value"])
    else:
        measured = _measured(found, set(ds.coords), wanted, error, state)
        table, wanted = _stack(found, measured), []
    size = table["value"].size

    if "variable" not in table:
        lone = list(error) if isinstance(error, Mapping) and len(error) == 1 else wanted[:1] or [""]
        table["variable"] = xr.Variable("obs", np.full(size, lone[0], object))
    for name, column in table.items():
        if name in ("value", "error", "lat", "lon", "level"):
            table[name] = as_numbers(name, column, fill_values)
        elif name in ("variable", "units", "level_units"):
            table[name] = as_text(column)
        else:
            table[name] = as_dates(column) if name == "time" else as_plain(column)
    _set_units(table, units)
    _set_status(table)
    if wanted:
        absent = set(wanted) - set(pd.unique(table["variable"].values))
        if absent:
            have = listing(pd.unique(table["variable"].values), 20)
            raise ObservationError(f"variables= names {listing(absent)}, but the table has {have}")
        keep = np.flatnonzero(pd.Series(table["variable"].values, dtype=object).isin(wanted))
        table = {name: column.isel({"obs": keep}, "ignore") for name, column in table.items()}
        error = np.asarray(error)[keep] if np.shape(error) == (size,) else error
    table["error"] = with_errors(table, error)
    result = xr.Dataset(table, attrs={**ds.attrs, "xda_format_version": FORMAT_VERSION})
    own = {"value", "error", "variable", "hx", "status"}
    return result.set_coords([n for n in table if n in _COORDINATES or n in set(ds.coords) - own])


def _as_dataset(data: Any) -> xr.Dataset:
    if isinstance(data, xr.Dataset):
        return data
    if isinstance(data, xr.DataArray):
        return data.to_dataset(name="value" if data.name is None else data.name)
    if isinstance(data, Mapping | list):
        try:
            scalars = isinstance(data, Mapping) and not any(map(np.ndim, data.values()))
            data = pd.DataFrame([data] if scalars else data)
        except ValueError as problem:
            raise ObservationError(f"the columns do not make a table: {problem}") from problem
    if isinstance(data, pd.Series):
        data = data.to_frame("value" if data.name is None else data.name)
    if not isinstance(data, pd.DataFrame):
        raise ObservationError(
            f"the observations are a {type(data).__name__}: give a DataFrame, Dataset, DataArray, "
            "dict of columns or the path of a file"
        )
    indexed = [n for n in data.index.names if n is not None and n not in data.columns]
    if isinstance(data.index, pd.DatetimeIndex) and not indexed and "time" not in data.columns:
        data, indexed = data.rename_axis("time"), ["time"]
    frame = data.reset_index(indexed) if indexed else data
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise ObservationError(f"the table has more than one column called {repeated}: rename them")
    return xr.Dataset({str(name): ("obs", _array(frame[name])) for name in frame.columns})


def _array(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return series.dt.tz_convert("UTC").dt.tz_localize(None).to_numpy()
    if isinstance(series.dtype, np.dtype):
        return series.to_numpy()
    if pd.api.types.is_numeric_dtype(series.dtype):
        return series.to_numpy(np.float64, na_value=np.nan)
    return series.to_numpy(object)


def _error_of(found: Collection[Hashable], name: Hashable) -> Hashable | None:
    partners = (names.find(found, f"{name}{ending}") for ending in names.ERROR_ENDINGS)
    return next((partner for partner in partners if partner is not None), None)


def _measured(
    found: Columns, coords: set[Hashable], wanted: list[str], error: Any, state: xr.Dataset | None
) -> dict[Hashable, Hashable]:
    """The columns of a wide table that hold observations, by the variable that they observe."""
    asked = wanted or (list(error) if isinstance(error, Mapping) else [])
    chosen: dict[Hashable, Any] = {name: names.find(found, name) for name in asked}
    if None in chosen.values():
        absent = listing(name for name, column in chosen.items() if column is None)
        raise ObservationError(
            f"the table has no column {absent}, only {listing(found, 20)}: "
            "rename one with columns={'old': 'new'}"
        )
    if wanted:
        return chosen
    partners = {name: _error_of(found, name) for name in found}
    taken = {*names.ROLES, *coords, *partners.values(), *chosen.values()}
    taken |= {attribute(column, "bounds") for column in found.values()}
    taken |= {error} if isinstance(error, str) else set()
    numeric = [n for n, column in found.items() if n not in taken and column.dtype.kind in "fiu"]
    paired = [name for name in numeric if partners[name] is not None]
    if asked or (paired and error is None):
        return chosen | {name: name for name in paired}
    known = []
    if state is not None:
        standard = {attribute(v.variable, "standard_name") for v in state.data_vars.values()} - {""}
        numeric = [name for name in numeric if name not in state.coords and name not in state.dims]
        known = [
            name
            for name in numeric
            if names.find(state.data_vars, name) is not None
            or {name, attribute(found[name], "standard_name")} & standard
        ]
    plain = [name for name in numeric if not names.is_descriptive(name) and found[name].ndim]
    picked = known or plain or numeric[-1:] * (len(numeric) == 1)
    if not picked:
        raise ObservationError(
            f"none of the columns ({listing(found, 20)}) holds observed values: call one 'value', "
            "or name them with variables="
        )
    return {name: name for name in picked}


def _flatten(found: Columns, measured: list[Hashable]) -> Columns:
    """Everything on one dimension. A grid's gaps are no observations, so they get no rows."""
    value = found[measured[0]]
    dims = value.dims
    if value.size > MOST_ROWS:
        raise SizeError(
            f"{measured[0]!r} has {value.size:,} values and a table holds {MOST_ROWS:,}: "
            "select a time or a region, or coarsen it first"
        )
    if len(dims) > 1:
        cells = np.nonzero(pd.notna(value.values))
        index = {dim: xr.Variable("obs", at) for dim, at in zip(dims, cells, strict=True)}
    size = len(cells[0]) if len(dims) > 1 else value.size
    table: Columns = {}
    for name, column in found.items():
        own = set(column.dims) <= set(dims)
        if not own and len(dims) != 1:
            continue
        data, order = column.values, column.dims
        if len(dims) > 1 and order:
            data, order = xr.Variable(order, data).isel(index, "ignore").values, ("obs",)
        elif not order:
            if "grid_mapping_name" in column.attrs:
                continue
            data, order = np.broadcast_to(data, size).copy(), ("obs",)
        order = tuple("obs" if dim in dims else dim for dim in order)
        table[name] = xr.Variable(order, data, column.attrs)
    return table


def _stack(found: Columns, measured: Mapping[Hashable, Hashable]) -> Columns:
    """A wide table made long: all rows of the first variable, then of the next."""
    own = {column: _error_of(found, column) for column in measured.values()}
    others = {n: c for n, c in found.items() if n not in own and n not in own.values()}
    pieces = []
    for variable, column in measured.items():
        piece = {**others, "value": found[column]}
        if own[column] is not None:
            piece["error"] = found[own[column]]
        piece = _flatten(piece, ["value"])
        piece["value"] = as_numbers(column, piece["value"], ())
        size, stated = piece["value"].size, spelling(attribute(found[column], "units"))
        labels = {
            "variable": str(variable),
            "standard_name": attribute(found[column], "standard_name"),
        }
        for label, text in {**labels, "units": stated and found[column].attrs["units"]}.items():
            if text:
                piece[label] = xr.Variable("obs", np.full(size, text, object))
        for label in {"value", "error"} & piece.keys():
            piece[label] = xr.Variable("obs", piece[label].values)
        pieces.append(piece)
    if len(pieces) == 1:
        return pieces[0]
    if sum(piece["value"].size for piece in pieces) > MOST_ROWS:
        raise SizeError(f"a table holds {MOST_ROWS:,} rows: choose fewer with variables=")
    table = {}
    for name in dict.fromkeys(name for piece in pieces for name in piece):
        model = next(piece[name] for piece in pieces if name in piece)
        if "obs" not in model.dims:
            table[name] = model
            continue
        blank = {"O": "", "U": "", "S": b"", "M": np.datetime64("NaT", "s")}.get(
            model.dtype.kind, np.nan
        )
        filled = [p.get(name, xr.Variable("obs", np.full(p["value"].size, blank))) for p in pieces]
        table[name] = xr.Variable(model.dims, xr.Variable.concat(filled, "obs").values, model.attrs)
    return table


def _set_units(table: Columns, units: str | Mapping[str, str] | None) -> None:
    given = dict(units) if isinstance(units, Mapping) else {}
    for name in [n for n in given if n in table and n not in ("value", "error")]:
        if name == "level" or not (table["variable"].values == name).any():
            table[name] = table[name].copy(deep=False)
            table[name].attrs["units"] = given.pop(name)
            if name == "level":
                table.pop("level_units", None)
    whole = units if isinstance(units, str) else given.pop("value", "")
    if "units" not in table:
        whole = whole or (
            spelling(attribute(table["value"], "units")) and table["value"].attrs["units"]
        )
    if not (whole or given):
        return
    variable = table["variable"].values
    stated = (
        np.full(variable.size, whole, object)
        if whole or "units" not in table
        else table["units"].values.copy()
    )
    for name, text in given.items():
        rows = variable == names.find(pd.unique(variable), name)
        if not rows.any():
            have = listing(pd.unique(variable), 20)
            raise ObservationError(f"units= names {name!r}, but the table observes {have}")
        stated[rows] = text
    table["units"] = xr.Variable("obs", stated)
    table["value"].attrs.pop("units", None)


def _set_status(table: Columns) -> None:
    """A ``status`` column is xda's flag or nothing: someone else's codes must not pass for it."""
    column = table.get("status")
    if column is None:
        return
    meanings = column.attrs.get("flag_meanings", "used missing_value")
    codes = as_variable(np.empty(0)).attrs["flag_values"]
    if column.dtype.kind in "fiu" and meanings.startswith("used missing_value"):
        values = np.nan_to_num(column.values)
        if np.isin(values, codes if "flag_meanings" in column.attrs else (0, *DELIBERATE)).all():
            table["status"] = as_variable(values)
            return
    table["status_original"] = table.pop("status")
