import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy import stats

import xda
from tests import cases, linear, oracles
from xda import diagnostics as dg
from xda.cli import commands
from xda.covariance import Diagonal, Isotropic
from xda.models import Lorenz96

METHOD = xda.EnKF(radius=4000)


@pytest.fixture(scope="module")
def twin():
    """Truth and members from one distribution, and errors as stated."""
    blank = xr.DataArray(np.zeros(6000), {"x": np.arange(6000)}, name="f")
    draws = Diagonal(1.5).sample(blank, 41)
    prior, obs = draws[:40], xda.sample_observations(draws[40], error=0.8)
    return dg.departures(prior, obs, prior.da.enkf(obs, radius=0.5))


def test_desroziers_recovers_the_errors_and_the_ranks_are_flat(twin):
    found, ranks = dg.desroziers(twin).sel(variable="f"), dg.rank_histogram(twin).sel(variable="f")
    assert (float(found.error_estimate) ** 2, float(found.spread_estimate) ** 2) == pytest.approx(
        (0.64, 2.25), rel=0.1
    )
    assert stats.chisquare(ranks * 6000).pvalue > 0.01
    assert (
        stats.chisquare(dg.rank_histogram(twin.assign(error=twin.error / 100), ()) * 6000).pvalue
        < 1e-6
    )
    assert float(dg.statistics(twin).ratio[0]) == pytest.approx(1, abs=0.04)


@pytest.mark.filterwarnings("ignore:55 of 690:xda.XdaWarning")
def test_the_real_pair_is_underdispersed(data, tmp_path):
    files = [data / "paired" / name for name in ("uwme_t2m.nc", "uwme_stations.csv")]
    prior = xr.load_dataset(files[0])
    table = dg.departures(prior, files[1], error=1.5)
    ranks = dg.rank_histogram(table).values[0]
    assert float(dg.statistics(table).ratio[0]) < 0.65
    assert ranks[0] + ranks[-1] > 2 / 9
    assert stats.chisquare(ranks * 635).pvalue < 1e-6
    assert (
        "underdispersed"
        in prior.da.plot.overview(prior.da.enkf(table), table.drop_vars("hx")).get_suptitle()
    )
    arguments = [
        "analyse",
        files[0],
        "--obs",
        files[1],
        "--error",
        "1.5",
        "-o",
        tmp_path / "a.nc",
        "--report",
        tmp_path / "r.png",
    ]
    assert CliRunner().invoke(commands, list(map(str, arguments))).exit_code == 0
    assert (tmp_path / "r.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.filterwarnings("ignore:1 of 60:xda.XdaWarning")
def test_statistics_by_level_and_status(prior, obs):
    obs.loc[0, "level"] = 5
    analysis = prior.da.enkf(obs, radius=4000)
    table = dg.departures(prior, obs, analysis)
    high = obs[1:].query("level <= 500")
    oma = high.value.values - analysis.da.observe(high).hx.mean("member").values
    found = dg.statistics(table, {"variable": None, "level": [0, 500, 1000]}).sel(
        variable="t", level=250
    )
    assert (int(found["count"]), float(found.oma_mean), float(found.oma_rms)) == pytest.approx(
        (len(high), oma.mean(), cases.rmse(oma, 0))
    )
    assert dg.statistics(table, "status")["count"].to_series().to_dict() == {
        "outside_levels": 1,
        "used": 59,
    }


@pytest.mark.parametrize("radius", [None, 4000])
def test_degrees_of_freedom_are_the_trace_of_hk(prior, obs, radius):
    table, method = (
        prior.da.observe(obs),
        xda.EnKF(radius=radius, inflation=1.2, vertical_radius=400),
    )
    taper = oracles.gaspari_cohn(
        oracles.great_circle(-7.5, 60, obs.lat, obs.lon), radius or np.inf
    ) * oracles.gaspari_cohn(obs.level - 500, 400)
    hph = 1.2 * np.cov(table.hx.values[taper > 0])
    hk = hph @ np.linalg.inv(hph + np.diag((obs.error**2 / taper)[taper > 0]))
    maps = dg.influence(prior, obs, method)
    cell = maps.sel(lat=-7.5, lon=60, level=500)
    assert (float(cell.t_count), float(cell.t_dfs)) == pytest.approx(
        ((taper > 0).sum(), np.trace(hk))
    )
    if radius:
        with cases.no_compute():
            lazy = dg.influence(prior.chunk(lat=5), obs, method)
        xr.testing.assert_allclose(lazy, maps)


def test_maps_and_scores_are_right_and_lazy(prior, obs):
    prior.t[:, :, 0, 0] = np.nan
    analysis, truth = prior.da.enkf(obs, radius=4000), cases.globe(seed=9).isel(member=0, drop=True)
    a, b, true = prior.chunk(lat=5), analysis.chunk(lat=5), truth.chunk(lat=5)
    with cases.no_compute():
        found = (
            dg.increment(a, b),
            dg.spread_reduction(a, b),
            dg.rmse(a, true),
            dg.crps(a, true),
            dg.exceedance(a, {"t": 270}),
        )
        acc = dg.anomaly_correlation(a.sp, true.sp, 1000)
    x, y, cos = (
        prior.sp.values,
        truth.sp.values,
        np.cos(np.radians(prior.lat.values))[:, None] * np.ones(18),
    )
    np.testing.assert_allclose(found[0].sp, (analysis.sp - prior.sp).mean("member"), atol=1e-10)
    np.testing.assert_allclose(
        found[1].sp, 1 - analysis.sp.std("member") / prior.sp.std("member"), atol=1e-10
    )
    assert float(found[2].sp) == pytest.approx(np.average((x.mean(0) - y) ** 2, weights=cos) ** 0.5)
    assert float(found[3].sp) == pytest.approx(
        np.average(abs(x - y).mean(0) - abs(x[:, None] - x).mean((0, 1)) / 2, weights=cos)
    )
    np.testing.assert_allclose(found[4].t, (prior.t > 270).mean("member") + 0 * prior.t[0])
    c = np.cov(x.mean(0).ravel(), y.ravel(), aweights=cos.ravel())
    assert float(acc) == pytest.approx(c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]))
    assert (found[2].t.dims, found[2].t.units) == (("level",), "K")
    correlation = dg.correlation_map(a, {"variable": "t", "lat": 7.5, "lon": 40, "level": 850})
    np.testing.assert_allclose(
        correlation.sp, xr.corr(prior.sp, prior.t.sel(lat=7.5, lon=40, level=850), "member")
    )


@pytest.mark.parametrize(
    ("file", "name"), [("triangular_grid_ICON.nc", "clat"), ("camse_unstructured_grid.nc", "lat")]
)
def test_areas_of_a_mesh_give_the_spheres_mean(data, file, name):
    ds = xr.load_dataset(data / "grids" / file)
    lat = ds[name].values if name == "clat" else np.radians(ds[name].values)
    state = ds.assign(f=(ds[name].dims, np.sin(lat)))
    assert float(dg.rmse(state, 0.0).f) == pytest.approx(3**-0.5, rel=0.01)


@pytest.mark.parametrize("options", [{"radius": None}, {"radius": 99, "taper": "boxcar"}])
def test_impacts_sum_to_the_change_in_forecast_error(options):
    prior, obs, method = linear.exact_ensemble(), linear.OBS[:3], xda.EnKF(**options)
    analysis = method.analyse(prior, obs)
    forecast, control = (linear.plain_model(s, 0, 2) for s in (analysis, prior))
    truth = linear.STATE * 0 + 1
    impact = dg.impact(
        prior, analysis, obs, method, forecast=forecast, control=control, truth=truth
    ).impact
    errors = [s.u.mean("member").values - 1 for s in (forecast, control)]
    gain = np.linalg.solve(
        linear.H @ linear.P0 @ linear.H.T + np.diag(linear.ERRORS**2), linear.H @ linear.P0
    ).T
    np.testing.assert_allclose(
        impact,
        (linear.Y[0] - linear.H @ linear.X0) * (sum(errors) @ linear.M @ linear.M @ gain) / 6,
    )
    assert float(impact.sum()) == pytest.approx(np.mean(errors[0] ** 2 - errors[1] ** 2))


def test_cross_validation_withholds_whole_sites(prior, obs):
    obs = pd.concat([obs, obs[:5].assign(level=600)], ignore_index=True)
    table = dg.cross_validate(prior, obs, METHOD, folds=3)
    assert (table.fold[:5].values == table.fold[60:].values).all()
    withheld = table.fold.values == 1
    expected = dg.departures(METHOD.analyse(prior, obs[~withheld]), obs[withheld]).omb
    np.testing.assert_allclose(table.oma[withheld], expected)


@pytest.mark.filterwarnings("ignore:55 of 690:xda.XdaWarning")
def test_tuning_finds_the_real_pairs_radius(data):
    prior, obs = (
        xr.load_dataset(data / "paired" / "uwme_t2m.nc"),
        data / "paired" / "uwme_stations.csv",
    )
    scores = xda.tune(
        prior, obs, xda.EnKF(), error=1.5, radius=["20 km", "200 km", None], inflation=[1, 5]
    )
    assert scores.best == "xda.EnKF(radius='200 km', inflation=5)"
    assert 1.5 * float(scores.sel(radius="200 km", inflation=1)) == pytest.approx(2.45, rel=0.03)


def test_tuning_by_twin_experiment_and_its_pictures():
    truth = xda.free_run(Lorenz96().initial(), Lorenz96(), np.arange(1, 121) * 0.05)
    obs, initial = (
        xda.sample_observations(truth, error=1),
        xda.perturb(Lorenz96().initial(), Diagonal(1.0), 7),
    )
    scores = xda.tune(
        initial, obs, xda.EnKF(inflation=1.08), model=Lorenz96(), truth=truth, radius=[1, 12, 200]
    )
    result = xda.cycle(initial, Lorenz96(), obs, xda.EnKF(inflation=1.08, radius=12))
    errors = np.sqrt(((result["analysis"].x.mean("member") - truth.x) ** 2).mean("site"))
    assert (float(scores.idxmin()), float(scores.min())) == pytest.approx(
        (12, float(errors[30:].mean()))
    )
    a, b, c = Figure().subplots(3)
    np.testing.assert_allclose(xda.plot.history(result, truth, ax=a).lines[2].get_ydata(), errors)
    np.testing.assert_allclose(xda.plot.tuning(scores, ax=b).lines[0].get_ydata(), scores)
    assert [line.get_label() for line in xda.plot.history(result, ax=c).lines] == [
        "O-B",
        "O-A",
        "expected O-B",
    ]
    assert float(dg.desroziers(result).error_estimate[0]) == pytest.approx(1, rel=0.1)
    with pytest.raises(xda.OptionError, match="candidates"):
        xda.tune(initial, obs, xda.EnKF(), radios=[1])


def test_maps_follow_xarrays_conventions(prior, obs):
    analysis, axes = METHOD.analyse(prior, obs), Figure().subplots(4)
    mesh = prior.da.plot.increment(analysis, "t", at={"level": 500}, ax=axes[0]).collections[0]
    np.testing.assert_allclose(
        mesh.get_array(), (analysis - prior).t.sel(level=500).mean("member"), atol=1e-10
    )
    assert (mesh.norm.vmin, mesh.colorbar.ax.get_ylabel()) == (
        -mesh.norm.vmax,
        "increment of t [K]",
    )
    assert "level = 500" in axes[0].get_title()
    assert (
        prior.da.plot.correlation({"variable": "sp", "lat": 0, "lon": 0}, ax=axes[1])
        .collections[0]
        .norm.vmin
        == -1
    )
    assert (
        prior.da.plot.influence(obs, METHOD, what="count", ax=axes[2])
        .collections[0]
        .get_array()
        .max()
        > 5
    )
    assert prior.da.plot.spread("sp", ax=axes[3]).collections[0].norm.vmin == 0
    single = prior.mean("member", keep_attrs=True)
    page = single.da.plot.overview(single.da.oi(obs, covariance=Isotropic(1.0, 1000)), obs)
    omb, oma = (ax.collections[0] for ax in page.axes if ax.get_title().startswith("Observations"))
    assert omb.get_clim() == oma.get_clim()
    assert abs(oma.get_array()).mean() < abs(omb.get_array()).mean()
