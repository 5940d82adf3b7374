import warnings

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests import cases
from xda import Status, qc
from xda.kernels.space import SPHERE

NAN = np.nan


def table(**columns):
    return xda.observations({"variable": "t", "lat": 10.0, "lon": 10.0, "error": 1.0, **columns})


def status(obs):
    return obs.status.values.tolist()


def times(*clocks):
    return pd.to_datetime([f"2020-01-01 {clock}" for clock in clocks])


def test_duplicates_keep_the_smallest_error_then_the_first():
    obs = table(value=[1.0, 2, 2, 3], error=[2.0, 1, 1, 1], lon=[10, 10, 10, 11])
    assert status(qc.duplicates(obs)) == [13, 0, 13, 0]
    assert status(qc.duplicates(obs, same_value=True)) == [0, 0, 13, 0]


def test_duplicates_know_one_place_by_two_names():
    lon = [np.float32(359.9), -0.1, 0, 120, 0, 360]
    obs = table(value=np.ones(6), lat=[0, 0, 90, 90, 5, 5], lon=lon)
    assert status(qc.duplicates(obs)) == [0, 13] * 3


@pytest.mark.parametrize(
    "differing",
    [
        {"variable": ["t", "q"]},
        {"level": [500, NAN]},
        {"depth": [5, 10]},
        {"level": 500, "level_units": ["m", "hPa"]},
        {"time": times("00:00", "00:01")},
        {"channel": [1, 2]},
    ],
)
def test_what_keeps_rows_apart(differing):
    obs = table(value=[1.0, 1], **differing)
    assert status(qc.duplicates(obs)) == status(qc.thin(obs, 100)) == [0, 0]
    assert qc.superob(obs, 100)["count"].values.tolist() == [1, 1]


def test_unusable_rows_displace_nothing():
    obs = table(
        value=[NAN, 1, 1, 1, 1, 1, 1],
        error=[0.1, 0.1, 0.1, 0.1, 0.1, 1, 2],
        status=[0, 12, 15, 0, 0, 0, 0],
        monitor=[0, 0, 0, 1, 0, 0, 0],
        lat=[10, 10, 10, 10, NAN, 10, 10],
    )
    assert status(qc.thin(obs, 100)) == [0, 12, 15, 15, 0, 0, 14]
    assert qc.superob(obs, 100)["count"].values.tolist() == [1, 1, 1, 1, 1, 2]


def test_errors_are_compared_in_the_same_units():
    obs = table(value=[1000.0, 1e5], error=[1.0, 50], units=["hPa", "Pa"])
    assert status(qc.thin(obs, 100)) == [14, 0]
    assert qc.superob(obs, 100).value.values.tolist() == [1000, 1e5]


def test_monitored_rows_have_equivalents_and_no_effect(prior, obs):
    north = (obs.lat > 0).to_numpy()
    watched = qc.monitor(obs, lambda rows: rows.lat > 0)
    seen = prior.da.observe(watched)
    np.testing.assert_array_equal(seen.status, north * Status.MONITOR_ONLY)
    np.testing.assert_array_equal(seen.hx, prior.da.observe(obs).hx)
    xr.testing.assert_equal(
        prior.da.enkf(watched, radius=4000), prior.da.enkf(obs[~north], radius=4000)
    )
    assert status(qc.monitor(table(value=[1.0, 2], status=[12, 0]), True)) == [12, 15]


def test_layers_and_periods():
    obs = table(value=np.ones(4), level=[50000, 54999, 55000, 500], level_units=["Pa"] * 3 + ["m"])
    assert status(qc.thin(obs, 100, vertical="50 hPa")) == [0, 14, 0, 0]
    assert status(qc.thin(obs, 100, vertical="all")) == [0, 14, 14, 0]
    obs = table(value=np.ones(3), time=times("11:45", "12:15", "12:31"))
    assert status(qc.thin(obs, 100, time="1 h")) == [0, 14, 0]
    assert status(qc.thin(obs, 100, time="all")) == [0, 14, 14]
    np.testing.assert_array_equal(qc.superob(obs, 100, time="1 h").time, times("12:00", "12:31"))


def test_mean_time_on_a_model_calendar():
    days = [cftime.Datetime360Day(2000, 2, 30, hour) for hour in (1, 3)]
    merged = qc.superob(table(value=[1.0, 2], time=days), 100, time="1 day")
    assert merged.time.values.tolist() == [cftime.Datetime360Day(2000, 2, 30, 2)]


def test_a_swath_without_a_period_is_pointed_out():
    obs = table(value=[1.0, 2], lon=[10, 10.01], time=times("00:00", "00:01"))
    with pytest.warns(xda.XdaWarning, match="time="):
        assert status(qc.thin(obs, 500)) == [0, 0]


def test_boxes_have_about_the_same_area_everywhere():
    obs = cases.reports(100_000).drop(columns="level").assign(error=1.0)
    counts = qc.superob(obs, "1000 km")["count"]
    assert counts.size == pytest.approx(4 * np.pi * 6.371**2, rel=0.01)
    assert counts.min() > 0.7 * counts.mean() and counts.max() < 1.3 * counts.mean()


def test_cartesian_boxes():
    ds = xr.Dataset(
        {"value": ("x", [1.0, 3, 5, 7])}, {"x": ("x", [-1, 0, 900, 1000], {"units": "m"})}
    )
    obs = xda.observations(ds, error=1)
    assert status(qc.thin(obs, "1 km", coordinates="x")) == [0, 0, 14, 0]
    merged = qc.superob(obs, 1000, coordinates="x")
    assert (merged.x.values.tolist(), merged.value.values.tolist()) == ([-1, 450, 1000], [1, 4, 7])


@pytest.mark.parametrize("correlation", [0, 0.3, 1])
def test_error_of_the_mean_against_the_dense_formula(correlation):
    value, error = np.array([1.0, 2, 4]), np.array([1.0, 0.5, 2])
    obs = table(value=value, error=error, station=[1, 2, 3], network="a", level=[500, 510, 520])
    obs["hx"] = ("member", "obs"), [value + 1, 2 * value]
    row = qc.superob(obs, 100, vertical=50, correlation=correlation).isel(obs=0)
    weight = error**-2 / (error**-2).sum()
    covariance = np.outer(error, error) * np.where(np.eye(3), 1, correlation)
    assert row.error**2 == pytest.approx(weight @ covariance @ weight)
    assert row.value == pytest.approx(weight @ value)
    assert row.level == pytest.approx(weight @ [500, 510, 520])
    np.testing.assert_allclose(row.hx, [row.value + 1, 2 * row.value])
    assert (row["count"], row.network, row.station.isnull()) == (3, "a", True)


def test_mean_position_across_the_date_line_and_the_pole():
    row = qc.superob(table(value=[1.0, 2], lat=89.0, lon=[179.0, -179]), 500)
    assert np.abs(row.lon.values).tolist() == [pytest.approx(180)]
    row = qc.superob(table(value=[1.0, 2], lat=[90, 89.0], lon=[250.0, 30]), 500)
    np.testing.assert_allclose([row.lat, row.lon], [[89.5], [30]])


def test_independent_rows_at_one_place_lose_nothing_by_averaging(prior, obs):
    twice = pd.concat([obs, obs.assign(value=obs.value + 1, error=1.5)])
    merged = qc.superob(twice, "1 km")
    assert merged.sizes["obs"] == len(obs)
    expected = prior.da.enkf(twice, radius=4000).t
    np.testing.assert_allclose(prior.da.enkf(merged, radius=4000).t, expected, rtol=1e-11)


def test_empty_table():
    obs = table(value=[1.0], time=times("00:00"), level=1, units="K").isel(obs=[])
    for result in (qc.duplicates(obs), qc.thin(obs, 1, time="1 h"), qc.superob(obs, 1, vertical=1)):
        assert status(result) == []


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda obs: qc.thin(obs, -1), "positive"),
        (lambda obs: qc.thin(obs, "3 hPa"), "does not fit"),
        (lambda obs: qc.thin(obs, 1, vertical="5 m"), "needs levels"),
        (lambda obs: qc.thin(obs.assign(depth=obs.value), 1, vertical="5 Pa"), "fits none"),
        (lambda obs: qc.thin(obs, 1, time="1 h"), "'time' column"),
        (lambda obs: qc.thin(obs, 1, by="site"), "'site'"),
        (lambda obs: qc.thin(obs.drop_vars("lat"), 1), "coordinates="),
        (lambda obs: qc.superob(obs, 1, correlation=2), "0 to 1"),
        (lambda obs: qc.monitor(obs, [0, 1]), "true or false"),
        (lambda obs: qc.monitor(obs, [True]), "each of the 2"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(xda.XdaError, match=cause):
        call(table(value=[1.0, 2]))


@st.composite
def crowds(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    lat, lon = draw(st.sampled_from([(0, 0), (45, 180), (88, 20), (-90, 300)]))
    size = draw(st.integers(1, 80))
    return table(
        variable=rng.choice(["t", "q"], size),
        lat=(lat + rng.normal(0, 3, size)).round().clip(-90, 90),
        lon=(lon + rng.normal(0, 3, size)).round(),
        value=rng.normal(size=size),
        error=rng.uniform(0.5, 2, size),
    )


@given(crowds(), st.floats(50, 2000))
def test_thinning_leaves_a_better_row_nearby(obs, spacing):
    before, thinned = obs.copy(deep=True), qc.thin(obs, spacing)
    xr.testing.assert_identical(obs, before)
    xr.testing.assert_identical(thinned.drop_vars("status"), obs)
    xr.testing.assert_identical(qc.thin(thinned, spacing), thinned)
    assert status(qc.thin(obs.isel(obs=slice(None, None, -1)), spacing)) == status(thinned)[::-1]
    points, name, error = (
        SPHERE.points(obs.lat.values, obs.lon.values),
        obs["variable"].values,
        obs.error.values,
    )
    near = SPHERE.distance(points[:, None], points) < 2 * spacing
    stands_for = near & (name[:, None] == name) & (error[:, None] >= error)
    assert stands_for[:, thinned.status.values == 0].any(1).all()


@given(crowds(), st.floats(50, 2000))
def test_averaging_conserves_information(obs, spacing):
    before, merged = obs.copy(deep=True), qc.superob(obs, spacing)
    xr.testing.assert_identical(obs, before)
    assert merged.sizes["obs"] == status(qc.thin(obs, spacing)).count(0)
    assert merged["count"].sum() == qc.superob(merged, 3000)["count"].sum() == obs.sizes["obs"]
    for power in (0, 1):
        sums = [float((rows.value**power / rows.error**2).sum()) for rows in (merged, obs)]
        assert sums[0] == pytest.approx(sums[1])


@given(crowds())
def test_duplicates_agree_with_pandas(obs):
    frame = obs.to_dataframe().sort_values("error")
    frame["lon"] = (frame.lon % 360).where(frame.lat.abs() < 90, 0)
    expected = frame.duplicated(["variable", "lat", "lon"]).sort_index()
    np.testing.assert_array_equal(qc.duplicates(obs).status == Status.DUPLICATE, expected)


@pytest.mark.parametrize("chunks", [None, {"lat": 4, "lon": 6}])
def test_background_check(prior, obs, chunks):
    hx = prior.da.observe(obs).hx
    scale = np.sqrt(hx.var("member", ddof=1).values + obs.error**2)
    departure = np.resize([2.999, -3.001, 3.001, -2.999, 0], len(obs))
    obs = obs.assign(value=hx.mean("member").values + departure * scale)
    passed = np.abs(departure) < 3
    state = prior.chunk(chunks) if chunks else prior
    with pytest.warns(xda.XdaWarning, match="24 background check"):
        seen = state.da.observe(obs, background_check=3)
    np.testing.assert_array_equal(seen.status, ~passed * Status.BACKGROUND_CHECK)
    with warnings.catch_warnings():
        # A lazy analysis cannot warn at the call of what only H(x) will show.
        warnings.filterwarnings("ignore", ".*24 background check")
        analysis = state.da.enkf(obs, radius=4000, background_check=3).compute()
    np.testing.assert_allclose(analysis.t, prior.da.enkf(obs[passed], radius=4000).t, rtol=1e-13)
