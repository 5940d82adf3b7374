import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xda
from tests import cases

OPTIONS = [
    {"radius": 3000},
    {"radius": 5000, "vertical_radius": "300 hPa", "inflation": 1.1, "rtps": 0.5},
    {"radius": 6000, "stride": 3, "vertical_radius": 400},
    {"radius": 6000, "max_obs": 4, "background_check": 2.5},
]


def chunks_of(size):
    """Any split of a dimension, empty chunks too."""
    cuts = st.lists(st.integers(0, size), max_size=3)
    return cuts.map(lambda c: tuple(np.diff([0, *sorted(c), size]).tolist()))


@pytest.fixture(params=["128MiB", "16kB"])
def large(request):
    """States count as large, and are read privately, past Dask's chunk size."""
    with dask.config.set({"array.chunk-size": request.param}):
        yield


@pytest.mark.filterwarnings("ignore::xda.XdaWarning")
@given(
    st.fixed_dictionaries({d: chunks_of(n) for d, n in cases.globe().sizes.items()}),
    st.sampled_from(OPTIONS),
)
def test_any_chunking_gives_the_same_bits_and_computes_nothing(large, chunks, options):
    prior, obs = cases.globe(), cases.reports()
    prior.t[:, :, 4:7, 3:6] = np.nan
    lazy = prior.chunk(chunks)
    with cases.no_compute():
        analysis = lazy.da.enkf(obs, **options)
    assert analysis.chunks == lazy.chunks
    xr.testing.assert_identical(analysis.compute(), prior.da.enkf(obs, **options))


@pytest.mark.parametrize(
    "options", [{}, {"radius": None}, {"radius": None, "vertical_radius": 300}]
)
def test_where_all_depends_on_all_the_update_stays_lazy(prior, obs, large, options):
    analysis = prior.chunk(member=1, lat=5, lon=7).da.enkf(obs, **options)
    assert analysis.t.chunks
    xr.testing.assert_allclose(analysis, prior.da.enkf(obs, **options), rtol=1e-14)


def test_variables_chunked_differently_or_not_at_all(prior, obs):
    expected = prior.da.enkf(obs, radius=3000)
    for t, sp in (({"lat": 5}, {"lon": 4}), (None, {"lon": 4}), ({"level": 1}, None)):
        mixed = prior.assign({n: prior[n].chunk(c) for n, c in (("t", t), ("sp", sp)) if c})
        with cases.no_compute():
            analysis = mixed.da.enkf(obs, radius=3000)
        xr.testing.assert_identical(analysis.compute(), expected)


def test_a_given_hx_needs_no_computation_either(prior, obs):
    table = prior.da.observe(obs)
    with cases.no_compute():
        analysis = prior.chunk(lat=4, lon=5).da.enkf(table, radius=3000, vertical_radius=400)
    xr.testing.assert_identical(
        analysis.compute(), prior.da.enkf(obs, radius=3000, vertical_radius=400)
    )


def test_each_time_is_its_own_analysis(obs):
    times = pd.date_range("2020-01-01", periods=3, freq="6h", name="time")
    each = [cases.globe(seed=k) for k in range(3)]
    prior = xr.concat(each, times).transpose("member", "lat", "time", ...)
    obs["time"] = times[0] + pd.to_timedelta(np.where(obs.index < 30, -170, 560), "min")
    expected = [
        each[0].da.enkf(obs[:30], radius=4000),
        each[1],
        each[2].da.enkf(obs[30:], radius=4000),
    ]
    expected = xr.concat(expected, times).transpose("member", "lat", "time", ...)
    for state in (prior, prior.chunk(time=2, lon=7), prior.chunk(time=1)):
        xr.testing.assert_equal(state.da.enkf(obs, radius=4000), expected)


def test_observe_reads_only_the_chunks_under_the_observations(prior, large):
    log = []
    lazy = cases.counted(prior.t, {"level": 1, "lat": 3, "lon": 3}, log)
    table = {
        "lat": [-70.0, -52.5],
        "lon": [350.0, 40.0],
        "level": [850, 400],
        "value": 270,
        "error": 1,
    }
    xr.testing.assert_identical(lazy.da.observe(table), prior.t.da.observe(table))
    assert sorted(log) == [(0, 1, 0, 0), (0, 1, 0, 5), (0, 2, 0, 0), (0, 3, 0, 0)]


def test_a_region_reads_only_itself_and_its_halo(large):
    prior = cases.globe(4, np.arange(-87.5, 90, 5), np.arange(0.0, 360, 5)).t
    obs, log = cases.reports(3000), []
    analysis = cases.counted(prior, {"lat": 4, "lon": 4}, log).da.enkf(obs, radius=600)
    region = {"lat": slice(16, 20), "lon": slice(0, 4)}
    xr.testing.assert_identical(analysis[region].compute(), prior.da.enkf(obs, radius=600)[region])
    # Neighbours hold the observations in reach; their own stencils may reach one chunk further.
    assert {(0, 0, 4, 0), (0, 0, 4, 17)} <= set(log)
    assert all(abs(lat - 4) <= 2 and lon in (16, 17, 0, 1, 2) for _, _, lat, lon in log)


@pytest.mark.parametrize("rechunk", [{}, {"lat": 2, "lon": 3}])
def test_a_whole_file_in_each_chunk_is_warned_about(prior, obs, rechunk):
    with dask.config.set({"array.chunk-size": "8kB"}):
        with pytest.warns(xda.XdaWarning, match="open_ensemble"):
            prior.chunk(member=1).chunk(rechunk).da.enkf(obs, radius=3000)
        prior.chunk(member=1, lat=4, lon=6).da.enkf(obs, radius=3000)


def test_from_file_to_file(prior, obs, tmp_path, large):
    prior.to_netcdf(tmp_path / "prior.nc")
    with xr.open_dataset(tmp_path / "prior.nc", chunks={"member": 3, "lat": 5}) as lazy:
        with cases.no_compute():
            analysis = lazy.da.enkf(obs, radius=3000)
        analysis.to_netcdf(tmp_path / "analysis.nc")
    xr.testing.assert_identical(
        xr.load_dataset(tmp_path / "analysis.nc"), prior.da.enkf(obs, radius=3000)
    )


def test_chunked_coordinates_do_not_go_to_the_scheduler(prior, obs):
    lat, lon = (c.variable for c in xr.broadcast(prior.lat, prior.lon))
    curved = prior.drop_vars(["lat", "lon"]).assign_coords(latitude=lat, longitude=lon)
    lazy = (
        curved.rename(lat="j", lon="i")
        .assign_coords(p=prior.level.variable.to_base_variable())
        .chunk(j=5)
    )
    with cases.no_compute():
        analysis = lazy.da.enkf(obs[abs(obs.lat) < 80], radius=3000)
    xr.testing.assert_identical(
        analysis.compute(), lazy.compute().da.enkf(obs[abs(obs.lat) < 80], radius=3000)
    )
