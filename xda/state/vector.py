"""Some fields of a state as one vector, for the methods that think in matrices."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import OptionError, listing
from xda.state.layout import Field, Layout


class Vector:
    """The fields one after another, each in its own C order, without the member dimension.

    Batches of vectors are (k, size). ``ds`` supplies the labels.
    """

    def __init__(self, ds: xr.Dataset, layout: Layout, fields: Sequence[Field]) -> None:
        self.ds, self.layout = ds, layout
        self.fields = {field.name: field for field in fields}
        self.dims = {f.name: tuple(d for d in f.dims if d != layout.member) for f in fields}
        self.shapes = {n: tuple(layout.sizes[d] for d in dims) for n, dims in self.dims.items()}
        edges = np.cumsum([0, *map(math.prod, self.shapes.values())]).tolist()
        self.spans = dict(zip(self.fields, map(slice, edges, edges[1:]), strict=False))
        self.size: int = edges[-1]

    def pack(self, values: Mapping[Hashable, Any]) -> np.ndarray:
        """(members, size) from arrays in the layout's shapes."""
        x = np.empty((self.layout.members, self.size))
        for name, field in self.fields.items():
            array = np.asarray(values[name])
            if self.layout.member in field.dims:
                array = np.moveaxis(array, field.dims.index(self.layout.member), 0)
            x[:, self.spans[name]] = array.reshape(-1, math.prod(self.shapes[name]))
        return x

    def split(self, x: np.ndarray) -> dict[Hashable, np.ndarray]:
        """Each field's part of (..., size), in its shape."""
        return {
            n: x[..., span].reshape(x.shape[:-1] + self.shapes[n]) for n, span in self.spans.items()
        }

    def unpack(self, x: np.ndarray) -> dict[Hashable, np.ndarray]:
        """The reverse of ``pack``, in the state's dtypes."""
        member, values = self.layout.member, {}
        for name, part in self.split(x.reshape(-1, self.size)).items():
            dims = self.fields[name].dims
            array = np.moveaxis(part, 0, dims.index(member)) if member in dims else part[0, ...]
            values[name] = array.astype(self.ds.variables[name].dtype, copy=False)
        return values

    def labelled(self, x: np.ndarray, lead: Sequence[Hashable] = ()) -> xr.Dataset:
        """(..., size) as a Dataset with the state's coordinates and ``lead`` dimensions in front."""
        parts = {name: ((*lead, *self.dims[name]), part) for name, part in self.split(x).items()}
        dims = {dim for own in self.dims.values() for dim in own}
        return xr.Dataset(
            parts, {n: c.variable for n, c in self.ds.coords.items() if set(c.dims) <= dims}
        )

    def aligned(
        self, name: Hashable, given: Any, what: str, lead: Sequence[Hashable] = ()
    ) -> xr.Variable:
        """A number or a labelled array, in a field's order and labels; not yet broadcast."""
        dims = self.dims[name]
        if not isinstance(given, xr.DataArray):
            given = np.asarray(given, np.float64)
            if given.shape not in ((), self.shapes[name]):
                raise OptionError(f"{what} does not have the shape of {name!r}: give a DataArray")
            return xr.Variable(dims[: given.ndim], given).set_dims(dims)
        for dim in (d for d in given.dims if d not in lead):
            if dim in given.indexes and dim in self.ds.indexes:
                have, want = given.indexes[dim], self.ds.indexes[dim]
                near = want.dtype.kind == "f" and have.size == want.size and np.allclose(have, want)
                at = np.arange(want.size) if near or have.equals(want) else have.get_indexer(want)
                given = given.isel({dim: at[at >= 0]})
            if dim not in dims or given.sizes[dim] != self.layout.sizes[dim]:
                raise OptionError(
                    f"{what} does not cover {name!r} ({listing(dims)}) along {dim!r}: put it on "
                    "the state's grid, for example with .interp_like"
                )
        return given.variable.set_dims((*lead, *dims))

    def check_names(self, given: Any, what: str) -> None:
        """A misspelt key would leave a variable out."""
        absent = [name for name in given if name not in self.ds] if type(given) is dict else []
        if absent:
            raise OptionError(
                f"{what}= names {listing(absent)}, but the state has {listing(self.ds, 20)}"
            )

    def gather(self, given: Any, what: str, lead: Sequence[Hashable] = ()) -> np.ndarray:
        """(..., size) from one value for all fields, or a mapping in which absent ones are zero."""
        each = by_name(given, list(self.fields))
        parts = {name: self.aligned(name, own, what, lead) for name, own in each.items()}
        front = next(iter(parts.values())).shape[: len(lead)]
        x = np.zeros((*front, self.size))
        for name, part in parts.items():
            whole = np.broadcast_to(part.values, front + self.shapes[name])
            x[..., self.spans[name]] = whole.reshape(*front, -1)
        return x


def names_in(given: Any) -> list[Hashable] | None:
    """The variables for which a per-variable setting has an entry; None if it is for any."""
    if isinstance(given, xr.Dataset):
        return list(given.data_vars)
    return list(given) if isinstance(given, Mapping) else None


def by_name(given: Any, names: Sequence[Hashable]) -> dict[Hashable, Any]:
    """A per-variable setting for those of ``names`` that it covers."""
    own = names_in(given)
    if own is None:
        lone = isinstance(given, xr.DataArray) and given.name in names
        return dict.fromkeys([given.name] if lone else names, given)
    if not set(own) & set(names):
        raise OptionError(
            f"the covariance is for {listing(own)}, but the state has {listing(names)}"
        )
    return {name: given[name] for name in names if name in own}
