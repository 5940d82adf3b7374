"""The whole ``ds.da.enkf`` call on workload W1, against the eigh floor."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import numpy as np
from common import interleaved, w1
from threadpoolctl import threadpool_limits

prior, obs, _ = w1()
columns = prior.sizes["lat"] * prior.sizes["lon"]
tiled = prior.chunk(lat=45, lon=90)
s = np.random.default_rng(0).normal(size=(columns, 40, 139)) / np.sqrt(39)
matrices = np.eye(40) + s @ s.transpose(0, 2, 1)


def call(state: Any, threads: int, **options: Any) -> Callable[[], object]:
    def run() -> object:
        with dask.config.set(num_workers=threads):
            return state.da.enkf(obs, **{"radius": "1500 km", **options}).compute()

    return run


# What a second core gives to work that shares nothing shows what the machine allows.
pool = ThreadPoolExecutor(2)
chosen = prior.da.enkf(obs).attrs["xda_radius"]
runs = {
    "eigh floor": lambda: np.linalg.eigh(matrices),
    "eigh floor, two threads": lambda: list(pool.map(np.linalg.eigh, np.array_split(matrices, 16))),
    "one thread": call(prior, 1),
    "two threads": call(prior, 2),
    "Dask, one thread": call(tiled, 1),
    "Dask, two threads": call(tiled, 2),
    'radius="auto"': call(prior, 1, radius="auto"),
    f"radius={chosen:g}, as chosen": call(prior, 1, radius=chosen),
}
with threadpool_limits(1):
    times = interleaved(runs, 15)
print("| run | s | µs a column | times faster than the floor | time over one thread's |")
print("|---|---|---|---|---|")
for name, took in times.items():
    ratios = f"{times['eigh floor'] / took:.1f} | {took / times['one thread']:.2f}"
    print(f"| {name} | {took:.3f} | {took / columns * 1e6:.1f} | {ratios} |")
