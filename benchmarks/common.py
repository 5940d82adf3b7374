"""Workloads and timing shared by the benchmarks."""

import resource
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import cKDTree

import xda


def smooth(
    rng: np.random.Generator, shape: tuple[int, ...], lat: np.ndarray, lon: np.ndarray
) -> np.ndarray:
    """Fields of unit variance, correlated over about 650 km, with ``shape`` in front."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    xyz = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)
    phase = xyz @ rng.normal(0, 10, (3, 200))
    basis = np.concatenate([np.cos(phase), np.sin(phase)], -1) / np.sqrt(200)
    return np.tensordot(rng.normal(size=(*shape, 400)), basis, (-1, -1))


def scattered(rng: np.random.Generator, count: int) -> dict[str, np.ndarray]:
    """Positions that are uniform on the sphere."""
    return {
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
        "lon": rng.uniform(0, 360, count),
    }


def w1(
    members: int = 40, levels: int = 10, count: int = 10_000, error: float = 1.0, step: float = 2.0
) -> tuple[xr.Dataset, xr.Dataset, xr.Dataset]:
    """The prior, the observations and the truth of workload W1, or of a variation on it."""
    rng = np.random.default_rng(1)
    lat, lon = np.arange(-90 + step / 2, 90, step), np.arange(0, 360, step)
    fields = smooth(rng, (members + 1, levels), lat[:, None], lon)
    coords = {"level": np.arange(levels), "lat": lat, "lon": lon}
    both = xr.Dataset({"f": (("member", "level", "lat", "lon"), fields)}, coords)
    truth = both.isel(member=-1)
    seen = truth.da.observe({**scattered(rng, count), "level": 0, "value": 0.0, "error": error})
    obs = seen.assign(value=seen.hx + rng.normal(0, error, count)).drop_vars(["hx", "status"])
    return both.isel(member=slice(-1)), xda.observations(obs), truth


def interleaved(runs: Mapping[str, Callable[[], object]], rounds: int = 5) -> dict[str, float]:
    """The best time of each, taken in turns so that a busy spell hits all alike."""
    best = dict.fromkeys(runs, np.inf)
    for _ in range(rounds):
        for name, run in runs.items():
            start = time.perf_counter()
            run()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def gaspari_cohn(r: np.ndarray) -> np.ndarray:
    z = np.clip(2 * np.abs(r), 1e-300, 2)
    near = 1 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    return np.where(z <= 1, near, (2 - z) ** 4 * (2 * z * z + 4 * z - 1) / (24 * z))


def neighbour_finder(
    table: xr.Dataset, radius: float
) -> Callable[[float, float], tuple[np.ndarray, np.ndarray]]:
    """A function from a position to the observations near it and their weights, by KD-tree."""

    def unit(lat: Any, lon: Any) -> np.ndarray:
        lat, lon = np.radians(lat), np.radians(lon)
        return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T

    sites = unit(table.lat.values, table.lon.values)
    tree = cKDTree(sites)

    def find(lat: float, lon: float) -> tuple[np.ndarray, np.ndarray]:
        here = unit(lat, lon)
        near = np.array(tree.query_ball_point(here, 2 * np.sin(radius / 12742)), int)
        arcs = 12742 * np.arcsin(np.linalg.norm(sites[near] - here, axis=1) / 2)
        return near, gaspari_cohn(arcs / radius)

    return find


def plain_letkf(
    x: np.ndarray,
    lat: np.ndarray,
    lon: np.ndarray,
    table: xr.Dataset,
    radius: float,
    vertical: float | None = None,
) -> tuple[np.ndarray, float]:
    """The textbook loop on (members, rows, columns), and the clock when its setup was done."""
    m, find = len(x), neighbour_finder(table, radius)
    hx, levels, precision = table.hx.values, table.level.values, table.error.values**-2.0
    y, d = hx - hx.mean(1, keepdims=True), table.value.values - hx.mean(1)
    out, ready = np.empty(x.shape), time.perf_counter()
    for column in range(x.shape[2]):
        near, weight = find(lat[column], lon[column])
        for row in range(x.shape[1]) if vertical else [slice(None)]:
            own = weight * gaspari_cohn((levels[near] - row) / vertical) if vertical else weight
            used, prior = near[own > 0], x[:, row, column].astype(float)
            c = y[used].T * (own[own > 0] * precision[used])
            values, vectors = np.linalg.eigh((m - 1) * np.eye(m) + c @ y[used])
            w = vectors @ (vectors.T @ (c @ d[used]) / values)
            root = vectors * np.sqrt((m - 1) / values) @ vectors.T
            out[:, row, column] = prior.mean(0) + (w + root) @ (prior - prior.mean(0))
    return out, ready


def peak_gigabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
