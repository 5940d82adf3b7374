import numpy as np
import pytest
import xarray as xr

import xda
from tests import cases, oracles
from xda.operators import Nearest, VerticalIntegral, WindSpeed


def hx(state, obs, operator):
    table = xda.observations(obs)
    table = table.assign(variable=("obs", ["made"] * table.sizes["obs"]), error=table.error * 1e3)
    eager, lazy = (
        s.da.observe(table, operators={"made": operator}).hx
        for s in (state, state.chunk(lat=5, level=3))
    )
    xr.testing.assert_allclose(eager, lazy, rtol=1e-14)
    return eager.values


@pytest.fixture
def profiles(prior, obs):
    return np.stack([prior.da.observe(obs.assign(level=p)).hx for p in prior.level.values], -1)


def test_nearest(prior, obs):
    obs = obs.assign(lon=obs.lon % 340, level=480)
    at = {name: xr.DataArray(obs[name].values, dims="obs") for name in ("lat", "lon", "level")}
    np.testing.assert_array_equal(hx(prior, obs, Nearest("t")), prior.t.sel(at, method="nearest").T)


def test_wind_speed_in_the_rows_units(prior, obs):
    u, v = (prior.t - 270).assign_attrs(units="m/s"), (prior.t - 268).assign_attrs(units="m s-1")
    t = prior.da.observe(obs).hx.values
    state, knots = xr.Dataset({"u": u, "v": v}), obs.assign(units="kt")
    np.testing.assert_allclose(
        hx(state, knots, WindSpeed()), np.hypot(t - 270, t - 268) * 3600 / 1852
    )
    with pytest.warns(xda.XdaWarning, match="does not state its result's units"):
        hx(state, knots, lambda s: np.hypot(s.u, s.v))
    with pytest.raises(xda.ObservationError, match="needs u10"):
        hx(state, obs, WindSpeed("u10"))


def test_weights_by_order_label_or_function(prior, obs, profiles):
    weights = np.array([0.1, 0.2, 0.7, 0])
    labelled = xr.DataArray([0.7, 0.2, 0.1], {"pressure": [500, 850, 1000]})
    for given in (weights, labelled):
        np.testing.assert_allclose(hx(prior, obs, VerticalIntegral("t", given)), profiles @ weights)
    peaked = VerticalIntegral(
        "t", lambda s: np.exp(-(np.log(s.level / s.obs_level) ** 2)), normalize=True
    )
    own = np.exp(-(np.log(prior.level.values / obs.level.values[:, None]) ** 2))
    np.testing.assert_allclose(
        hx(prior, obs, peaked), np.einsum("oml,ol->om", profiles, own / own.sum(1, keepdims=True))
    )
    with pytest.raises(xda.ObservationError, match="do not fit the 4 levels"):
        hx(prior, obs, VerticalIntegral("t", [1, 2]))


def test_averaging_kernels_from_the_table(prior, obs, profiles):
    kernel = np.random.default_rng(0).uniform(0, 0.4, (60, 4))
    table = xda.observations(obs).assign(
        kernel=(("obs", "layer"), kernel), apriori=("obs", np.arange(60.0))
    )
    expected = np.einsum("oml,ol->om", profiles, kernel) + np.arange(60)[:, None]
    np.testing.assert_allclose(
        hx(prior, table, VerticalIntegral("t", "kernel", offset="apriori")), expected
    )


def test_layer_mean(prior, obs, profiles):
    fine = np.linspace(400, 900, 501)
    lines = np.apply_along_axis(
        lambda t: np.interp(fine, cases.LEVELS[::-1], t[::-1]), -1, profiles
    )
    np.testing.assert_allclose(
        hx(prior, obs, VerticalIntegral("t", layer=(900, 400))), np.trapezoid(lines) / 500
    )
    with pytest.warns(xda.XdaWarning, match="60 masked"):
        hx(prior, obs, VerticalIntegral("t", layer=(900, 100)))


MATRIX = 0.6 ** np.abs(np.arange(4)[:, None] - np.arange(4))


@pytest.mark.filterwarnings("ignore:1 of 60:xda.XdaWarning")
@pytest.mark.parametrize(
    ("given", "matrix"),
    [
        (0.4, 0.4 + 0.6 * np.eye(4)),
        (MATRIX, MATRIX),
        (lambda rows: MATRIX[: rows.sizes["obs"]], MATRIX),
    ],
)
def test_correlated_errors_are_the_dense_kalman_filter(prior, obs, given, matrix):
    obs["error_group"] = np.where(obs.index < 40, obs.index % 10, np.nan)
    r = np.eye(60)
    r[:40, :40] = np.kron(matrix, np.eye(10))
    obs.loc[12, "value"] = np.nan
    used = prior.da.observe(obs.drop(12))
    r = np.delete(np.delete(r, 12, 0), 12, 1) * np.outer(used.error, used.error)
    joint = np.hstack([prior.sp.values.reshape(8, -1), used.hx.values.T])
    mean, covariance = oracles.kalman(
        joint.mean(0), np.cov(joint.T), np.eye(275)[216:], r, used.value.values
    )
    for state, options in (
        (prior, {"radius": None}),
        (prior.chunk(lat=4), {"radius": 3e4, "taper": "boxcar"}),
    ):
        analysis = state.da.enkf(obs, error_correlation=given, **options).sp.values.reshape(8, -1)
        np.testing.assert_allclose(analysis.mean(0), mean[:216], rtol=0, atol=1e-9)
        np.testing.assert_allclose(np.cov(analysis.T), covariance[:216, :216], rtol=0, atol=1e-9)


def test_a_bad_correlation_is_refused(prior, obs):
    with pytest.raises(xda.ObservationError, match="error_group"):
        prior.da.enkf(obs, error_correlation=0.5)
    with pytest.raises(xda.OptionError, match="positive definite"):
        prior.da.enkf(obs.assign(error_group=1), error_correlation=1)
    with pytest.raises(xda.SizeError, match="5,000"):
        prior.da.enkf(cases.reports(5001).assign(error_group=1), error_correlation=0.5)
