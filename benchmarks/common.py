"""Workloads and timing shared by the benchmarks."""

import time
from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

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
