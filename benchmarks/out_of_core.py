"""Peak memory and time, from files to file, at 0.8 and 8 GB. It needs 30 GB of temporary space."""

import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from common import peak_gigabytes, scattered, smooth

import xda

MEMBERS, LEVELS, COUNT = 40, 25, 100_000


def make(folder: Path, gigabytes: float) -> None:
    """A NetCDF file for each member, in float32, and the same as one Zarr store."""
    rng = np.random.default_rng(0)
    rows = round((gigabytes * 1e9 / (4 * MEMBERS * LEVELS * 2)) ** 0.5)
    lat, lon = np.linspace(-89.9, 89.9, rows), np.arange(2 * rows) * 180 / rows
    for member in range(MEMBERS):
        coarse = smooth(rng, (LEVELS,), lat[::20, None], lon[::20]).astype("float32")
        values = coarse.repeat(20, 1).repeat(20, 2)[:, :rows, : 2 * rows]
        values += rng.standard_normal(values.shape[1:], "float32") / 10
        coords = {"level": np.arange(LEVELS), "lat": lat, "lon": lon}
        xr.Dataset({"f": (tuple(coords), values)}, coords).to_netcdf(folder / f"mem{member}.nc")
    with xda.open_ensemble(f"{folder}/mem*.nc") as ds:
        ds.to_zarr(folder / "prior.zarr", consolidated=False)


def analyse(folder: Path, kind: str, radius: str) -> None:
    rng = np.random.default_rng(1)
    obs = {
        **scattered(rng, COUNT),
        "level": rng.uniform(0, LEVELS - 1, COUNT),
        "value": rng.normal(size=COUNT),
    }
    start = time.perf_counter()
    prior = xda.open_ensemble(f"{folder}/mem*.nc" if kind == "NetCDF" else folder / "prior.zarr")
    analysis = prior.da.enkf(obs, error=1.0, radius=None if radius == "None" else radius)
    if kind == "NetCDF":
        analysis.to_netcdf(folder / "out" / "analysis.nc")
    else:
        analysis.to_zarr(folder / "out" / "analysis.zarr", consolidated=False)
    took, peak = time.perf_counter() - start, peak_gigabytes()
    print(
        f"| {prior.nbytes / 1e9:.1f} | {kind} | `{radius}` | {took:.0f} | {peak:.2f} |", flush=True
    )


def in_a_fresh_process(*args: object) -> None:
    subprocess.run([sys.executable, __file__, *map(str, args)], check=True)


if sys.argv[1:2] == ["make"]:
    make(Path(sys.argv[2]), float(sys.argv[3]))
elif sys.argv[1:2] == ["analyse"]:
    analyse(Path(sys.argv[2]), *sys.argv[3:])
else:
    print("| state, GB | files | radius | s | peak memory, GB |\n|---|---|---|---|---|", flush=True)
    for size in sys.argv[1:] or (0.8, 8):
        with tempfile.TemporaryDirectory() as scratch:
            in_a_fresh_process("make", scratch, size)
            for kind in ("NetCDF", "Zarr"):
                for radius in ("400 km", "auto", "None"):
                    Path(scratch, "out").mkdir()
                    in_a_fresh_process("analyse", scratch, kind, radius)
                    shutil.rmtree(Path(scratch, "out"))
