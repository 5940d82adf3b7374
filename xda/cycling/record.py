"""The result of a cycle, filled in as it runs."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import SizeError
from xda.obs.status import as_variable

#: Raised when the meaning of a stored cycle changes.
FORMAT_VERSION = 1
#: The most bytes of one variable's history that are kept in memory.
MOST_BYTES = 8e9

Variables = Mapping[Hashable, xr.Variable]


class Record:
    """Arrays along ``time`` in each node, and along ``obs`` in the node "observations".

    An array is made when it is first written to.
    """

    def __init__(
        self, initial: xr.Dataset, times: np.ndarray, table: xr.Dataset, status: np.ndarray
    ) -> None:
        self.initial, self.times, self.done = initial, times, 0
        self.table = table.assign(status=as_variable(status))
        self.arrays: dict[str, dict[Hashable, Any]] = {"observations": {"status": status.copy()}}
        self.dims: dict[tuple[str, Hashable], tuple[Hashable, ...]] = {
            ("observations", "status"): ("obs",)
        }

    def write(self, node: str, where: Any, variables: Variables) -> None:
        """Set one time, or in "observations" some rows."""
        arrays = self.arrays.setdefault(node, {})
        for name, variable in variables.items():
            if name not in arrays:
                sizes: dict[Hashable, int] = {"time": self.times.size, **variable.sizes}
                if node == "observations":
                    sizes = {**variable.sizes, "obs": self.table.sizes["obs"]}
                self.dims[node, name] = tuple(sizes)
                arrays[name] = self._allocate(node, name, sizes, variable.dtype)
            arrays[name][where] = variable.data

    def _allocate(
        self, node: str, name: Hashable, sizes: Mapping[Any, int], dtype: np.dtype
    ) -> Any:
        if np.prod(list(sizes.values()), dtype=float) * dtype.itemsize > MOST_BYTES:
            raise SizeError(
                f"the history of {name!r} is past the limit of {MOST_BYTES / 1e9:g} GB in memory: "
                "write it to disk with store=, or pass keep='mean'"
            )
        return np.full(tuple(sizes.values()), np.nan, dtype)

    def attrs(self, node: str, name: Hashable) -> dict:
        """A variable keeps its attributes, and its spread has its units."""
        variables = self.initial.variables if node != "observations" else self.table.variables
        if name in variables:
            return {
                k: v
                for k, v in variables[name].attrs.items()
                if "range" not in k and "valid_" not in k
            }
        of = variables.get(str(name).removesuffix("_spread"))
        return {"units": of.attrs["units"]} if of is not None and "units" in of.attrs else {}

    def frame(self, node: str, dims: set[Hashable]) -> xr.Dataset:
        """All of a node that does not change."""
        coords = {
            n: c.variable
            for n, c in self.initial.coords.items()
            if n != "time" and set(c.dims) <= dims
        }
        if node == "observations":
            labels = {n: c for n, c in coords.items() if c.ndim and n not in self.table.variables}
            return self.table.drop_vars("status").assign_coords(labels).drop_encoding()
        attrs = {key: value for key, value in self.initial["time"].attrs.items() if key != "bounds"}
        return xr.Dataset(
            coords={**coords, "time": ("time", self.times, attrs)}, attrs=self.initial.attrs
        ).drop_encoding()

    def commit(
        self, done: int, values: Mapping[Hashable, np.ndarray], memory: Mapping[str, np.ndarray]
    ) -> None:
        """Mark the first ``done`` cycles as complete."""
        self.done = done

    def result(self, rows: int | None = None) -> xr.DataTree:
        """The complete cycles."""
        nodes = {}
        for node, arrays in self.arrays.items():
            made = {
                n: xr.Variable(self.dims[node, n], a, self.attrs(node, n))
                for n, a in arrays.items()
            }
            ds = self.frame(
                node, {dim for variable in made.values() for dim in variable.dims}
            ).assign(made)
            nodes[node] = (
                ds.isel(obs=slice(rows))
                if node == "observations"
                else ds.isel(time=slice(self.done))
            )
        return xr.DataTree.from_dict(
            {"/": xr.Dataset(attrs={"xda_format_version": FORMAT_VERSION}), **nodes}
        )
