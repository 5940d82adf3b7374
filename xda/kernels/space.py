"""Where points are and how far apart: on the sphere, or along Cartesian axes."""

from dataclasses import dataclass

import numpy as np

EARTH_RADIUS = 6371.0


@dataclass(frozen=True)
class Space:
    """A metric. Points are (n, axes): km from the Earth's centre, or the coordinates themselves.

    A period of zero marks an axis that does not wrap.
    """

    periods: tuple[float, ...] = (0.0, 0.0, 0.0)
    spherical: bool = True

    def points(self, *coordinates: np.ndarray) -> np.ndarray:
        """Points from latitude and longitude in degrees, or from one array an axis."""
        if not self.spherical:
            wrapped = [c % p if p else c for c, p in zip(coordinates, self.periods, strict=True)]
            return np.stack(np.broadcast_arrays(*wrapped), -1).reshape(-1, len(wrapped))
        lat, lon = np.radians(coordinates[0]), np.radians(coordinates[1] % 360)
        # cos(90 degrees) is not quite zero in floating point, and the pole is one place.
        ring = np.where(np.abs(coordinates[0]) >= 90, 0.0, np.cos(lat))
        xyz = np.broadcast_arrays(ring * np.cos(lon), ring * np.sin(lon), np.sin(lat))
        return EARTH_RADIUS * np.stack(xyz, -1).reshape(-1, 3)

    def distance(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Distances between points that broadcast against each other."""
        gap, periods = np.abs(a - b), np.array(self.periods)
        straight = np.linalg.norm(np.where(periods, np.minimum(gap, periods - gap), gap), axis=-1)
        if not self.spherical:
            return straight
        return 2 * EARTH_RADIUS * np.arcsin(np.minimum(straight / (2 * EARTH_RADIUS), 1))

    def chord(self, distance: float) -> float:
        """The longest straight line between embedded points that are ``distance`` apart."""
        if not self.spherical:
            return distance
        return 2 * EARTH_RADIUS * float(np.sin(min(distance / (2 * EARTH_RADIUS), np.pi / 2)))

    def embed(self, points: np.ndarray) -> np.ndarray:
        """Points for Euclidean search: each periodic axis is bent into a circle."""
        if not any(self.periods):
            return points
        axes = []
        for axis, period in zip(points.T, self.periods, strict=True):
            r = period / (2 * np.pi)
            axes += [r * np.cos(axis / r), r * np.sin(axis / r)] if period else [axis]
        return np.stack(axes, -1)


SPHERE = Space()


def box_distance(low: np.ndarray, high: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Distance from the box low..high to each of the boxes a..b (points, if a is b)."""
    gap = np.maximum(np.maximum(low - b, a - high), 0)
    return np.sqrt(np.einsum("ij,ij->i", gap, gap))
