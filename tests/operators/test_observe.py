import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

import xda
from xda import Status

pytestmark = pytest.mark.filterwarnings("ignore:.*(not used|is usable|far from):xda.XdaWarning")


def at(state, **where):
    table = state.da.observe({**where, "value": 0.0, "error": 1.0})
    return table.hx.values, table.status.values.tolist()


def field(values, lat, lon):
    return xr.DataArray(np.array(values, float), {"lat": lat, "lon": lon}, ("lat", "lon"))


def test_equals_scipy_in_log_pressure(prior, obs):
    obs = obs.assign(lat=obs.lat * 0.9, lon=obs.lon % 340)
    axes = np.log(prior.level.values), prior.lat.values, prior.lon.values
    expected = RegularGridInterpolator(axes, prior.t.transpose(..., "member").values)
    table = prior.da.observe(obs.assign(station=obs.index.map("s{}".format)))
    np.testing.assert_allclose(
        table.hx, expected((np.log(obs.level), obs.lat, obs.lon)), rtol=1e-13
    )
    assert table.hx.dims == ("obs", "member")
    assert table.station.values[5] == "s5"
    assert table.status.flag_meanings.split()[Status.MASKED] == "masked"


def test_heights_are_linear():
    profile = xr.DataArray([1.0, 3.0, 4.0], {"depth": ("depth", [10.0, 110, 210], {"units": "m"})})
    state = field(np.ones((2, 2)), [0, 1], [0, 1]) * profile
    np.testing.assert_allclose(at(state, lat=[0.5], lon=0.5, level=35)[0], 1.5)
    np.testing.assert_allclose(at(state, lat=[0.5], lon=0.5, depth=35)[0], 1.5)


def test_the_seam():
    state = field(np.tile(np.arange(360), (2, 1)), [0, 1], np.arange(360))
    assert at(state, lat=0, lon=[359.5, -0.5, 360.0])[0].tolist() == [179.5, 179.5, 0]
    both = field([[0, 1, 2, 3, 0]] * 2, [0, 1], [0, 90, 180, 270, 360])
    assert at(both, lat=0, lon=[-45, 45])[0].tolist() == [1.5, 0.5]


def test_a_region_across_greenwich():
    state = field(np.tile(np.arange(-10, 11), (2, 1)), [0, 1], [*range(350, 360), *range(11)])
    hx, status = at(state, lat=0.5, lon=[5, -0.5, 355.25, 180, 10.5, 349.5])
    assert status == [0, 0, 0] + [Status.OUTSIDE_DOMAIN] * 3
    np.testing.assert_allclose(hx, [5, -0.5, -4.75, np.nan, np.nan, np.nan])


def test_the_polar_cap_belongs_to_a_global_grid_only():
    lat, lon = np.arange(-89, 90, 2), np.arange(0, 360, 2)
    state = field(np.tile(lat[:, None], 180), lat, lon)
    assert at(state, lat=[89.9, -90], lon=3)[0].tolist() == [89, -89]
    assert at(state.sel(lat=slice(-60, 60)), lat=[89.9], lon=3)[1] == [Status.OUTSIDE_DOMAIN]


def test_beside_a_coast():
    state = field([[1, 2, np.nan], [3, np.nan, np.nan]], [0, 1], [0, 1, 2])
    hx, status = at(state, lat=[0.5, 1, 0], lon=[0.5, 1.5, 1])
    np.testing.assert_allclose(hx, [2, np.nan, 2])
    assert status == [0, Status.MASKED, 0]


def test_nothing_is_made_up_below_the_sea_floor(prior):
    prior.t[:, 0] = np.nan
    assert at(prior.t, lat=0, lon=0, level=[900, 850])[1] == [Status.MASKED, 0]


@given(
    st.integers(0, 10**6),
    st.floats(-3, 3),
    st.sampled_from([0, 175, 355]),
    st.sampled_from(["curved", "scattered"]),
)
def test_a_linear_field_is_exact_on_a_sheared_grid(seed, shear, east, kind):
    rng = np.random.default_rng(seed)
    j, i = np.mgrid[:7, :9] + rng.uniform(-0.1, 0.1, (2, 7, 9))
    lat, lon = 40 + j, east + i + shear * j
    state = xr.DataArray(
        2 * lat - lon, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon % 360)}, ("j", "i")
    )
    if kind == "scattered":
        state = state.stack(cell=["j", "i"], create_index=False)
    y, x = rng.uniform((0.5, 2), (5.5, 6), (20, 2)).T
    lat, lon = 40 + y, east + x + shear * y
    np.testing.assert_allclose(at(state, lat=lat, lon=lon)[0], 2 * lat - lon, atol=1e-9)
    hx = at(state.copy(data=rng.integers(2, size=state.shape) * 1.0), lat=lat, lon=lon)[0]
    assert ((hx >= 0) & (hx <= 1 + 1e-15)).all()
    assert at(state, lat=[39.5, -40], lon=east + 4)[1] == [Status.OUTSIDE_DOMAIN] * 2


def test_a_periodic_cartesian_axis():
    ring = xr.DataArray(np.arange(8.0), {"x": ("x", np.arange(8), {"modulo": 8})})
    assert at(ring, x=[7.5, -0.5, 9])[0].tolist() == [3.5, 3.5, 1]
    assert at(ring.drop_attrs(), x=[7.5])[1] == [Status.OUTSIDE_DOMAIN]


def test_further_dimensions(prior, obs):
    state = xr.concat([prior, prior + 5], pd.Index(["ice", "snow"], name="cover"))
    table = state.da.observe(obs[:3].assign(cover=["snow", "ice", "mud"]))
    np.testing.assert_allclose(table.hx[:2] - prior.da.observe(obs[:2]).hx, [[5] * 8, [0] * 8])
    assert table.status[2] == Status.UNKNOWN_LABEL
    analysis = state.da.enkf(obs.assign(cover="ice"), radius=4000).t
    np.testing.assert_allclose(
        analysis - prior.da.enkf(obs, radius=4000).t, (state - prior).t, atol=1e-9
    )
    with pytest.raises(xda.ObservationError, match="'cover' column"):
        state.da.observe(obs)


def test_a_function_as_operator(prior, obs):
    plain = prior.da.observe(obs).hx, prior.da.observe(obs.assign(variable="sp")).hx
    operators = {
        "theta": lambda s: s.t * (s.sp / s.level) ** 0.286,
        "top": lambda s: s.t.sel(level=250),
    }
    table = pd.concat([obs.assign(variable="theta"), obs.assign(variable="top", level=np.nan)])
    expected = (
        plain[0] * (plain[1] / plain[0].level) ** 0.286,
        prior.da.observe(obs.assign(level=250)).hx,
    )
    for state in (prior, prior.chunk(lat=5, level=2)):
        np.testing.assert_allclose(
            state.da.observe(table, operators=operators).hx, np.concatenate(expected)
        )
    with pytest.raises(xda.ObservationError, match="it can use t, sp"):
        prior.da.observe(obs, operators={"t": lambda s: s.q})


def test_a_given_hx_is_used_as_it_is(prior, obs):
    table = prior.da.observe(obs)
    shifted = table.assign(hx=table.hx + 1, variable=("obs", ["radiance"] * 60))
    expected = prior.da.enkf(obs.assign(value=obs.value - 1), radius=4000)
    xr.testing.assert_allclose(
        prior.da.enkf(shifted.isel(member=slice(None, None, -1)), radius=4000), expected
    )
    with pytest.raises(xda.ObservationError, match="each of its 8 members"):
        prior.da.enkf(table.isel(member=slice(5)))


def test_a_series_as_the_ensemble(prior, obs):
    series = prior.rename(member="time").assign_coords(time=pd.date_range("2000-01-01", periods=8))
    obs["time"] = pd.Timestamp("2020-01-01")
    table = series.da.observe(obs, member_dim="time")
    assert table.hx.dims == ("obs", "time")
    expected = prior.da.enkf(obs, radius=4000).t.values
    np.testing.assert_array_equal(series.da.enkf(table, member_dim="time", radius=4000).t, expected)
