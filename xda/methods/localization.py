"""Localization: the weight of each observation at each place in a block."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from xda.errors import StateError, listing, warn
from xda.kernels.neighbours import Neighbours
from xda.kernels.tapers import EDGE, Taper
from xda.state.grids import Grid
from xda.state.heights import HeightScale
from xda.state.layout import Field, Layout
from xda.state.vertical import Vertical


@dataclass(frozen=True, eq=False)
class Layer:
    """Rows of a block that are at one height.

    That is ``height``, or else it comes from the array ``source``: its ``level``, or its surface
    end if that is None.
    """

    rows: np.ndarray
    height: float = 0.0
    source: Hashable | None = None
    vertical: Vertical | None = None
    level: int | None = None


@dataclass(frozen=True, eq=False)
class Localization:
    """For the fields on one grid, whose rows are stacked in order. An infinite radius is none."""

    radius: float
    taper: Taper
    most: int | None = None
    scale: HeightScale | None = None
    layers: tuple[Layer, ...] = ()

    @property
    def levels(self) -> list[Hashable]:
        return list(dict.fromkeys(layer.source for layer in self.layers if layer.source))

    @property
    def uniform(self) -> bool:
        """Whether all columns have the same weights."""
        return math.isinf(self.radius) and not self.levels and self.most is None

    def for_fields(self, layout: Layout, fields: Sequence[Field]) -> "Localization":
        if not fields[0].grid.names:
            plain = replace(self, radius=math.inf, most=None)
            if not any(field.vertical for field in fields):
                return replace(plain, scale=None)
            self = plain
        return replace(
            self, layers=tuple(_layers(layout, fields, self.scale)) if self.scale else ()
        )

    def horizontal(self, distances: Neighbours) -> Neighbours:
        if self.most is not None and not self.scale:
            distances = distances.nearest(self.most)
        return distances.tapered(self.taper, self.radius)

    def by_layer(
        self,
        distances: Neighbours,
        heights: np.ndarray,
        levels: Mapping[Hashable, np.ndarray],
    ) -> Iterator[tuple[np.ndarray | slice, Neighbours]]:
        """Rows with their weights. ``levels`` hold (levels, columns) for just these columns."""
        weights = self.horizontal(distances)
        if not self.scale:
            yield slice(None), weights
            return
        count = distances.start.size - 1
        for layer in self.layers:
            if layer.vertical is None:
                own = np.full(count, layer.height)
            elif layer.level is None:
                own = self.scale.surface(levels[layer.source])
            else:
                own = self.scale.convert(layer.vertical, levels[layer.source][layer.level])
            near = weights.at_height(own, heights, self.taper, self.scale.radius)
            if self.most is not None:
                # In three dimensions the nearest are those with the most weight.
                near = near._replace(value=-near.value).nearest(self.most)
                near = near._replace(value=-near.value)
            yield layer.rows, near

    def everywhere(
        self, heights: np.ndarray
    ) -> Iterator[tuple[np.ndarray | slice, np.ndarray | None]]:
        """Rows with their weights, when those are ``uniform``."""
        if not self.scale:
            yield slice(None), None
            return
        for layer in self.layers:
            r = np.abs(heights - layer.height) / self.scale.radius
            yield layer.rows, np.where(r <= EDGE, self.taper(r), 0)


def _layers(layout: Layout, fields: Sequence[Field], scale: HeightScale) -> Iterator[Layer]:
    places: dict[tuple, list[np.ndarray]] = {}
    first = 0
    key: tuple
    for field in fields:
        shape = [layout.sizes[dim] for dim in field.rows]
        rows = first + np.arange(math.prod(shape)).reshape(shape)
        first += rows.size
        source, vertical = scale.source(layout, field), field.vertical
        if vertical is None or not scale.covers(vertical):
            key = (0.0, source.name, source.vertical, None) if source else (float(scale.surface()),)
            places.setdefault(key, []).append(rows.ravel())
            continue
        each = np.moveaxis(rows, field.rows.index(vertical.dim), 0) if vertical.dim else rows[None]
        for level, own in enumerate(each):
            if source:
                key = (0.0, source.name, source.vertical, level)
            else:
                key = (float(scale.convert(vertical, vertical.values[level])),)
            places.setdefault(key, []).append(np.ravel(own))
    return (Layer(np.concatenate(rows), *key) for key, rows in places.items())


def by_grid(fields: Sequence[Field]) -> list[list[Field]]:
    groups: dict[Grid, list[Field]] = {}
    for field in fields:
        groups.setdefault(field.grid, []).append(field)
    return list(groups.values())


def check_positions(layout: Layout, fields: Sequence[Field], radius: object) -> None:
    """A radius is never dropped for want of coordinates, except for what are plainly parameters."""
    cure = "name them with axes={'lat': ..., 'lon': ...} or axes={'cartesian': [...]}"
    if not layout.grid.names:
        raise StateError(
            f"radius={radius!r} needs positions, but the state has no latitude and longitude and "
            f"shares no coordinate with the observations: {cure}, or pass radius=None"
        )
    spatial = {dim for field in layout.fields.values() for dim in field.grid.dims}
    for field in fields:
        if field.grid.names or not field.rows:
            continue
        if len(field.rows) > 1 or spatial.intersection(field.rows):
            raise StateError(
                f"no position was found for {field.name!r} on ({listing(field.rows)}): {cure}, "
                "or leave it out with variables="
            )
        warn(f"{field.name!r} has no position, so all observations update it, whatever the radius")
