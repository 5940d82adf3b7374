"""Ten million state values, 40 members, a million observations, with vertical localization.

The state is made block by block and the analysis is reduced to a mean, so no disk is timed.
"""

import pickle
import subprocess
import sys
import time

import dask.array as da
import numpy as np
import xarray as xr
from common import peak_gigabytes, scattered

import xda

NAMES = ["u", "v", "t", "q"]
LEVELS = np.linspace(1000, 50, 40)


def state(rows: int, tile: int, levels: np.ndarray = LEVELS) -> xr.Dataset:
    coords = {
        "level": ("level", levels, {"units": "hPa"}),
        "lat": (np.arange(rows) + 0.5) * 180 / rows - 90,
        "lon": np.arange(2 * rows) * 180 / rows,
    }
    rng, shape = da.random.default_rng(0), (40, levels.size, rows, 2 * rows)
    values = (rng.standard_normal(shape, chunks=(-1, -1, tile, tile)) for _ in NAMES)
    return xr.Dataset(
        {n: (("member", *coords), v) for n, v in zip(NAMES, values, strict=True)}, coords
    )


def table(count: int) -> xr.Dataset:
    rng = np.random.default_rng(1)
    columns = {"variable": rng.choice(NAMES, count), "level": rng.uniform(50, 1000, count)}
    return xda.observations(
        {**scattered(rng, count), **columns, "value": rng.normal(size=count)}, error=1
    )


def run(rows: int, count: int) -> None:
    prior, obs = state(rows, 30), table(count)
    start = time.perf_counter()
    prior.da.enkf(obs, radius="500 km", vertical_radius="150 hPa").mean().compute()
    took, peak = time.perf_counter() - start, peak_gigabytes()
    print(
        f"| {len(NAMES) * prior.u.size / 40 / 1e6:.1f} | {count / 1e6:g} | {took:.0f} | {peak:.2f} |"
    )


def graph() -> None:
    obs = table(1_000_000)
    for tile in (64, 20):
        prior = state(448, tile)
        start = time.perf_counter()
        analysis = prior.da.enkf(obs, radius="500 km", vertical_radius="150 hPa")
        took, tasks = time.perf_counter() - start, dict(analysis.__dask_graph__())
        size = len(pickle.dumps(tasks)) / obs.nbytes
        print(f"| {analysis.u.data.npartitions:,} | {took:.1f} | {len(tasks):,} | {size:.1f} |")


if sys.argv[1:] == ["graph"]:
    print("| blocks | s to build | tasks | size over the table's |\n|---|---|---|---|")
    graph()
elif sys.argv[1:]:
    run(*map(int, sys.argv[1:]))
else:
    print(
        "| state values, millions | observations, millions | s | peak memory, GB |\n|---|---|---|---|",
        flush=True,
    )
    for case in (
        (180, 1_000_000),
        (127, 1_000_000),
        (90, 1_000_000),
        (180, 500_000),
        (180, 250_000),
    ):
        subprocess.run([sys.executable, __file__, *map(str, case)], check=True)
