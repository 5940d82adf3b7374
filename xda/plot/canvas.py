"""What the pictures share: axes, and one horizontal field on any grid."""

from textwrap import fill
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


def choose(names: list[Any], variable: Any, option: str = "variable") -> Any:
    if variable is not None and variable not in names:
        raise OptionError(f"{option}={variable!r} is none of {listing(names, 20)}")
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
    if "norm" in style:
        return {"cmap": "RdBu_r", **style}
    finite = np.abs(values[np.isfinite(values) & (values != 0)])
    reach = np.quantile(finite, 0.995) if finite.size else 1.0
    reach = abs(style.get("vmax", style.get("vmin", reach)))
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, **style}


def colourbar(drawn: Any, values: np.ndarray, ax: Any, text: str) -> None:
    """Its ends are pointed where values lie beyond them."""
    slack = 1e-3 * (drawn.norm.vmax - drawn.norm.vmin) if drawn.norm.scaled() else np.inf
    low = (values < (drawn.norm.vmin or 0) - slack).any()
    high = (values > (drawn.norm.vmax or 0) + slack).any()
    extend = ("neither", "min", "max", "both")[int(low) + 2 * int(high)]
    ax.figure.colorbar(drawn, ax=ax, label=fill(text, 40), extend=extend)


def along_time(ax: Any, times: np.ndarray) -> np.ndarray:
    """Label the x axis, and return the times in a form that Matplotlib can place."""
    if times.dtype.kind == "O":  # a calendar that Matplotlib does not know
        ax.set_xlabel(f"days since {times[0]}")
        return np.array([(time - times[0]).total_seconds() / 86400 for time in times])
    if times.dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator(maxticks=8)
        ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    ax.set_xlabel("time")
    return times


def mappable(grid: Grid) -> bool:
    return 0 < len(grid.names) < 3 and bool(grid.dims)


def need_map(grid: Grid) -> None:
    if not mappable(grid):
        raise OptionError(
            "a map needs one or two horizontal axes: select along the others, or for a state "
            "without positions use xda.plot.departures and xda.plot.history"
        )


def frame(ax: Any, grid: Grid) -> None:
    if grid.space.spherical:
        ax.set(xlabel="longitude [°E]", ylabel="latitude [°N]")
    else:
        ax.set(xlabel=grid.names[-1], **({"ylabel": grid.names[0]} if len(grid.names) > 1 else {}))


def field(array: xr.DataArray, grid: Grid, ax: Any, signed: bool, style: dict[str, Any]) -> Any:
    """Draw a field that has only the grid's dimensions."""
    need_map(grid)
    ax = current(ax)
    values, title = array.transpose(*grid.dims).values, array._title_for_slice(truncate=90)
    frame(ax, grid)
    ax.set_title(title)
    if len(grid.names) == 1:
        order = np.argsort(grid.coordinates[0])
        line = {k: v for k, v in style.items() if k not in ("vmin", "vmax", "cmap", "norm")}
        ax.plot(grid.coordinates[0][order], values[order], **line)
        ax.grid(alpha=0.3)
        ax.set_ylabel(label(array))
        return ax
    y, x = (np.broadcast_to(c, grid.shape) for c in grid.coordinates)
    x, style = longitudes(x, grid) if grid.space.spherical else x, colours(values, signed, style)
    ax.set_facecolor("0.85")
    style = {"rasterized": True, **style}  # or a PDF holds a polygon for each cell
    if isinstance(grid, Rectilinear) and min(grid.shape) > 1:
        (y, rows), (x, columns) = (
            np.unique(y[:, 0], return_index=True),
            np.unique(x[0], return_index=True),
        )
        drawn = ax.pcolormesh(x, y, values[np.ix_(rows, columns)], **style)
    elif isinstance(grid, Unstructured) or min(grid.shape) < 2 or not _in_one_piece(x):
        drawn = _cells(ax, x.ravel(), y.ravel(), values.ravel(), style)
    else:
        drawn = ax.pcolormesh(_corners(x), _corners(y), values, **style)
    colourbar(drawn, values, ax, label(array))
    return ax


def dots(
    places: list[np.ndarray],
    values: np.ndarray,
    grid: Grid,
    ax: Any,
    text: str,
    signed: bool,
    style: dict[str, Any],
) -> Any:
    """Draw values at scattered places, given in the order of the grid's names."""
    ax = current(ax)
    frame(ax, grid)
    if len(places) == 1:
        ax.plot(places[0], values, ".", **style)
        ax.set_ylabel(text)
        ax.grid(alpha=0.3)
        return ax
    order = np.argsort(np.abs(values))  # where dots overlap, the largest value shows
    y, x = (own[order] for own in places)
    size = np.clip(2e4 / values.size, 1, 50)
    look = {"s": size, "edgecolors": "0.3", "linewidths": 0.3 * (size > 10), "rasterized": size < 5}
    x = longitudes(x, grid) if grid.space.spherical else x
    drawn = ax.scatter(x, y, c=values[order], **{**look, **colours(values, signed, style)})
    colourbar(drawn, values, ax, text)
    return ax


def _in_one_piece(x: np.ndarray) -> bool:
    """Whether no cell of a curvilinear grid jumps across the map."""
    return all(np.abs(np.diff(x, axis=k)).max() <= np.ptp(x) * 0.75 for k in (0, 1))


def _cells(ax: Any, x: np.ndarray, y: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    """Each pixel in the colour of its nearest column, if one is about a grid spacing away."""
    from scipy.spatial import cKDTree

    placed = np.isfinite(x) & np.isfinite(y)
    points, first = np.unique(np.stack([x, y], 1)[placed], axis=0, return_index=True)
    values = values[placed][first]
    if len(points) < 500 or not np.ptp(points, 0).all():
        return ax.scatter(*points.T, c=values, s=40, linewidths=0, **style)
    tree = cKDTree(points)
    x, y = np.linspace(points.min(0), points.max(0), 500).T
    distance, nearest = tree.query(np.stack(np.meshgrid(x, y), -1))
    some, index = np.unique(nearest, return_inverse=True)
    spacing = tree.query(points[some], 7)[0][:, -1][index].reshape(nearest.shape)
    return ax.pcolormesh(x, y, np.where(distance <= spacing, values[nearest], np.nan), **style)


def _corners(centres: np.ndarray) -> np.ndarray:
    wider = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (wider[1:, 1:] + wider[:-1, 1:] + wider[1:, :-1] + wider[:-1, :-1]) / 4
