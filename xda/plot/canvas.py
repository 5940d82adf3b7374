"""What the pictures share: axes, and one horizontal field on any grid."""

from typing import Any

import numpy as np
import xarray as xr

from xda.errors import OptionError, XdaError, listing
from xda.state.grids import Grid, Rectilinear, Unstructured


def need_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as problem:
        raise XdaError("pictures need matplotlib: pip install matplotlib") from problem


def current(ax: Any) -> Any:
    if ax is not None:
        return ax
    need_matplotlib()
    from matplotlib import pyplot

    return pyplot.gca()


def label(array: xr.DataArray) -> str:
    name, units = array.attrs.get("long_name", array.name or ""), array.attrs.get("units", "1")
    return f"{name}" if units == "1" else f"{name} [{units}]"


def choose(names: list[Any], variable: Any) -> Any:
    if variable is not None and variable not in names:
        raise OptionError(f"variable={variable!r} is none of {listing(names, 20)}")
    return names[0] if variable is None else variable


def longitudes(lon: np.ndarray, grid: Grid) -> np.ndarray:
    """In the range in which the grid is in one piece."""
    own = grid.coordinates[1][np.isfinite(grid.coordinates[1])]
    ring = np.unique(own % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    west = (
        ring[(gaps.argmax() + 1) % ring.size] - gaps.max() / 2
        if gaps.max() > 20
        else own.min() - 1e-6
    )
    west = west - 360 if west + min(gaps.max(), 360) / 2 > 180 else west
    return (lon - west) % 360 + west


def colours(values: np.ndarray, signed: bool, style: dict[str, Any]) -> dict[str, Any]:
    """Signed values get a diverging map that is centred on zero."""
    if not signed:
        return style
    finite = np.abs(values[np.isfinite(values) & (values != 0)])
    reach = style.get("vmax", np.quantile(finite, 0.995) if finite.size else 1.0)
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, **style}


def frame(ax: Any, grid: Grid) -> None:
    if grid.space.spherical:
        ax.set(xlabel="longitude [°E]", ylabel="latitude [°N]")
    else:
        ax.set(xlabel=grid.names[-1], **({"ylabel": grid.names[0]} if len(grid.names) > 1 else {}))


def field(array: xr.DataArray, grid: Grid, ax: Any, signed: bool, style: dict[str, Any]) -> Any:
    """Draw a field that has only the grid's dimensions."""
    ax, grid = current(ax), grid.at(0)
    if not 0 < len(grid.names) < 3 or not grid.dims:
        raise OptionError("a map needs one or two horizontal axes: select along the others")
    values, title = array.transpose(*grid.dims).values, array._title_for_slice()
    frame(ax, grid)
    ax.set_title(title)
    if len(grid.names) == 1:
        ax.plot(grid.coordinates[0], values)
        ax.set_ylabel(label(array))
        return ax
    y, x = (np.broadcast_to(c, grid.shape) for c in grid.coordinates)
    x, style = longitudes(x, grid) if grid.space.spherical else x, colours(values, signed, style)
    ax.set_facecolor("0.85")
    if isinstance(grid, Rectilinear) and min(grid.shape) > 1:
        (y, rows), (x, columns) = (
            np.unique(y[:, 0], return_index=True),
            np.unique(x[0], return_index=True),
        )
        drawn = ax.pcolormesh(x, y, values[np.ix_(rows, columns)], **style)
    elif (
        isinstance(grid, Unstructured)
        or min(grid.shape) < 2
        or not max(np.abs(np.diff(x, axis=k)).max() for k in (0, 1)) < 90
    ):
        drawn = ax.scatter(
            x, y, c=values, s=np.clip(1.2e5 / values.size, 1, 60), marker="s", linewidths=0, **style
        )
        ax.margins(0.01)
    else:
        drawn = ax.pcolormesh(_corners(x), _corners(y), values, **style)
    ax.figure.colorbar(drawn, ax=ax, label=label(array))
    return ax


def _corners(centres: np.ndarray) -> np.ndarray:
    wider = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (wider[1:, 1:] + wider[:-1, 1:] + wider[1:, :-1] + wider[:-1, :-1]) / 4
