"""Outside operators, weights, other methods and mismatched truths."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

import xda
from tests import cases, oracles
from xda import diagnostics as dg
from xda.covariance import Diagonal, Isotropic
from xda.models import Lorenz63

METHOD = xda.EnKF(radius=4000)


def misfit(state, obs, **options):
    hx = state.da.observe(obs, **options).hx
    return obs.value.values - hx.mean(set(hx.dims) - {"obs"}).values


def test_an_outside_operators_rows_have_no_oma(prior, obs):
    table = prior.da.observe(obs)
    table["hx"] = table.hx + 2.0 * (table.obs < 10)
    analysis = METHOD.analyse(prior, table)
    with pytest.warns(xda.XdaWarning, match="O-A is NaN in 10 rows"):
        found = dg.departures(prior, table, analysis)
    np.testing.assert_allclose(found.omb, table.value - table.hx.mean("member"))
    assert found.oma[:10].isnull().all()
    np.testing.assert_allclose(found.oma[10:], misfit(analysis, obs)[10:])
    assert "oma" not in dg.departures(prior, found)
    with pytest.warns(xda.XdaWarning, match="O-A is NaN in 60 rows"):
        found = dg.departures(prior, table.assign(variable=("obs", ["radiance"] * 60)), analysis)
    assert found.oma.isnull().all()


def test_departures_with_an_operator_and_a_series_for_members(prior, obs):
    series = prior.rename(member="time").assign_coords(time=pd.date_range("2001", periods=8))
    options = {"member_dim": "time", "operators": {"twice": lambda state: 2 * state.t}}
    doubled = obs.assign(variable="twice", value=2 * obs.value, error=2 * obs.error)
    doubled["time"] = pd.Timestamp("2002")
    found = dg.departures(
        series, doubled, series.da.enkf(doubled, radius=4000, **options), **options
    )
    np.testing.assert_allclose(found.oma, 2 * misfit(METHOD.analyse(prior, obs), obs), atol=1e-8)
    assert list(dg.statistics(found, "obs_time")["count"]) == [60]


def test_weighted_members_count_as_their_copies(prior, obs):
    copies = prior.isel(member=[0, 0, 0, 0, 1, 1, 2, 3]).assign_coords(member=np.arange(8))
    weighted = prior.assign_coords(weight=("member", np.array([4, 2, 1, 1, 0, 0, 0, 0]) / 8))
    exact, point = obs.assign(error=1e-9), {"variable": "sp", "lat": 10, "lon": 10}
    for measure in (
        lambda state: dg.departures(state, obs).omb,
        lambda state: dg.departures(state, obs).spread,
        lambda state: dg.rank_histogram(dg.departures(state, exact)),
        lambda state: dg.correlation_map(state, point).t,
        lambda state: dg.spread_reduction(prior, state).t,
        lambda state: dg.exceedance(state.t, 270),
        lambda state: state.da.plot.spread(ax=Figure().subplots()).collections[0].get_array(),
    ):
        np.testing.assert_allclose(measure(weighted), measure(copies), atol=1e-9)


def test_a_particle_cycle_is_judged_with_its_weights():
    model = Lorenz63()
    truth = xda.free_run(model.initial(), model, np.arange(1, 7) * 0.1)
    initial = xda.perturb(model.initial(), Diagonal(1.0), 50)
    obs = xda.sample_observations(truth, error=3)
    result = xda.cycle(initial, model, obs, xda.ParticleFilter())
    forecast = result["forecast"].to_dataset()
    mean = (forecast.x * forecast.weight).sum("member")
    assert np.ptp(forecast.weight.values) > 0.01
    omb = obs.value.values[obs["variable"].values == "x"] - mean.values
    found = dg.statistics(result, ["variable", "time"]).sel(variable="x")
    np.testing.assert_allclose(found.omb_mean, omb)
    np.testing.assert_allclose(dg.rmse(forecast, truth).x, abs(mean - truth.x))
    drawn = xda.plot.history(result, truth, ax=Figure().subplots()).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, abs(mean - truth.x))
    with pytest.raises(xda.StateError, match="lacks some analysis times"):
        xda.tune(initial, obs, xda.EnKF(), model=model, truth=truth.isel(time=[0]), rtps=[0.1])


def test_a_truth_is_never_broadcast(prior):
    truth = prior.isel(member=0, drop=True)
    assert list(dg.rmse(prior, truth.sp)) == ["sp"]
    with pytest.raises(xda.StateError, match="rename"):
        dg.rmse(prior, truth.rename(lat="latitude"))
    with pytest.raises(xda.StateError, match="has members"):
        dg.rmse(prior, prior)
    with pytest.raises(xda.StateError, match="same variables and grid"):
        dg.spread_reduction(prior, prior.isel(lat=slice(3)))


@pytest.mark.parametrize("radius", [4000, None])
def test_localized_impacts_against_a_loop(prior, obs, radius):
    prior, method = prior[["t"]], xda.EnKF(radius=radius, vertical_radius=400)
    analysis, truth = method.analyse(prior, obs), cases.globe(seed=9).isel(member=0, drop=True)
    states = {"forecast": analysis.chunk(), "control": prior, "truth": truth}
    found = dg.impact(prior, analysis, obs, method, **states).impact
    x, y = analysis.t.values, analysis.da.observe(obs).hx.values
    errors = x.mean(0) + prior.t.values.mean(0) - 2 * truth.t.values
    level, lat, lon = np.meshgrid(prior.level, prior.lat, prior.lon, indexing="ij")
    for k, (row, omb) in enumerate(zip(obs.itertuples(), misfit(prior, obs), strict=True)):
        taper = oracles.gaspari_cohn(
            oracles.great_circle(lat, lon, row.lat, row.lon), radius or np.inf
        )
        taper = taper * oracles.gaspari_cohn(level - row.level, 400)
        gain = taper * np.tensordot(y[k] - y[k].mean(), x, 1) / 7 / row.error**2
        expected = np.average(gain * omb * errors, weights=np.cos(np.radians(lat)))
        assert float(found[k]) == pytest.approx(expected, abs=1e-10)
    with pytest.raises(xda.ObservationError, match="drop the given hx"):
        dg.impact(prior, analysis, prior.da.observe(obs), method, **states)
    with pytest.raises(xda.StateError, match="share no"):
        dg.impact(prior, analysis, obs, method, **{**states, "truth": truth.sp})


@pytest.mark.parametrize("kind", [xda.OI, xda.Var3D, xda.KalmanFilter])
def test_tuning_a_covariance_against_leaving_one_out(kind):
    x, at = np.arange(20.0), np.array([2, 4, 9, 11, 16])
    field, y = xr.DataArray(0 * x, {"x": x}, name="f"), np.sin(at / 5)
    obs = {"variable": "f", "x": x[at], "value": y, "error": 0.5}
    candidates = [Isotropic(1.0, length) for length in (0.5, 3)]
    scores = xda.tune(field, obs, kind(covariance=candidates[0]), covariance=candidates)
    for length, score in zip((0.5, 3), scores.values, strict=True):
        inverse = np.linalg.inv(np.exp(-((at[:, None] - at) ** 2) / 2 / length**2) + np.eye(5) / 4)
        assert score == pytest.approx(
            cases.rmse(inverse @ y / inverse.diagonal(), 0) / 0.5, rel=1e-3
        )
    assert "covariance=Isotropic(std=1.0, length=3)" in scores.best


@pytest.mark.filterwarnings("ignore:.* of .* observations:xda.XdaWarning")
def test_a_strict_check_does_not_win_by_dropping_hard_rows(prior, obs):
    strict = xda.EnKF(radius=4000, background_check=0.5)
    fold = dg.cross_validate(prior, obs, METHOD, folds=2).fold.values
    squares = [
        (misfit(strict.analyse(prior, obs[fold != k]), obs[fold == k]) / obs.error[fold == k]) ** 2
        for k in (0, 1)
    ]
    scores = xda.tune(prior, obs, METHOD, folds=2, background_check=[0.5])
    assert scores.item() == pytest.approx(np.concatenate(squares).mean() ** 0.5)


def test_folds_keep_sites_and_error_groups_together(prior, obs):
    obs = pd.concat([obs, obs[:5].assign(lon=obs.lon[:5] + 360, level=600)], ignore_index=True)
    obs["error_group"] = np.arange(65) // 5
    method = xda.EnKF(radius=4000, error_correlation=0.3)
    table = dg.cross_validate(prior, obs, method, folds=13)
    fold = table.fold.values.reshape(13, 5)
    assert (fold == fold[:, :1]).all()
    assert (fold[0, 0], np.unique(fold).size) == (fold[12, 0], 12)
    with pytest.raises(xda.ObservationError, match="withheld"):
        dg.desroziers(table)


def test_tuning_on_a_cluster(prior, obs):
    distributed = pytest.importorskip("distributed")
    candidates = {"radius": [{"t": 2000}, {"t": 4000}], "folds": 2}
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster),
    ):
        scores = xda.tune(prior.chunk(lat=6), obs, METHOD, **candidates)
    table = dg.cross_validate(prior, obs, METHOD, folds=2)
    assert float(scores.sel(radius="{'t': 4000}")) == pytest.approx(
        cases.rmse(table.oma / table.error, 0)
    )
