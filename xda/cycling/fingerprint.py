"""A digest of settings that is the same in every process, to tell whether a store may resume."""

import dataclasses
import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Real
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, xr.DataArray):
        value = {None: value.variable, **value.coords.variables}
    elif isinstance(value, xr.Dataset):
        value = dict(value.variables)
    elif isinstance(value, xr.Variable):
        value = (value.dims, value.values, value.attrs.get("units"))
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        # Options at their defaults are left out, so that a later release may add more.
        given = [(f, getattr(value, f.name)) for f in dataclasses.fields(value) if f.compare]
        own = {
            f.name: v for f, v in given if not (isinstance(v, Real | str | None) and v == f.default)
        }
        value = (type(value).__name__, own)
    elif isinstance(value, partial):
        value = (value.func, value.args, value.keywords)
    elif callable(value):
        code = getattr(value, "__code__", None)
        cells = [cell.cell_contents for cell in getattr(value, "__closure__", None) or ()]
        held = [c for c in cells if isinstance(c, Real | str | np.ndarray | xr.DataArray)]
        value = (getattr(value, "__name__", type(value).__name__), code, held)
    elif isinstance(value, CodeType):
        constants = [c for c in value.co_consts if not isinstance(c, frozenset)]
        value = (value.co_code.hex(), value.co_names, constants)

    if isinstance(value, np.ndarray):
        yield f"{value.shape}{value.dtype.kind}".encode()
        if value.dtype.kind in "OUS":
            value = pd.util.hash_array(value.astype(str).astype(object).ravel())
        yield np.ascontiguousarray(
            value.astype("M8[us]") if value.dtype.kind == "M" else value
        ).tobytes()
    elif isinstance(value, Mapping | list | tuple):
        for item in (
            sorted(value.items(), key=lambda kv: str(kv[0]))
            if isinstance(value, Mapping)
            else value
        ):
            yield from _pieces(item)
        yield b";"
    else:
        yield f"{float(value) if isinstance(value, Real) else value},".encode()


def fingerprint(value: Any) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(piece)
    return digest.hexdigest()[:16]
