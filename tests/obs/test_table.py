import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda

WIDE = {"Station": ["a", "b"], "Latitude": [1, 2], "Longitude": [3, 4], "elevation": [9, 9]}


def rows(table, *names):
    return list(zip(*(table[name].values.tolist() for name in names), strict=True))


def test_a_wide_table_becomes_long():
    frame = pd.DataFrame({**WIDE, "t": [5, 6], "t_error": [0.5, 0.6], "q": [7, 8]})
    table = xda.observations(frame, error={"q": 2})
    assert sorted(rows(table, "variable", "value", "error", "lat", "Station")) == [
        ("q", 7, 2, 1, "a"),
        ("q", 8, 2, 2, "b"),
        ("t", 5, 0.5, 1, "a"),
        ("t", 6, 0.6, 2, "b"),
    ]
    assert rows(xda.observations(frame), "variable", "q") == [("t", 7), ("t", 8)]
    assert set(xda.observations(frame, error=1).variable.values) == {"t", "q"}
    assert set(xda.observations(frame, error=1, variables="q").variable.values) == {"q"}
    xr.testing.assert_identical(xda.observations(table), table)


def test_a_state_tells_which_columns_are_meant(prior):
    frame = pd.DataFrame({**WIDE, "sp": [1000, 1001], "battery": [3.1, 3.2]})
    assert rows(prior.da.observe(frame, error=1), "variable", "battery") == [
        ("sp", 3.1),
        ("sp", 3.2),
    ]


def test_a_grid_with_gaps():
    values = xr.DataArray(
        [[1, np.nan], [3, 4]], {"latitude": [0, 1], "longitude": [5, 6]}, attrs={"units": "degC"}
    )
    table = xda.observations(xr.Dataset({"sst": values, "sst_error": values / 10}))
    assert rows(table, "lat", "lon", "value", "error", "units") == [
        (0, 5, 1, 0.1, "degC"),
        (1, 5, 3, 0.3, "degC"),
        (1, 6, 4, 0.4, "degC"),
    ]


def test_an_error_is_never_invented(obs):
    with pytest.raises(xda.ObservationError, match="absent in 60 of 60 rows"):
        xda.observations(obs.drop(columns="error"))


def test_forms_of_error(obs):
    assert (xda.observations(obs, error=2).error == 2).all()
    assert (xda.observations(obs, error="level").error == obs.level).all()
    assert (xda.observations(obs, error=obs.index + 1).error == obs.index + 1).all()
    np.testing.assert_allclose(xda.observations(obs, error="1 K", units="degF").error, 1.8)


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_files(prior, obs, tmp_path, suffix):
    path = tmp_path / f"obs.{suffix}"
    obs["time"] = pd.Timestamp("2020-02-03 04:05")
    obs.to_csv(path, index=False) if suffix == "csv" else xda.observations(obs).to_netcdf(path)
    xr.testing.assert_allclose(xda.open_observations(path), xda.observations(obs), rtol=1e-14)
    xr.testing.assert_allclose(prior.da.enkf(path, radius=3000), prior.da.enkf(obs, radius=3000))


def test_hx_and_status_survive_netcdf(prior, obs, tmp_path):
    obs = obs.assign(units="K", note=["x", None] * 30, time=pd.Timestamp("2020-01-01", tz="CET"))
    obs.loc[4, "lat"] = np.nan
    with pytest.warns(xda.XdaWarning):
        table = prior.assign_coords(member=list("abcdefgh")).da.observe(obs)
    table.to_netcdf(tmp_path / "table.nc")
    xr.testing.assert_identical(xda.open_observations(tmp_path / "table.nc"), table)
    assert table.time[0] == np.datetime64("2019-12-31T23:00")
    with pytest.raises(xda.ObservationError, match="newer xda"):
        xda.observations(table.assign_attrs(xda_format_version=2))


def test_someone_elses_status_column_is_not_taken_for_ours(prior, obs):
    table = prior.da.observe(obs.assign(status=1))
    assert (table.status == 0).all()
    assert (table.status_original == 1).all()
