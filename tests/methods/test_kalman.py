import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests import cases, linear, oracles
from xda.covariance import Dense, Diagonal, Isotropic
from xda.models import Advection, Lorenz96

FILTERS = {
    "extended": xda.KalmanFilter,
    "unscented": xda.UnscentedKF,
    "reduced-rank": xda.ReducedRankKF,
}
EXACT = {"rtol": 0, "atol": 1e-9}


@given(
    st.floats(-9, 9),
    st.floats(-9, 9),
    st.floats(0.01, 9),
    st.floats(0.01, 9),
    st.sampled_from([*FILTERS, "simplified"]),
)
def test_the_scalar_closed_form(x, y, b, r, variant):
    state = xr.Dataset({"a": x})
    analysis, p = state.da.kalman({"value": y, "error": r}, covariance=Diagonal(b), variant=variant)
    assert float(analysis.a) == pytest.approx((r * r * x + b * b * y) / (r * r + b * b), abs=1e-9)
    if variant != "simplified":
        assert float(p.variance(state).a) == pytest.approx(1 / (b**-2 + r**-2))


@pytest.mark.parametrize("q", [0, 1])
@pytest.mark.parametrize("model", [linear.Model(), linear.plain_model])
@pytest.mark.parametrize("method", FILTERS.values())
def test_on_a_linear_problem_all_equal_filterpy(method, model, q):
    means, covariances, *_ = linear.reference(q)
    noise = Dense(linear.Q) if q else None
    result = xda.cycle(
        linear.STATE, model, linear.OBS, method(covariance=linear.B), model_error=noise
    )
    np.testing.assert_allclose(result["analysis"].u, means, **EXACT)
    np.testing.assert_allclose(result["analysis"].u_spread, linear.deviations(covariances), **EXACT)


def test_so_does_the_etkf_with_an_exact_ensemble():
    means, covariances, *_ = linear.reference()
    u = xda.cycle(linear.exact_ensemble(), linear.plain_model, linear.OBS, xda.EnKF(radius=None))[
        "analysis"
    ].u
    np.testing.assert_allclose(u.mean("member"), means, **EXACT)
    np.testing.assert_allclose([np.cov(members.T) for members in u.values], covariances, **EXACT)


@pytest.mark.parametrize("stored", [False, True])
def test_the_smoother_equals_filterpy(tmp_path, stored):
    _, filtered, means, covariances = linear.reference(1)
    method, store = (
        xda.KalmanFilter(covariance=linear.B, smooth=True),
        tmp_path / "s.zarr" if stored else None,
    )
    result = xda.cycle(
        linear.STATE, linear.Model(), linear.OBS, method, model_error=Dense(linear.Q), store=store
    )
    np.testing.assert_allclose(result["covariance"].analysis, filtered, **EXACT)
    np.testing.assert_allclose(result["smoothed"].u, means, **EXACT)
    np.testing.assert_allclose(result["smoothed"].u_spread, linear.deviations(covariances), **EXACT)


@pytest.mark.parametrize("variant", ["extended", "unscented"])
def test_a_nonlinear_operator_equals_filterpy(variant):
    from filterpy import kalman

    def h(x):
        return np.exp(linear.H @ x / 2)

    if variant == "extended":
        peer, extra = kalman.ExtendedKalmanFilter(6, 3), {}
        arguments = (lambda x: h(x)[:, None] / 2 * linear.H, h)
    else:
        points, extra = kalman.MerweScaledSigmaPoints(6, 0.7, 2, 1), {"alpha": 0.7, "kappa": 1}
        peer, arguments = kalman.UnscentedKalmanFilter(6, 3, 1, h, None, points), ()
        peer.sigmas_f = points.sigma_points(linear.X0, linear.P0)
    peer.x, peer.P, peer.R = linear.X0.copy(), linear.P0.copy(), np.diag(linear.ERRORS**2)
    peer.update(linear.Y[0], *arguments)
    obs, operators = linear.OBS[:3].assign(variable="e"), {"e": lambda s: np.exp(s.u / 2)}
    analysis, p = linear.STATE.da.kalman(
        obs, covariance=linear.B, operators=operators, variant=variant, **extra
    )
    np.testing.assert_allclose(analysis.u, peer.x, **EXACT)
    np.testing.assert_allclose(p.block("u"), peer.P, **EXACT)


@pytest.mark.parametrize("variant", FILTERS)
def test_on_the_sphere_with_land_units_and_correlated_errors(variant, tmp_path):
    state = cases.globe().sp.isel(member=0, drop=True)
    state[4:6, 3:8] = np.nan
    obs = cases.reports(30).assign(
        variable="sp", units="Pa", error=70, error_group=np.arange(30) // 2
    )
    obs["value"] = (obs.value + 730) * 100
    obs = obs[np.abs(obs.lat + 15) > 20]
    sea = state.notnull().values.ravel()
    units = state * 0 + xr.DataArray(
        np.eye(216).reshape(216, 12, 18), dims=("member", "lat", "lon")
    )
    h = units.rename("sp").da.observe(obs.assign(error=1e9)).hx.values
    lat, lon = (c.values.ravel() for c in xr.broadcast(state.lat, state.lon))
    chord = 12742 * np.sin(oracles.great_circle(lat[:, None], lon[:, None], lat, lon) / 12742)
    b = 4 * (1 + chord / 2000) * np.exp(-chord / 2000)
    r = 70**2 * (0.5 * np.eye(len(obs)) + 0.5 * np.equal.outer(*[obs.error_group.values] * 2))
    mean, p = oracles.kalman(np.nan_to_num(state.values.ravel()), b, h, r, obs.value.values)

    options = {"covariance": Isotropic(2.0, "2000 km", "soar"), "error_correlation": 0.5}
    rank = {"rank": 216} if variant == "reduced-rank" else {}
    analysis, covariance = state.chunk(lat=5).da.kalman(obs, variant=variant, **options, **rank)
    np.testing.assert_allclose(analysis.values.ravel(), np.where(sea, mean, np.nan), **EXACT)
    np.testing.assert_allclose(covariance.variance(state).values.ravel(), p.diagonal(), **EXACT)
    if variant == "extended":
        gain = xda.KalmanFilter(**options).gain(state, obs).sp.values.reshape(len(obs), -1)
        np.testing.assert_allclose(gain, np.linalg.solve(h @ b @ h.T + r, h @ b), **EXACT)
        covariance.to_dataset().to_netcdf(tmp_path / "p.nc")
        back, turned = Dense(xr.load_dataset(tmp_path / "p.nc")), state.T[::-1]
        xr.testing.assert_allclose(back.variance(turned), covariance.variance(state).T[::-1])


def test_p_stays_symmetric_positive_definite():
    model, times = Advection(size=12, speed=0.37), np.arange(1.0, 10_001)
    obs = pd.DataFrame({"time": times, "x": 3.3, "value": 0.0, "error": 1e-5})
    method = xda.KalmanFilter(covariance=Diagonal(100.0), history=True)
    result = xda.cycle(model.initial() * 0, model, obs, method, model_error=Diagonal(1e-4))
    p = result["covariance"].analysis.values
    assert (p == p.transpose(0, 2, 1)).all()
    assert np.linalg.eigvalsh(p).min() > 0


@pytest.mark.parametrize("method", FILTERS.values())
def test_not_propagating_only_adds_q(method):
    filter_ = method(covariance=linear.B, propagate=False)
    result = xda.cycle(
        linear.STATE, linear.Model(), linear.OBS, filter_, model_error=Dense(linear.Q)
    )
    before, after = (result[node].u_spread.values ** 2 for node in ("analysis", "forecast"))
    np.testing.assert_allclose(after[1:], before[:-1] + linear.Q.diagonal(), **EXACT)


def test_truncation_comes_after_adding_q():
    def best(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T

    q = np.diag([9.0, 0, 0, 0, 0, 0])
    method = xda.ReducedRankKF(covariance=linear.B, rank=2)
    result = xda.cycle(linear.STATE, linear.Model(), linear.OBS[:3], method, model_error=Dense(q))
    expected = best(linear.M @ best(linear.P0) @ linear.M.T + q)
    np.testing.assert_allclose(result["forecast"].u_spread[0] ** 2, expected.diagonal(), **EXACT)


def test_reduced_rank_on_a_grid_too_large_for_the_dense_filter(data):
    sst = xr.load_dataset(data / "grids" / "sst.mnmean.nc").sst.isel(time=0)
    obs = {"lat": 0, "lon": 200, "value": float(sst.sel(lat=0, lon=200)) + 1, "error": 1}
    b = Isotropic(1.0, "5000 km")
    with pytest.raises(xda.SizeError, match=r"5,000.*ReducedRankKF"), cases.no_compute():
        sst.chunk().da.kalman(obs, covariance=b)
    analysis, _ = sst.da.kalman(obs, covariance=b, variant="reduced-rank", rank=60)
    chord = 12742 * np.sin(oracles.great_circle(sst.lat, sst.lon, 0, 200) / 12742)
    np.testing.assert_allclose(
        analysis - sst, 0.5 * np.exp(-0.5 * (chord / 5000) ** 2) + 0 * sst, atol=1e-3
    )


def test_the_background_check_uses_p():
    obs = pd.DataFrame({"value": [14.9, 15.1], "error": 3.0})
    for variant in FILTERS:
        with pytest.warns(xda.XdaWarning, match="1 background check"):
            analysis, _ = xr.Dataset({"a": 0.0}).da.kalman(
                obs, covariance=Diagonal(4.0), background_check=3, variant=variant
            )
        assert float(analysis.a) == pytest.approx(14.9 * 16 / 25)


def test_an_ensemble_or_a_missing_covariance_is_refused(prior, obs):
    with pytest.raises(xda.StateError, match="mean"):
        prior.da.kalman(obs, covariance=Diagonal(1.0))
    with pytest.raises(xda.OptionError, match="covariance="):
        prior.mean("member").da.kalman(obs)


def test_the_ekf_tracks_lorenz96_with_finite_differences_too():
    model = Lorenz96()
    truth = xda.free_run(model.initial(), model, np.arange(1, 61) * 0.05)
    obs, method = (
        xda.sample_observations(truth, error=1),
        xda.KalmanFilter(covariance=Diagonal(1.0), inflation=1.12),
    )
    exact, numeric = (
        xda.cycle(model.initial(), m, obs, method)["analysis"].x
        for m in (model, lambda *a: model(*a))
    )
    np.testing.assert_allclose(numeric, exact, atol=1e-6)
    assert cases.rmse(exact[20:], truth.x[20:]) < 0.35


def soil():
    rng, coords = np.random.default_rng(0), {"lat": np.arange(40.0, 46), "lon": np.arange(5.0)}
    wet = xr.DataArray(rng.uniform(0.2, 0.3, (6, 3, 5)), coords, ("lat", "layer", "lon"))
    return xr.Dataset({"wet": wet, "t2m": 0 * wet.isel(layer=0)}, {"time": 0})


DRYING = np.array([[0.8, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])
COOLING = np.array([-30.0, -10, -2])


def soil_model(state, start, end):
    layers = xr.DataArray(DRYING, dims=("new", "layer"))
    t2m = 300 + state.wet.dot(xr.DataArray(COOLING, dims="layer"))
    return state.assign(wet=layers.dot(state.wet).rename(new="layer"), t2m=t2m)


@pytest.mark.parametrize("door", ["memory", "lazy", "cycle"])
def test_the_simplified_filter_is_a_kalman_filter_in_each_column(door):
    state, std = soil(), np.array([0.02, 0.01, 0.005])
    obs = pd.DataFrame(
        {"lat": [41.2, 40.9, 44], "lon": [2.1, 2, 0], "t2m": [289, 290, 291], "time": 1}
    )
    method = xda.SimplifiedEKF(covariance=Diagonal({"wet": xr.DataArray(std, dims="layer")}))
    if door == "cycle":
        analysis = (
            xda.cycle(state, soil_model, obs, method, error=0.5)["analysis"]
            .to_dataset()
            .isel(time=0)
        )
    else:
        with cases.no_compute():
            given_ = state.chunk(lat=2, lon=3) if door == "lazy" else state
            analysis = method.analyse(given_, obs, error=0.5, model=soil_model, end=1).state
    expected = state.copy(deep=True)
    for (lat, lon), y in {(41, 2): [289, 290], (44, 0): [291]}.items():
        h, cell = np.tile(COOLING, (len(y), 1)), {"lat": lat, "lon": lon}
        prior = state.wet.loc[cell].values
        expected.wet.loc[cell] = oracles.kalman(
            prior, np.diag(std**2), h, 0.25 * np.eye(len(y)), np.array(y) - 300
        )[0]
    expected = soil_model(expected, 0, 1)
    for name in ("wet", "t2m"):
        np.testing.assert_allclose(
            analysis[name], expected[name].transpose(*state[name].dims), **EXACT
        )
