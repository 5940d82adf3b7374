"""W1 beside NEDAS and DAPPER, where they are installed: the time, and whether the answers agree."""

import sys
from collections.abc import Callable
from importlib.util import find_spec
from types import SimpleNamespace

import dask
import numpy as np
import scipy.sparse
import xarray as xr
from common import interleaved, neighbour_finder, w1
from threadpoolctl import threadpool_limits

prior, obs, _ = w1()
table = prior.da.observe(obs)
lat, lon = (c.values.ravel() for c in xr.broadcast(prior.lat, prior.lon))
x = prior.f.values.reshape(40, 10, lat.size)
hx, y, error = table.hx.values.T.copy(), table.value.values, table.error.values
# The peers are handed H(x) and their neighbours for nothing; xda's time includes both.
neighbours = list(map(neighbour_finder(table, 1500), lat, lon))


def xda_call() -> np.ndarray:
    return prior.da.enkf(obs, radius="1500 km").f.values.reshape(x.shape)


def nedas() -> np.ndarray:
    from NEDAS.assim_tools.assimilators.ETKF.core import ensemble_transform_weights

    out, identity = np.empty_like(x), np.eye(len(x))
    for column, (near, weight) in enumerate(neighbours):
        # NEDAS squares the factor.
        local = y[near], error[near], hx.take(near, 1), np.sqrt(weight)
        out[:, :, column] = ensemble_transform_weights(*local, identity, True).T @ x[:, :, column]
    return out


def dapper() -> np.ndarray:
    from dapper.da_methods.ensemble import local_analyses

    r = SimpleNamespace(sym_sqrt_inv=scipy.sparse.diags(1 / error))
    batches = list(np.arange(x[0].size).reshape(x.shape[1:]).T)
    state = x.reshape(len(x), -1).copy()
    return local_analyses(state, hx, r, y, batches, lambda rows: neighbours[rows[0]])[0].reshape(
        x.shape
    )


runs: dict[str, Callable[[], np.ndarray]] = {"xda": xda_call}
for name, module, run in (("NEDAS", "NEDAS", nedas), ("DAPPER", "dapper", dapper)):
    if find_spec(module):
        runs[name] = run
    else:
        print(f"{name} is not installed: pip install {module}", file=sys.stderr)

with threadpool_limits(1), dask.config.set(num_workers=1):
    gaps = {name: np.abs(run() - xda_call()).max() for name, run in runs.items()}
    times = interleaved(runs, 3)
print("| | µs a column | time over xda's | largest difference from xda |")
print("|---|---|---|---|")
for name, took in times.items():
    print(
        f"| {name} | {took / lat.size * 1e6:.0f} | {took / times['xda']:.1f} | {gaps[name]:.0e} |"
    )
if max(gaps.values()) > 1e-9:
    sys.exit("the answers differ")
