"""The covariance whose correlation depends on distance alone."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.base import Covariance, Matrix
from xda.covariance.explicit import deviations
from xda.covariance.spatial import MOST_EXACT, Horizontal, Part, Sheets, level_heights
from xda.errors import OptionError, listing
from xda.kernels.correlation import SHAPES, random_fields
from xda.state import units
from xda.state.grids import Grid
from xda.state.vector import Vector, by_name


@dataclass(frozen=True, eq=False)
class Isotropic(Covariance):
    """A standard deviation, and a correlation that falls with distance.

    Variables are independent of each other, and so are times and any further dimensions. On the
    sphere r is the chord, which keeps every shape positive definite.

    Parameters
    ----------
    std
        A number, a DataArray, or a dict or Dataset by variable; variables that it leaves out are
        not analysed.
    length
        L in the formulas below: "300 km", or a number.
    shape
        With s = r / L: "gaussian", exp(-s^2 / 2); "exponential", exp(-s); "soar",
        (1 + s) exp(-s); "matern" (of order 5/2), (1 + s + s^2 / 3) exp(-s); or "gaspari-cohn",
        which follows the Gaussian near zero and ends at s = 3.65.
    vertical_length
        The same between levels: "150 hPa", "0.3 scale heights", or a number. Without it the
        levels are independent.
    """

    std: Any
    length: float | str
    shape: str = "gaussian"
    vertical_length: float | str | None = None

    def __post_init__(self) -> None:
        units.quantity(self.length, "length")
        if self.vertical_length is not None:
            units.quantity(self.vertical_length, "vertical_length")
        if self.shape not in SHAPES:
            raise OptionError(f"shape={self.shape!r} is unknown: use {listing(SHAPES)}")

    def _names(self, names: Sequence[Hashable]) -> list[Hashable]:
        return list(by_name(self.std, names))

    def _bind(self, vector: Vector) -> "Separable":
        vector.check_names(self.std, "std")
        return Separable(self, vector)

    def _draw(
        self, vector: Vector, rng: np.random.Generator, count: int, dim: Hashable
    ) -> xr.Dataset:
        """The same fields as the matrix gives, but tile by tile where the state is lazy."""
        bound = self._bind(vector)
        if not any(vector.ds.variables[name].chunks for name in bound.parts):
            return vector.labelled(bound.sample(rng, count), [dim])
        from xda.blocks.generate import over_grid

        drawn = {}
        for name, part in bound.parts.items():
            chunks, grid = vector.ds.variables[name].chunksizes, part.horizontal.grid
            sheets = bound.sheets[name]
            if grid.size <= MOST_EXACT:
                values = part.fields(rng, count * sheets.count).reshape(count, *sheets.moved)
            else:
                front = (count, *sheets.moved[: -len(grid.dims)])
                values = over_grid(
                    partial(_waves_on, *part.waves(rng, count * sheets.count)), front, grid, chunks
                )
            std = vector.aligned(name, by_name(self.std, [name])[name], "std").fillna(0)
            own = xr.Variable((dim, *sheets.dims), values).transpose(dim, *vector.dims[name])
            drawn[name] = own * std.squeeze()
        return xr.Dataset({name: drawn.get(name, 0.0) for name in vector.fields})


def _waves_on(waves: np.ndarray, amplitudes: np.ndarray, grid: Grid) -> np.ndarray:
    return random_fields(grid.points(), waves, amplitudes)


class Separable(Matrix):
    """``heights`` are the levels of the variables whose levels are correlated, in vertical lengths."""

    def __init__(self, covariance: Isotropic, vector: Vector) -> None:
        self.covariance, self.vector, self.size = covariance, vector, vector.size
        self.parts: dict[Hashable, Part] = {}
        self.sheets: dict[Hashable, Sheets] = {}
        self.heights: dict[Hashable, np.ndarray] = {}
        layout, grids = vector.layout, {}
        for field in covariance._fields(list(vector.fields.values())):
            if field.grid not in grids:
                grids[field.grid] = Horizontal.of(
                    layout, field, covariance.shape, covariance.length, "length"
                )
            sheets = self.sheets[field.name] = Sheets(vector, field)
            vertical = np.eye(sheets.levels)
            if covariance.vertical_length is not None and sheets.levels > 1:
                z = self.heights[field.name] = level_heights(
                    layout, field, covariance.vertical_length, "vertical_length"
                )
                vertical = SHAPES[covariance.shape](np.abs(z[:, None] - z))
            self.parts[field.name] = Part(grids[field.grid], vertical)

    @cached_property
    def std(self) -> np.ndarray:
        return deviations(self.vector, self.covariance.std)

    def apply(self, x: np.ndarray) -> np.ndarray:
        x, out = x * self.std, np.zeros(x.shape)
        for name, sheets in self.sheets.items():
            out[:, sheets.span] = sheets.flat(self.parts[name].apply(sheets.take(x)))
        return out * self.std

    def variance(self) -> np.ndarray:
        return self.std**2

    def among(self, rows: np.ndarray) -> np.ndarray:
        out = np.zeros((rows.size, rows.size))
        for name, sheets in self.sheets.items():
            own = np.flatnonzero((rows >= sheets.span.start) & (rows < sheets.span.stop))
            sheet, level, column = sheets.indices(rows[own] - sheets.span.start)
            out[np.ix_(own, own)] = self.parts[name].among(level, column) * np.equal.outer(
                sheet, sheet
            )
        return out * np.outer(self.std[rows], self.std[rows])

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        out = np.zeros((count, self.size))
        for name, sheets in self.sheets.items():
            out[:, sheets.span] = sheets.flat(
                self.parts[name].fields(rng, count * sheets.count).reshape(count, -1)
            )
        return out * self.std
