"""Inputs that invite a silently wrong result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests.cases import globe, reports
from xda.covariance import Dense, Diagonal, Isotropic
from xda.obs.status import Status

HERE = {"lat": 7.5, "lon": 20.0}


def row(variable, **columns):
    return pd.DataFrame([{"variable": variable, **HERE, "value": 270.0, "error": 1.0, **columns}])


@pytest.mark.parametrize("state, table", [("1", "psu"), ("psu", "1"), ("1e-3", "g/kg")])
def test_salinity_has_one_scale(prior, state, table):
    ds = (prior.sp - 965).assign_attrs(units=state).to_dataset(name="so")
    seen = ds.da.observe(row("so", value=35.0, units=table))
    np.testing.assert_allclose(seen.hx.values.ravel(), ds.so.sel(HERE))


def test_a_scalar_level_keeps_out_other_levels(prior):
    table = pd.concat([row("t", level=500.0), row("t", level=850.0)])
    with pytest.warns(xda.XdaWarning, match="1 outside levels"):
        status = prior.sel(level=500).da.observe(table).status.values
    assert list(status) == [Status.USED, Status.OUTSIDE_LEVELS]


@pytest.mark.parametrize("level", [2.0, 500.0])
def test_a_surface_report_reaches_its_variable_whatever_its_level(prior, level):
    options = {"radius": 3000, "vertical_radius": "100 hPa"}
    plain = prior.da.enkf(row("sp", value=1003.0), **options)
    levelled = prior.da.enkf(row("sp", value=1003.0, level=level), **options)
    assert not plain.sp.equals(prior.sp)
    xr.testing.assert_equal(levelled.sp, plain.sp)


def test_a_staggered_variable_gets_depths_at_its_own_points():
    depth = np.array([10.0, 50.0])[:, None, None] * np.ones((3, 1)) * np.arange(1, 5)
    lat, lon = np.meshgrid(np.arange(3.0), np.arange(4.0), indexing="ij")
    between = (depth[..., 1:] + depth[..., :-1]) / 2
    rho, u = ("eta_rho", "xi_rho"), ("eta_u", "xi_u")
    ds = xr.Dataset(
        {"u": (("member", "s_rho", *u), [between, 2 * between])},
        {
            "depth": (("s_rho", *rho), depth, {"units": "m", "positive": "down"}),
            "s_rho": ("s_rho", [0, 1], {"axis": "Z"}),
            "lat_rho": (rho, lat),
            "lon_rho": (rho, lon),
            "lat_u": (u, lat[:, 1:]),
            "lon_u": (u, lon[:, 1:] - 0.5),
        },
    )
    seen = ds.da.observe(row("u", lat=1.0, lon=1.5, depth=60.0))
    np.testing.assert_allclose(seen.hx.values.ravel(), [60, 120])


def test_a_variable_named_like_a_latitude_is_still_analysed(prior, obs):
    ds = prior.assign(lat_heat=prior.sp - 1000)
    result = ds.da.enkf(obs, radius=4000)
    np.testing.assert_allclose(result.lat_heat, result.sp - 1000, atol=1e-9)


def test_a_huge_fill_value_is_known_at_six_digits():
    table = xda.observations(pd.concat([row("t"), row("t", value=9.96921e36)]))
    assert np.isfinite(table["value"].values).sum() == 1


def test_a_given_hx_cannot_follow_additive_inflation(prior, obs):
    with pytest.raises(xda.OptionError, match="given hx"):
        prior.da.enkf(prior.da.observe(obs), radius=3000, additive=Diagonal(1.0))


def test_a_misspelt_standard_deviation_is_refused(prior, obs):
    with pytest.raises(xda.OptionError, match="spp"):
        prior.mean("member").da.oi(obs, covariance=Isotropic({"t": 1, "spp": 1}, length=900))


def test_observations_that_the_covariance_leaves_out_are_named(prior, obs):
    with pytest.warns(xda.XdaWarning, match="change nothing"):
        prior.mean("member", keep_attrs=True).da.oi(obs, covariance=Diagonal({"sp": 1.0}))


def test_variables_holds_for_perturbed_members():
    prior = globe(members=3)
    result = prior.da.var3d(reports(5), covariance=Diagonal(1.0), variables=["t"], perturb=True)
    assert result.sp.equals(prior.sp)
    assert not result.t.equals(prior.t)


def test_samples_keep_a_variable_that_is_tiny_beside_another():
    state = xr.Dataset({"u": ("x", [0.0, 0.0])}, {"x": [0, 1]})
    members = Dense(np.diag([1e8, 1e-14])).sample(state, 4000, seed=0)
    np.testing.assert_allclose(members.u.std("member"), [1e4, 1e-7], rtol=0.06)


def test_a_model_written_for_one_state_serves_a_kalman_filter():
    def alone(state, start, end):
        return state.assign(u=state.u.copy(data=np.roll(state.u.values, 1)))

    def batched(state, start, end):
        return state.roll(x=1)

    state = xr.Dataset({"u": ("x", np.arange(5.0))}, {"x": np.arange(5), "time": 0.0})
    table = pd.DataFrame({"time": [1.0, 2, 3], "x": [0, 3, 1], "value": 1.0, "error": 0.5})
    method = xda.KalmanFilter(covariance=Isotropic(1.0, length=1))
    one, other = (xda.cycle(state, m, table, method, progress=False) for m in (alone, batched))
    xr.testing.assert_allclose(one["analysis"].to_dataset(), other["analysis"].to_dataset())


def test_advection_refuses_another_spacing():
    model = xda.models.Advection()
    state = model.initial()
    with pytest.raises(xda.ModelError, match="dx="):
        model(state.assign_coords(x=state.x * 2), 0.0, 1.0)
