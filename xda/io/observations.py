"""Opening a file of observations."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from xda.errors import ObservationError
from xda.obs.table import as_table


def open_observations(
    path: str | os.PathLike[str],
    *,
    error: Any = None,
    variables: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    units: str | Mapping[str, str] | None = None,
    fill_values: Sequence[float] = (),
) -> xr.Dataset:
    """Read a CSV or NetCDF file into the observation table; options as in ``observations``."""
    return as_table(read(path), error, variables, columns, units, fill_values)


def read(path: str | os.PathLike[str]) -> Any:
    """The file's contents, in a form that ``as_table`` takes."""
    try:
        with open(path, "rb") as file:
            start = file.read(4)
    except OSError as problem:
        raise ObservationError(f"cannot read {path}: {problem.strerror}") from problem
    if start[:3] == b"CDF" or start == b"\x89HDF":
        return xr.load_dataset(path)
    return pd.read_csv(path)
