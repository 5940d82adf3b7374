"""Small made-up states and tables."""

import uuid

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

LEVELS = [1000.0, 850.0, 500.0, 250.0]


def smooth(rng, shape, lat, lon, waves=12):
    """Fields of unit variance that are smooth on the sphere, with ``shape`` in front."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    ring = np.where(np.abs(lat) > 1.5707963, 0, np.cos(lat))
    xyz = np.stack([ring * np.cos(lon), ring * np.sin(lon), np.sin(lat)], -1)
    phase = xyz @ rng.normal(0, 2.5, (3, waves))
    basis = np.concatenate([np.cos(phase), np.sin(phase)], -1) / np.sqrt(waves)
    return np.tensordot(rng.normal(size=(*shape, 2 * waves)), basis, (-1, -1))


def globe(members=8, lat=None, lon=None, seed=0):
    """``t`` on pressure levels and ``sp`` at the surface."""
    rng = np.random.default_rng(seed)
    lat = np.arange(-82.5, 90, 15) if lat is None else np.asarray(lat, float)
    lon = np.arange(0.0, 360, 20) if lon is None else np.asarray(lon, float)
    fields = smooth(rng, (members, 5), lat[:, None], lon)
    fields = (fields + fields[:, :1]) / np.sqrt(2)
    return xr.Dataset(
        {
            "t": (("member", "level", "lat", "lon"), 270 + fields[:, 1:], {"units": "K"}),
            "sp": (("member", "lat", "lon"), 1000 + fields[:, 0], {"units": "hPa"}),
        },
        {
            "member": np.arange(members),
            "level": ("level", LEVELS, {"units": "hPa"}),
            "lat": lat,
            "lon": lon,
        },
        {"title": "a test ensemble", "history": "made up"},
    )


def reports(count=60, seed=1, error=0.7):
    """Observations of ``t`` anywhere on the globe."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "variable": "t",
            "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, count))),
            "lon": rng.uniform(-180, 180, count),
            "level": rng.uniform(260, 990, count),
            "value": 270 + rng.normal(size=count),
            "error": error * rng.uniform(0.8, 1.25, count),
        }
    )


def no_compute():
    """A context in which any Dask computation fails."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return dask.config.set(scheduler=refuse)


def counted(array, chunks, log):
    """A DataArray whose chunks write their place in ``log`` when they are read."""

    def read(block, block_id=None):
        log.append(block_id)
        return block

    data = array.chunk(chunks).data
    return array.copy(data=data.map_blocks(read, meta=data._meta, name=f"read-{uuid.uuid4().hex}"))


def rmse(a, b):
    return float(np.sqrt(np.nanmean((np.asarray(a) - np.asarray(b)) ** 2)))


def pdaf(data, folder, count=8):
    """PDAF's verification case: the prior, the table and the members that it gives."""
    inputs = data / "pdaf" / "inputs_offline.18x36"
    members = [np.loadtxt(inputs / f"ens_{k + 1}.txt") for k in range(count)]
    coords = {"y": np.arange(18.0), "x": np.arange(36.0)}
    prior = xr.Dataset({"f": (("member", "y", "x"), np.array(members))}, coords)
    field = np.loadtxt(inputs / "obs.txt")
    x, y = np.nonzero(field.T > -999)
    table = pd.DataFrame({"x": x, "y": y, "value": field[y, x], "error": 0.5})
    results = data / "pdaf" / f"offline_2D_{folder}"
    return (
        prior,
        table,
        np.array([np.loadtxt(results / f"ens_0{k + 1}_ana.txt") for k in range(count)]),
    )


def withheld_rmse(data, analyse):
    """Five folds of the real forecast and its station reports, scored at the stations left out."""
    prior = xr.load_dataset(data / "paired" / "uwme_t2m.nc")
    table = xda.open_observations(data / "paired" / "uwme_stations.csv", error={"t2m": 1.5})
    # 644 stations are in the grid's convex hull, but only 635 within its curved outline.
    with pytest.warns(xda.XdaWarning, match="55 outside domain"):
        inside = prior.da.observe(table).status.values == 0
    table = table.isel(obs=inside)
    fold, misses = np.arange(table.sizes["obs"]) % 5, []
    for k in range(5):
        seen = analyse(prior, table.isel(obs=fold != k)).da.observe(table.isel(obs=fold == k))
        misses += list(seen.value.values - seen.hx.values.reshape(seen.sizes["obs"], -1).mean(1))
    return rmse(misses, 0)
