"""Variations on W1, each against a plain NumPy loop with ``eigh``, on one thread."""

import time
from typing import Any

import dask
import numpy as np
import xarray as xr
from common import interleaved, plain_letkf, w1
from threadpoolctl import threadpool_limits

#: The plain loop is timed on this many columns, spread over the globe, and scaled up.
SAMPLE = 400

CASES: dict[str, dict[str, Any]] = {
    "W1": {},
    **{f"{m} members": {"members": m} for m in (10, 20, 80, 160)},
    "1 row a column": {"levels": 1},
    "100 rows a column": {"levels": 100},
    "5 local observations": {"count": 360},
    "2,000 local observations": {"count": 144_000},
    "errors 0.01 of the spread": {"error": 0.01},
    "vertical localization": {},
    "float32": {},
    "unstructured": {},
}


def compare(name: str) -> str:
    prior, obs, _ = w1(**CASES[name])
    vertical = 4 if name == "vertical localization" else None
    if vertical:
        obs = obs.assign_coords(level=("obs", np.arange(obs.sizes["obs"]) % 10))
    if name == "float32":
        prior = prior.astype("float32")
    if name == "unstructured":
        prior = prior.stack(cell=["lat", "lon"], create_index=False)
    table = prior.da.observe(obs)
    lat, lon = (c.values.ravel() for c in xr.broadcast(prior.lat, prior.lon))
    x = prior.f.values.reshape(prior.sizes["member"], -1, lat.size)
    some = np.random.default_rng(0).choice(lat.size, SAMPLE, replace=False)
    sample, results = x[..., some], {}

    def ours() -> None:
        results["xda"] = prior.da.enkf(obs, radius=1500, vertical_radius=vertical).f.values

    def plain() -> None:
        results["plain"], setup = plain_letkf(sample, lat[some], lon[some], table, 1500, vertical)
        results["loop"] = min(results.get("loop", np.inf), time.perf_counter() - setup)

    took = interleaved({"xda": ours, "plain": plain}, 3)["xda"] / lat.size * 1e6
    loop = results["loop"] / SAMPLE * 1e6
    gap = np.abs(results["xda"].reshape(x.shape)[..., some] - results["plain"]).max()
    return f"| {name} | {loop:.0f} | {took:.1f} | {loop / took:.1f} | {gap:.0e} |"


print("| case | plain loop, µs a column | xda | times faster | largest difference |")
print("|---|---|---|---|---|")
with threadpool_limits(1), dask.config.set(num_workers=1):
    for case in CASES:
        print(compare(case), flush=True)
