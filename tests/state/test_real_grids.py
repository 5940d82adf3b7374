"""Real files of many kinds: the right value at known points, and the textbook analysis."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests import cases, oracles

pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")

# file: variable, latitude, longitude, time, level
FILES = {
    "ensembles/era5-levels-members.nc": (
        "t",
        "latitude",
        "longitude",
        "valid_time",
        "isobaricInhPa",
    ),
    "grids/sst.mnmean.nc": ("sst", "lat", "lon", "time", None),
    "grids/data_stream-enda_stepType-instant.nc": (
        "t2m",
        "latitude",
        "longitude",
        "valid_time",
        None,
    ),
    "grids/met-ecmwf-pl.nc": ("t", "latitude", "longitude", "time", "level"),
    "grids/met-ecmwf-ml.nc": ("t", "latitude", "longitude", "valid_time", "model_level"),
    "grids/GFS_test.nc": ("Relative_humidity_isobaric", "lat", "lon", "time", "isobaric5"),
    "grids/mercator_sample.nc": ("T2", "XLAT", "XLONG", "XTIME", None),
    "grids/triangular_grid_ICON.nc": ("S", "clat", "clon", None, "depth"),
    "grids/camse_unstructured_grid.nc": ("T850", "lat", "lon", None, None),
    "grids/sstdata_netcdf.nc": ("sst", "lat", "lon", "time", None),
    "grids/hgt.nc": ("HGT", "lat", "lon", "time", None),
    "paired/uwme_t2m.nc": ("t2m", "lat", "lon", None, None),
    "orca2_votemper.nc": ("votemper", "nav_lat", "nav_lon", None, None),
    "A1B_north_america.nc": ("air_temperature", "latitude", "longitude", "time", None),
}


def perturbed(ds, names, members=6):
    if {"member", "number"} & set(ds.dims):
        return ds.rename(number="member") if "number" in ds.dims else ds
    rng = np.random.default_rng(0)
    noise = {
        n: xr.Variable(("member", *ds[n].dims), rng.normal(size=(members, *ds[n].shape)))
        for n in names
    }
    return ds.assign({n: (noise[n] + ds[n].variable) for n in names})


@pytest.mark.parametrize("path", FILES)
def test_grid_points_come_back_and_the_analysis_is_the_textbook_one(data, iris, path):
    name, lat, lon, time, level = FILES[path]
    ds = xr.load_dataset((data if "/" in path else iris) / path, decode_times="hgt" not in path)
    if time:
        ds = ds.isel({ds[time].dims[0]: slice(3)})
    ds = perturbed(ds, [name])
    own, rng = ds[name], np.random.default_rng(1)
    one = own.isel(member=0)
    cells = np.argwhere(one.notnull().values)
    cells = cells[rng.choice(len(cells), 25, replace=False)]
    index = {d: xr.DataArray(i, dims="obs") for d, i in zip(one.dims, cells.T, strict=True)}
    degrees = np.degrees if "ICON" in path else np.asarray
    picked = ds.isel(index)
    table = pd.DataFrame({"lat": degrees(picked[lat].values), "lon": degrees(picked[lon].values)})
    table = table.assign(variable=name, value=picked[name].mean("member").values + 1, error=1.0)
    table = table.assign(
        **{k: picked[v].values for k, v in (("time", time), ("level", level)) if v}
    )
    # Noise differs between copies of one place: a pole, a seam or a halo.
    lats, lons = (degrees(c.values.astype(float)) for c in xr.broadcast(ds[lat], ds[lon]))
    distance = oracles.great_circle(
        lats[..., None], lons[..., None], table.lat.values, table.lon.values
    )
    single = (distance < 0.01).reshape(-1, 25).sum(0) == 1
    seen = ds.da.observe(table)
    np.testing.assert_allclose(
        seen.hx[single], picked[name].transpose("obs", ...)[single], atol=2e-3
    )

    radius = float(np.quantile(distance, 0.05))
    analysis = ds.da.enkf(table, radius=radius)
    xr.testing.assert_equal(
        ds.chunk(dict.fromkeys(one.dims[-1:], one.shape[-1] // 2)).da.enkf(table, radius=radius),
        analysis,
    )
    for k in range(3):
        cell = {d: int(i[k]) for d, i in index.items()}
        weight = oracles.gaspari_cohn(
            oracles.great_circle(
                table.lat[k].item(), table.lon[k].item(), seen.lat.values, seen.lon.values
            ),
            radius,
        )
        weight *= (table.time == table.time[k]).values if time else 1
        expected = oracles.etkf(
            own[cell].values[:, None].astype(float), seen.hx.values.T, seen.value.values, weight
        )
        np.testing.assert_allclose(analysis[name][cell], expected[:, 0], rtol=1e-6, atol=1e-6)


def test_wrf_winds_are_at_their_own_points_and_levels_are_pressures(data):
    ds = xr.load_dataset(data / "grids" / "mercator_sample.nc")
    now = ds.isel(Time=2)
    lat, lon = float(now.XLAT[20, 10]), float(now.XLONG[20, 9:11].astype(float).mean())
    pressure = float((now.P + now.PB)[5, 20, 9:11].mean()) / 100
    table = {
        "variable": "U",
        "lat": lat,
        "lon": lon,
        "level": pressure,
        "time": now.XTIME.values[()],
    }
    table = xda.observations({**table, "value": 0}, error=1, units={"level": "hPa"})
    assert float(ds.da.observe(table).hx[0]) == pytest.approx(float(now.U[5, 20, 10]), abs=0.01)

    prior = perturbed(ds, ["U", "V", "W", "T2"])
    options = {"radius": 40, "vertical_radius": "60 hPa"}
    analysis = prior.da.enkf(table, **options)
    xr.testing.assert_equal(prior.chunk(Time=3, south_north=21).da.enkf(table, **options), analysis)
    change = (analysis[["U", "W"]] != prior[["U", "W"]]).any("member")
    assert change.U.any(change.U.dims[1:]).values.tolist() == [False, False, True, False]
    reached = np.flatnonzero(change.U[2, 5, 20])
    assert reached.mean() == 10
    levels = np.abs((now.P + now.PB)[:, 20, 9:11].mean("west_east") / 100 - pressure) < 60
    assert change.U[2, :, 20, 10].values.tolist() == levels.values.tolist()
    assert change.W[2, 5, 20, 10]
    with pytest.raises(xda.StateError, match="do not share a grid"):
        ds.da.enkf(table, member_dim="Time")


def test_several_verticals_in_one_file(data):
    ds = xr.load_dataset(data / "grids" / "GFS_test.nc")
    names = [
        "Temperature_isobaric",
        "Relative_humidity_isobaric",
        "Temperature_height_above_ground",
    ]
    prior = perturbed(ds, names)
    table = {"variable": names[2], "lat": 40, "lon": -100, "value": 280, "error": 1, "level": 2}
    change = (prior.da.enkf(table, radius=300, vertical_radius="120 hPa") != prior).sel(
        lat=40, lon=260
    )
    for name, level in zip(names, ("isobaric3", "isobaric5"), strict=False):
        assert change[name].all("member").squeeze().equals(change[name].any("member").squeeze())
        assert (
            change[name].any(["member", "time"]).values.tolist()
            == (ds[level] > 88000).values.tolist()
        )
    assert change[names[2]].all()


def test_rotated_pole(iris):
    ds = xr.load_dataset(iris / "rotated_pole.nc")
    pole = ds.rotated_latitude_longitude.attrs
    picked = ds.isel(grid_latitude=7, grid_longitude=20)
    y, x = np.radians([float(picked.grid_latitude), float(picked.grid_longitude)])
    tilt = np.radians(pole["grid_north_pole_latitude"])
    lat = np.arcsin(np.sin(y) * np.sin(tilt) + np.cos(y) * np.cos(x) * np.cos(tilt))
    east = np.arctan2(
        np.cos(y) * np.sin(x), np.cos(y) * np.cos(x) * np.sin(tilt) - np.sin(y) * np.cos(tilt)
    )
    lon = np.degrees(east) + pole["grid_north_pole_longitude"] + 180
    seen = ds.da.observe({"lat": np.degrees(lat), "lon": lon, "value": 1e5, "error": 100})
    assert float(seen.hx[0]) == pytest.approx(float(picked.air_pressure_at_sea_level), abs=1e-3)


def test_hybrid_height(iris):
    import pyproj

    ds = xr.load_dataset(iris / "hybrid_height.nc")
    column = ds.isel(grid_latitude=40, grid_longitude=60)
    crs = pyproj.CRS.from_cf(ds.rotated_latitude_longitude.attrs)
    to_earth = pyproj.Transformer.from_crs(crs, crs.source_crs, always_xy=True)
    lon, lat = to_earth.transform(float(column.grid_longitude), float(column.grid_latitude))
    heights = column.level_height + column.sigma * column.surface_altitude
    seen = ds.da.observe(
        {"air_potential_temperature": 288, "lat": lat, "lon": lon, "altitude": 600}, error=1
    )
    assert float(seen.hx[0]) == pytest.approx(
        np.interp(600, heights, column.air_potential_temperature), abs=1e-4
    )


def test_the_tripolar_grid_has_no_cracks(iris):
    ds = xr.load_dataset(iris / "orca2_votemper.nc")
    lat, lon = (np.radians(ds[name].values.astype(float)) for name in ("nav_lat", "nav_lon"))
    ds["votemper"].values = np.cos(lat) * np.cos(lon)
    rng = np.random.default_rng(0)
    at = pd.DataFrame(
        {"lat": rng.uniform(-70, 90, 20000), "lon": rng.uniform(0, 360, 20000), "value": 0}
    )
    # The grid's own poles, and its holes, are over the northern continents.
    at = at[(at.lat < 0) | (at.lat > 60)]
    seen = ds.da.observe(at, error=1)
    np.testing.assert_allclose(
        seen.hx, np.cos(np.radians(at.lat)) * np.cos(np.radians(at.lon)), atol=0.01
    )


def test_files_that_cannot_be_used_say_why(data):
    table = {"lat": 40, "lon": -100, "value": 280, "error": 1}
    with pytest.raises(xda.StateError, match=r"member 102 .* all NaN"):
        xr.load_dataset(data / "grids" / "Tstorm.cdf").da.enkf(table, member_dim="timestep")
    eta = perturbed(xr.load_dataset(data / "grids" / "ced1.lf00.t00z.eta.nc"), ["U_GRD_6_TRO"])
    with pytest.raises(xda.StateError, match=r"no latitude and longitude.*axes="):
        eta.da.enkf({**table, "variable": "U_GRD_6_TRO"}, radius=500)
    with pytest.raises(xda.StateError, match="member_dim="):
        xr.load_dataset(data / "grids" / "data_stream-enda_stepType-instant.nc").da.enkf(table)


def test_a_state_with_no_space(data):
    ds = xr.load_dataset(data / "ensembles" / "CESM-DP-LE.SST.global.nc")
    analysis = ds.da.enkf({"init": 1990, "lead": 1, "value": 0.3, "error": 0.05}, radius=None)
    x = ds.SST.values.reshape(-1, 10).T
    expected = oracles.etkf(x, ds.SST.sel(init=[1990], lead=1).values.T, 0.3, np.array([400.0]))
    np.testing.assert_allclose(analysis.SST.values.reshape(-1, 10).T, expected, atol=1e-12)
    assert cases.rmse(analysis.SST, ds.SST) > 0
