"""Finding each variable's vertical coordinate, which may differ from column to column."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.errors import StateError, listing
from xda.state import units
from xda.state.conventions import VERTICAL_KINDS, attribute, is_marked, is_named, loaded
from xda.state.grids import Grid
from xda.state.horizontal import restagger

#: A lone level within this many metres of the surface marks a surface variable (2 m, 10 m).
SURFACE_LAYER = 10.0

#: cf-xarray insists on these, which real files seldom carry; they only label its result.
_TERM_NAMES = {
    "eta": "sea_surface_height_above_geoid",
    "depth": "sea_floor_depth_below_geoid",
    "zlev": "altitude",
    "orog": "surface_altitude",
    "ztop": "altitude_at_top_of_atmosphere_model",
}


@dataclass(frozen=True, eq=False)
class Vertical:
    """``kind`` is "pressure", "height", "depth" or "level" (anything else).

    The coordinate is ``values`` along ``dim`` or, if it varies by column, the layout's array
    named ``field``. A single level held as a scalar coordinate has no ``dim``.
    """

    name: Hashable
    dim: Hashable | None
    kind: str
    units: str
    values: np.ndarray
    positive_down: bool = False
    field: Hashable | None = None

    @property
    def at_surface(self) -> bool:
        if self.values.size > 1 or self.field or self.kind not in ("height", "depth"):
            return False
        return bool(abs(self.values[0] * self.metres) <= SURFACE_LAYER)

    @property
    def metres(self) -> float:
        """The unit of a height or depth."""
        return units.conversion(units.spelling(self.units) or "m", "m")[0]

    @property
    def logarithmic(self) -> bool:
        """Air pressure is interpolated in its logarithm."""
        return self.kind == "pressure" and self.positive_down and bool((self.values > 0).all())

    def surface_end(self, values: np.ndarray) -> np.ndarray:
        """The value nearest the surface, along the first axis."""
        if self.positive_down and self.kind in ("pressure", "level"):
            return np.fmax.reduce(values)
        # Heights of an ocean are negative and end at the top.
        lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
        return np.asarray(np.where(np.abs(highest) < np.abs(lowest), highest, lowest))


def _kind(name: Hashable, variable: xr.Variable) -> str:
    """What a coordinate measures, from its units where it has any, else from its names."""
    stated = attribute(variable, "units")
    label = (attribute(variable, "standard_name") or str(name)).lower()
    named = next((k for k, pattern in VERTICAL_KINDS.items() if re.fullmatch(pattern, label)), "")
    if not units.spelling(stated):
        return named or "level"
    measure = units.kind_of(stated)
    if measure == "length":
        down = attribute(variable, "positive").lower()
        return "depth" if down == "down" or (not down and named == "depth") else "height"
    return measure or "level"


def _describe(name: Hashable, variable: xr.Variable, dim: Hashable | None) -> Vertical:
    kind, stated = _kind(name, variable), attribute(variable, "units")
    label = f"{attribute(variable, 'standard_name')} {name}".lower()
    down = attribute(variable, "positive").lower() == "down" or "sigma" in label
    # "Down" ends at the surface only in the air; in the sea it starts there.
    in_water = "ocean" in label or "sea_water" in label or units.spelling(stated) == "dbar"
    down = (down or kind == "pressure") and not in_water and "soil" not in label
    values = (
        loaded(variable).values.astype(np.float64).ravel() if variable.ndim < 2 else np.empty(0)
    )
    return Vertical(name, dim, kind, stated, values, down, name if variable.ndim > 1 else None)


class VerticalFinder:
    """Gives variables their verticals, and collects the coordinates that vary by column."""

    def __init__(
        self, ds: xr.Dataset, taken: set[Hashable | None], axes: Mapping[str, list[str]]
    ) -> None:
        self.ds, self.taken, self.named = ds, taken, axes.get("level")
        self.fields: dict[Hashable, xr.Variable] = {}
        self._found: dict[object, Vertical | None] = {}

    def vertical(self, name: Hashable, grid: Grid) -> Vertical | None:
        variable = self.ds.variables[name]
        free = [dim for dim in variable.dims if dim not in self.taken and dim not in grid.dims]
        dims = [dim for dim in free if self._is_vertical(dim, grid)]
        if len(dims) > 1:
            raise StateError(
                f"{name!r} has several dimensions that look vertical ({listing(dims)}): "
                "name the one with axes={'level': ...}"
            )
        key = (dims[0] if dims else None, grid, frozenset(variable.dims))
        if key not in self._found:
            self._found[key] = self._along(dims[0], variable, grid) if dims else self._single()
        return self._found[key]

    def _coordinates(self, dim: Hashable) -> list[Hashable]:
        along = [
            n for n, v in self.ds.variables.items() if v.dims == (dim,) and v.dtype.kind in "fiu"
        ]
        return sorted((n for n in along if n == dim or n in self.ds.coords), key=lambda n: n != dim)

    def _is_vertical(self, dim: Hashable, grid: Grid) -> bool:
        if self.named:
            return any(dim in self.ds[name].dims for name in self.named)
        return is_named(dim, "level") or any(map(self._looks_vertical, self._coordinates(dim)))

    def _looks_vertical(self, name: Hashable) -> bool:
        variable = self.ds.variables[name]
        if (
            is_marked(variable, "level")
            or is_named(name, "level")
            or attribute(variable, "formula_terms")
        ):
            return True
        return units.kind_of(attribute(variable, "units")) == "pressure"

    def _single(self) -> Vertical | None:
        """The level of a Dataset that was cut down to one."""
        lone = [
            _describe(name, coordinate.variable, None)
            for name, coordinate in self.ds.coords.items()
            if not coordinate.ndim
            and coordinate.dtype.kind in "fiu"
            and (is_marked(coordinate.variable, "level") or is_named(name, "level"))
        ]
        lone = [vertical for vertical in lone if vertical.kind != "level"]
        layered = any(is_named(dim, "level") for dim in self.ds.dims)
        return lone[0] if len(lone) == 1 and not layered else None

    def _along(self, dim: Hashable, variable: xr.Variable, grid: Grid) -> Vertical:
        name: Hashable
        for name in self.named or ():
            coordinate = self.ds[name].variable
            if dim in coordinate.dims and set(coordinate.dims) <= set(variable.dims):
                return self._register(name, coordinate, dim, grid)
        names = self._coordinates(dim)
        for name in names:
            decoded = self._from_formula(name)
            if decoded is not None and set(decoded.dims) <= set(variable.dims):
                return self._register(f"{name} (decoded)", decoded, dim, grid)
        plain = [_describe(name, self.ds.variables[name], dim) for name in names]
        physical = [vertical for vertical in plain if vertical.kind != "level"]
        varying = None if physical else self._varying(dim, variable)
        if varying:
            return self._register(*varying, dim, grid)
        return (physical or plain or [_describe(dim, self.ds[dim].variable, dim)])[0]

    def _from_formula(self, name: Hashable) -> xr.Variable | None:
        """The pressure or height that CF formula terms give, if all of them are present."""
        coordinate = self.ds.variables[name]
        terms = dict(re.findall(r"(\w+)\s*:\s*(\S+)", attribute(coordinate, "formula_terms")))
        if not terms or not set(terms.values()) <= set(self.ds.variables):
            return None
        from cf_xarray import parametric

        standard_name = attribute(coordinate, "standard_name")
        arrays = {
            key.lower(): self.ds[source].reset_coords(drop=True) for key, source in terms.items()
        }
        scale = next((arrays[k] for k in ("ps", "orog", "depth", "p0") if k in arrays), None)
        stated = attribute(scale.variable, "units") if scale is not None else ""
        for key, term in arrays.items():
            own = attribute(term.variable, "units")
            if own != stated and units.convertible(own, stated):
                term = term * units.conversion(own, stated)[0]
            arrays[key] = term.assign_attrs(standard_name=_TERM_NAMES.get(key, key))
        if standard_name not in parametric.TRANSFORM_FROM_STDNAME:
            return None
        try:
            decoded = parametric.TRANSFORM_FROM_STDNAME[standard_name].from_terms(arrays).decode()
        except (KeyError, ValueError) as problem:
            raise StateError(
                f"the formula terms of {name!r} cannot be used ({problem}): mend them, or keep to "
                f"model levels with axes={{'level': {name!r}}}"
            ) from problem
        kind = "air_pressure" if {"ps", "p0"} & set(arrays) else "altitude"
        return xr.Variable(decoded.dims, decoded.data, {"standard_name": kind, "units": stated})

    def _varying(self, dim: Hashable, variable: xr.Variable) -> tuple[str, xr.Variable] | None:
        """A pressure or height field on model levels; pressure first."""
        pool = {str(name): field for name, field in self.ds.variables.items() if field.ndim > 1}
        if {"P", "PB"} <= set(pool):
            # WRF splits its pressure into a perturbation and a base, both at cell centres.
            total = pool["P"] + pool["PB"]
            total.attrs = {"units": attribute(pool["PB"], "units") or "Pa"}
            for face in variable.dims:
                centre = str(face).removesuffix("_stag")
                if centre != face and centre in total.dims:
                    total = restagger(total, centre, face)
            pool = {"pressure": total}
        for kind, pattern in VERTICAL_KINDS.items():
            for name, field in pool.items():
                label = (attribute(field, "standard_name") or name).lower()
                fits = dim in field.dims and set(field.dims) <= set(variable.dims)
                stated = units.spelling(attribute(field, "units"))
                if fits and stated and re.fullmatch(pattern, label) and _kind(name, field) == kind:
                    return name, field
        return None

    def _register(
        self, name: Hashable, coordinate: xr.Variable, dim: Hashable, grid: Grid
    ) -> Vertical:
        if coordinate.ndim == 1:
            return _describe(name, coordinate, dim)
        sizes = {d: self.ds.sizes[d] for d in (*coordinate.dims, *grid.dims)}
        key = f"{name} on ({listing(sizes)})"
        self.fields[key] = coordinate.set_dims(sizes)
        found = _describe(name, coordinate, dim)
        return Vertical(name, dim, found.kind, found.units, found.values, found.positive_down, key)
